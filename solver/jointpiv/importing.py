"""Tracks that were found elsewhere, and the flow through them. VTK reads those that are in its own files."""

from __future__ import annotations

from collections.abc import Sequence

from jointpiv.errors import InputError
from jointpiv.export.vtk.files import POINT_SUFFIXES, read_track_points
from jointpiv.files.atomic import folder_of
from jointpiv.outputs import Result, Tracks, with_units
from jointpiv.progress import ProgressCallback
from jointpiv.settings import Settings
from jointpiv.stage import stage
from jointpiv.tracking.imported.flows import ImportedFlows
from jointpiv.tracking.imported.source import Paths, TrackSource
from jointpiv.volume import Volume
from jointpiv.walls.wall import Wall


def open_tracks(given: Tracks | Paths, dt: float | None) -> TrackSource:
    """The source of the tracks in some arrays, or in the files that some paths mean."""
    source = TrackSource(given, dt)
    if not any(path.suffix.lower() in POINT_SUFFIXES for path in source.files):
        return source
    if len(source.files) > 1:
        raise InputError(f"{source.files[1]}: VTK files are read one at a time. Give one, such as tracks.vtp.")
    return TrackSource(read_track_points(source.files[0]), dt, source.files[0])


def read_tracks(path: Paths, dt: float | None = None, *, progress: ProgressCallback | None = None) -> Tracks:
    """The tracks of DaVis, OpenPTV, OpenLPT, MyPTV, proPTV or jointpiv, or of a table, from files or a folder.

    `dt` is the time between frames; by default it is the file's, or else 1. The positions are the file's, and the
    velocities and accelerations come from smoothing them. What follows a wrong link gets a new id.
    """
    source = open_tracks(path, dt)
    with stage(source.name, progress) as report:
        return source.tracks(report)


class TrackFlows:
    """The flow through tracks that were found elsewhere. `flows[n]` is the result at the frame of `times[n]`.

    `tracks` is what `read_tracks` takes, or Tracks, of which only the ids, times and positions count. Files are never
    in memory at once. The grid covers `volume`, or else the tracks. Frames are fitted in chunks, when first needed.
    """

    def __init__(
        self, tracks: Tracks | Paths, settings: Settings | None = None, *, dt: float | None = None,
        volume: Volume | None = None, walls: Sequence[Wall] = (), progress: ProgressCallback | None = None,
    ) -> None:  # fmt: skip
        source = open_tracks(tracks, dt)
        folder = folder_of(self)
        with stage(source.name, progress) as report:
            rows = source.stored(folder / "rows", report)
            self._flows = ImportedFlows(rows, settings or Settings(), volume, walls, folder)
        self._name = source.name
        self._units = source.units
        self.times: list[float] = rows.times.tolist()

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, frame: int) -> Result:
        return self.result(frame)

    def result(self, frame: int, *, progress: ProgressCallback | None = None) -> Result:
        """The smoothed particles, and the flow with its acceleration. Quickest when taken in order."""
        with stage(self._name, progress) as report:
            return with_units(self._flows.result(range(len(self))[frame], report), self._units)
