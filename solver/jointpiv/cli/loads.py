"""jointpiv loads."""

from __future__ import annotations

import argparse
from collections import defaultdict
from pathlib import Path

from jointpiv.api import wall_loads
from jointpiv.cli.main import UNRELIABLE, warn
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
    doubts = defaultdict(list)
    for time, name in flows.names.items():
        known = arguments.density is not None and flows.has_pressure(time)
        pressure = flows.pressure(time, arguments.density, arguments.viscosity) if known else None
        with error_context(folder / name):
            loads = wall_loads(flows.field(time).grid(), arguments.viscosity, pressure)
        written[time] = f"loads_{Path(name).stem.removeprefix('flow_')}.vtp"
        write_dataset(folder / written[time], loads_to_vtk(loads))
        forces += [
            (time, number, each.pressure_force, each.viscous_force, each.reliable)
            for number, each in enumerate(loads, 1)
        ]
        for doubt in {each.doubt: None for each in loads if each.doubt}:
            doubts[doubt].append(name)
    write_collection(folder / "loads.pvd", written)
    write_forces(folder / "forces.csv", forces)
    if all(by_pressure is None for _, _, by_pressure, *_ in forces):
        print("These are shear stresses only. The pressure and the whole force need a time series, and --density.")
    for doubt, names in doubts.items():
        more = f" and {len(names) - 1} more" * (len(names) > 1)
        warn(f"{names[0]}{more}: {doubt}")
    print(f"Open {folder / 'loads.pvd'} in ParaView. The forces are in {folder / 'forces.csv'}.")
    return UNRELIABLE if doubts else 0
