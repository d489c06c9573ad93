"""jointpiv pressure."""

from __future__ import annotations

import argparse
import functools

from jointpiv.analysis.pressure import neighbouring
from jointpiv.api import pressure
from jointpiv.errors import error_context
from jointpiv.export.vtk.files import read_collection, read_image_data, write_collection, write_dataset
from jointpiv.export.vtk.vector_field import VectorField
from jointpiv.files.atomic import check_writable


def main(arguments: argparse.Namespace) -> None:
    """Write the pressure beside each flow of a results folder."""
    folder = arguments.results
    flows = read_collection(folder / "flow.pvd")
    check_writable(folder)
    times = list(flows)
    written = {}

    @functools.lru_cache(3)
    def field_at(time: float) -> VectorField:
        return VectorField(read_image_data(folder / flows[time]))

    for n, (time, name) in enumerate(flows.items()):
        field = field_at(time)
        with error_context(folder / name):
            others = neighbouring(times, n) if field.needs_neighbours() else []
            neighbours = {other - time: field_at(other).grid() for other in others}
            values = pressure(field.grid(), arguments.density, arguments.viscosity, neighbours=neighbours).values
        written[time] = f"pressure_{name.removeprefix('flow_')}"
        write_dataset(folder / written[time], field.image_of({"pressure": values}))
    write_collection(folder / "pressure.pvd", written)
    print(f"Open {folder / 'pressure.pvd'} in ParaView.")
