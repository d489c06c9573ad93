"""jointpiv pressure."""

from __future__ import annotations

import argparse

from jointpiv.export.stored_flows import StoredFlows
from jointpiv.export.vtk.files import write_collection, write_dataset
from jointpiv.files.atomic import check_writable


def main(arguments: argparse.Namespace) -> None:
    """Write the pressure beside each flow of a results folder."""
    folder = arguments.results
    flows = StoredFlows(folder)
    check_writable(folder)
    written = {}
    for time, name in flows.names.items():
        values = flows.pressure(time, arguments.density, arguments.viscosity).values
        written[time] = f"pressure_{name.removeprefix('flow_')}"
        write_dataset(folder / written[time], flows.field(time).image_of({"pressure": values}))
    write_collection(folder / "pressure.pvd", written)
    print(f"Open {folder / 'pressure.pvd'} in ParaView.")
