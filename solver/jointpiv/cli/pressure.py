"""jointpiv pressure."""

from __future__ import annotations

import argparse

from jointpiv.cli.main import UNRELIABLE, warn
from jointpiv.export.stored_flows import StoredFlows
from jointpiv.export.vtk.files import write_collection, write_dataset
from jointpiv.files.atomic import check_writable


def main(arguments: argparse.Namespace) -> int:
    """Write the pressure beside each flow of a results folder. Returns the exit code."""
    folder = arguments.results
    flows = StoredFlows(folder)
    check_writable(folder)
    written = {}
    doubtful = 0
    for time, name in flows.names.items():
        pressure = flows.pressure(time, arguments.density, arguments.viscosity)
        doubtful += not pressure.reliable
        written[time] = f"pressure_{name.removeprefix('flow_')}"
        write_dataset(folder / written[time], flows.field(time).with_pressure(pressure, with_own=False))
    write_collection(folder / "pressure.pvd", written)
    if doubtful:
        warn(f"{doubtful} of the {len(written)} pressures are unreliable, as the flows are that they come from.")
    print(f"Open {folder / 'pressure.pvd'} in ParaView.")
    return UNRELIABLE if doubtful else 0
