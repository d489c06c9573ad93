"""Where imported tracks come from: files, or arrays."""

from __future__ import annotations

import math
import os
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jointpiv import limits
from jointpiv.errors import InputError
from jointpiv.outputs import Particles, Tracks
from jointpiv.progress import Progress
from jointpiv.tracking.imported.formats import read_rows, track_files
from jointpiv.tracking.imported.links import LONGEST_GAP
from jointpiv.tracking.imported.rows import Rows, whole_numbers
from jointpiv.tracking.imported.smoothing import smoothed_frames
from jointpiv.tracking.imported.store import StoredRows, store_rows
from jointpiv.tracking.series import as_tracks, with_accelerations
from jointpiv.world_units import NO_UNITS

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


class TrackSource:
    """`files` are those that some paths mean, or that arrays were `read_from`. `name` is what messages call them."""

    def __init__(self, given: Tracks | Paths, dt: float | None, read_from: Path | None = None) -> None:
        if dt is not None and not 0 < dt < math.inf:
            raise InputError(f"dt is {dt}. Give the time between frames, above 0.")
        self.dt = dt
        self.units = given.units if isinstance(given, Tracks) else NO_UNITS
        if dt is not None:  # it may be in another unit than their times
            self.units = replace(self.units, time="")
        self.files = [read_from] if read_from else []
        self.name = str(read_from or "")
        self._tracks = given if isinstance(given, Tracks) else None
        if not isinstance(given, Tracks):
            self.files = track_files([Path(given)] if isinstance(given, str | os.PathLike) else list(map(Path, given)))
            self.name = str(self.files[0] if len(self.files) == 1 else self.files[0].parent)

    def stored(self, folder: Path, progress: Progress) -> StoredRows:
        """Its rows in a folder, into which they are read if they are not there yet."""
        store_rows(self._blocks(), self.dt, folder, progress)
        return StoredRows(folder)

    def tracks(self, progress: Progress) -> Tracks:
        """All of them at once, with the positions as they are given."""
        with tempfile.TemporaryDirectory(prefix="jointpiv-") as folder:
            rows = self.stored(Path(folder), progress.part(0, 0.5))
            remedy = "Use 'jointpiv assimilate', which takes any number."
            limits.refuse_above(rows.sizes.sum(), limits.MOST_TRACK_POINTS, "track points", remedy)
            seen: dict[float, Particles] = {}
            for core, padded in rows.chunks():
                progress(0.5 + 0.5 * core.start / len(rows.times), "smoothing the tracks")
                by_frame = smoothed_frames(rows.rows(padded), padded, rows.dt, as_given=True)
                seen |= {float(rows.times[n]): with_accelerations(by_frame[n]) for n in core if len(by_frame[n])}
        if not seen:
            raise InputError("no id is in two frames that follow each other. Give tracks, and not loose particles.")
        return replace(as_tracks(seen, rows.dt, LONGEST_GAP), units=self.units)

    def _blocks(self) -> Iterator[Rows]:
        if (tracks := self._tracks) is None:
            yield from read_rows(self.files, numbered=self.dt is not None)
            return
        ids, times, positions = map(np.asarray, (tracks.ids, tracks.times, tracks.positions))
        if not (ids.ndim == 1 and times.shape == ids.shape and positions.shape == (len(ids), 3)):
            raise InputError("the tracks' ids and times must be (n,), and their positions (n, 3). Give each row all.")
        kept = np.ones(len(ids), bool) if tracks.reliable is None else np.asarray(tracks.reliable, bool)
        if len(ids) and not kept.any():
            raise InputError("all of the tracks are marked as unreliable. Mend the cause that their run has named.")
        yield Rows(
            whole_numbers(ids[kept], "track's id"), times[kept].astype(float), positions[kept].astype(float), True
        )
