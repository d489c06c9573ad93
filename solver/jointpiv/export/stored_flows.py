"""The flows of a results folder, read back one time at a time."""

from __future__ import annotations

import functools
from pathlib import Path

from jointpiv import api
from jointpiv.analysis.pressure import neighbouring
from jointpiv.errors import InputError, error_context
from jointpiv.export.vtk.files import read_collection, read_image_data
from jointpiv.export.vtk.vector_field import VectorField
from jointpiv.outputs import Grid


class StoredFlows:
    """`names` has the file of each time, and `field(time)` reads it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.names = read_collection(folder / "flow.pvd")
        if not self.names:
            raise InputError(f"{folder / 'flow.pvd'}: it lists no flow. Run 'jointpiv run' again.")
        self.field = functools.lru_cache(3)(lambda time: VectorField(read_image_data(folder / self.names[time])))

    def has_pressure(self, time: float) -> bool:
        """Whether a flow has an acceleration, or belongs to a series that may give one."""
        field = self.field(time)
        return field.grid().acceleration is not None or (len(self.names) > 1 and not field.is_double_frame())

    def pressure(self, time: float, density: float | str, viscosity: float | str) -> Grid:
        """Return the pressure at one time, as `jointpiv.pressure` gives it."""
        field = self.field(time)
        times = list(self.names)
        with error_context(self.folder / self.names[time]):
            others = neighbouring(times, times.index(time)) if field.needs_neighbours() else []
            neighbours = {other - time: self.field(other).grid() for other in others}
            return api.pressure(field.grid(), density, viscosity, neighbours=neighbours)
