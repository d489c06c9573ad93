"""A folder that a run has filled, read back one time step at a time as VTK data."""

from __future__ import annotations

import functools
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jointpiv.errors import InputError
from jointpiv.export.folder import REPORT, STATISTICS, number_of
from jointpiv.export.stored_flows import StoredFlows
from jointpiv.export.vtk.arrays import get_array, get_units, is_reliable, unflattened
from jointpiv.export.vtk.files import read_collection, read_image_data, read_poly_data
from jointpiv.export.vtk.inspection import Screen

_TRACKS = re.compile(r"tracks(_\d+)?\.vtp")


def stamp_of(path: Path) -> object:
    """A value that changes when a command adds to the folder of this path. None while that has no results."""
    folder = path if path.is_dir() else path.parent
    times = {}
    for name in ("particles.pvd", "flow.pvd", "pressure.pvd", REPORT):
        with suppress(OSError):
            times[name] = (folder / name).stat().st_mtime_ns
    return times if "particles.pvd" in times else None


class StoredResults:
    """From the folder, or a file in it. `times` are those of the solved pairs. A part that it lacks is None."""

    def __init__(self, path: Path) -> None:
        folder = path if path.is_dir() else path.parent
        if not (path.exists() and (folder / "particles.pvd").is_file()):
            raise InputError(
                f"{path}: there are no results. Give a folder into which 'jointpiv run' has written a pair, or a file "
                "in it."
            )
        self.folder = folder
        self._particles = read_collection(folder / "particles.pvd")
        self._flows = StoredFlows(folder) if (folder / "flow.pvd").is_file() else None
        self._tracks = {number_of(track_file.name): track_file.name for track_file in self.track_files}
        self._read_tracks = functools.lru_cache(1)(lambda name: read_poly_data(folder / name))
        self.times = list(self._particles)
        if not self.times:
            raise InputError(f"{folder / 'particles.pvd'}: it lists no pair. Run 'jointpiv run' again.")

    @property
    def track_files(self) -> list[Path]:
        """In the order of time."""
        found = (file for file in self.folder.glob("tracks*.vtp") if _TRACKS.fullmatch(file.name))
        return sorted(found, key=lambda path: number_of(path.name))

    @property
    def statistics_file(self) -> Path | None:
        return path if (path := self.folder / STATISTICS).is_file() else None

    def files(self, kind: str) -> dict[float, Path]:
        """By time, the files of "particles", "flow" or "pressure". There may be none."""
        index = self.folder / f"{kind}.pvd"
        return {time: self.folder / name for time, name in read_collection(index).items()} if index.is_file() else {}

    def layout(self) -> Screen | None:
        """The first flow's grid, which all have."""
        if not (self._flows and self._flows.names):
            return None
        image = self.flow(next(iter(self._flows.names)))
        return Screen(image.GetDimensions(), np.array(image.GetOrigin()), np.array(image.GetSpacing()))

    def particles(self, time: float) -> Any:
        return read_poly_data(self.folder / self._particles[time])

    def flow(self, time: float) -> Any:
        return self._flows.field(time).image if self._flows and time in self._flows.names else None

    def tracks(self, time: float) -> Any:
        """Return the tracks of the file that holds this pair. A long run has several such files."""
        pair = number_of(self._particles[time])
        begun = [start for start in self._tracks if start <= pair]
        return self._read_tracks(self._tracks[max(begun)]) if begun else None

    def stored_pressure(self, time: float) -> Any:
        """The flow, with the array that 'jointpiv pressure' has written for it."""
        if not (self._flows and time in self._flows.names):
            return None
        path = self.folder / self._flows.names[time].replace("flow_", "pressure_")
        if not path.is_file():
            return None
        field = self._flows.field(time)
        stored = read_image_data(path)
        values = get_array(stored.GetPointData(), "pressure")
        if values is None or stored.GetDimensions() != field.image.GetDimensions():
            raise InputError(f"{path}: it is not the pressure of this flow. Run 'jointpiv pressure' again.")
        values = unflattened(values, stored.GetDimensions())
        pressure = replace(field.grid(), values=values, reliable=is_reliable(stored), units=get_units(stored))
        return field.with_pressure(pressure)

    def derived_pressure(self, time: float, density: float | str, viscosity: float | str) -> Any:
        """The flow with its pressure, unless it has no acceleration and belongs to no series."""
        if not (self._flows and time in self._flows.names and self._flows.has_pressure(time)):
            return None
        return self._flows.field(time).with_pressure(self._flows.pressure(time, density, viscosity))
