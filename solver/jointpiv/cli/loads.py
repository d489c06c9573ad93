"""jointpiv loads."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from jointpiv.api import wall_loads
from jointpiv.cli.main import UNRELIABLE
from jointpiv.errors import error_context
from jointpiv.export.stored_flows import StoredFlows
from jointpiv.export.tables import write_forces
from jointpiv.export.vtk.datasets import loads_to_vtk
from jointpiv.export.vtk.files import write_collection, write_dataset
from jointpiv.files.atomic import check_writable


def main(arguments: argparse.Namespace) -> int:
    """Write the loads beside each flow of a results folder, and a table of the forces. Returns the exit code."""
    folder = arguments.results
    flows = StoredFlows(folder)
    check_writable(folder)
    written = {}
    forces = []
    doubtful = []
    for time, name in flows.names.items():
        known = arguments.density is not None and flows.has_pressure(time)
        pressure = flows.pressure(time, arguments.density, arguments.viscosity) if known else None
        with error_context(folder / name):
            loads = wall_loads(flows.field(time).grid(), arguments.viscosity, pressure)
        written[time] = f"loads_{Path(name).stem.removeprefix('flow_')}.vtp"
        write_dataset(folder / written[time], loads_to_vtk(loads))
        forces += [(time, number, each.pressure_force, each.viscous_force) for number, each in enumerate(loads, 1)]
        doubtful += [name] * (not flows.field(time).is_reliable())
    write_collection(folder / "loads.pvd", written)
    write_forces(folder / "forces.csv", forces)
    if all(by_pressure is None for _, _, by_pressure, _ in forces):
        print("These are shear stresses only. The pressure and the whole force need a time series, and --density.")
    if doubtful:
        print(
            f"jointpiv: warning: the loads of {', '.join(doubtful)} are unreliable, as those flows are.",
            file=sys.stderr,
        )
    print(f"Open {folder / 'loads.pvd'} in ParaView. The forces are in {folder / 'forces.csv'}.")
    return UNRELIABLE if doubtful else 0
