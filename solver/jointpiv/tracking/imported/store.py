"""Imported rows on disk, sorted into spans of frames, so that a long recording is never in memory at once."""

from __future__ import annotations

import shutil
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jointpiv import limits
from jointpiv.errors import InputError
from jointpiv.files.atomic import replacing
from jointpiv.progress import Progress
from jointpiv.settings import LONGEST_CHUNK
from jointpiv.tracking.chunks import chunks_of, with_overlap
from jointpiv.tracking.imported.rows import Rows, clock_of

ROW = np.dtype([("id", np.int64), ("frame", float), ("position", float, 3)])
_SPAN = 16  # frames in a file: half a chunk
_ROWS_AT_ONCE = 500_000  # 20 MB


def store_rows(blocks: Iterable[Rows], dt: float | None, folder: Path, progress: Progress) -> None:
    """Write what `StoredRows` reads, unless it is there. Rows without a position are left out."""
    if (folder / "index.npz").exists():
        return
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    counts = Counter[float]()
    bounds = np.array([[np.inf] * 3, [-np.inf] * 3])
    timed = set()
    with open(folder / "unsorted", "wb") as file:
        for block in blocks:
            progress(0.0, f"reading the tracks: {counts.total():,} points")
            kept = np.isfinite(block.positions).all(axis=1) & np.isfinite(block.stamps)
            if kept.any():
                rows = np.rec.fromarrays([block.ids[kept], block.stamps[kept], block.positions[kept]], dtype=ROW)
                file.write(rows.tobytes())
                counts.update(dict(zip(*np.unique(rows["frame"], return_counts=True), strict=True)))
                bounds[0] = np.minimum(bounds[0], rows["position"].min(axis=0))
                bounds[1] = np.maximum(bounds[1], rows["position"].max(axis=0))
                timed.add(block.timed)
            limits.refuse_above(len(counts), limits.MOST_FRAMES, "different times", "Give the frames' numbers.")
    if len(timed) > 1:
        raise InputError("some of its frames have a time, and others have none. Give dt, the time between frames.")
    clock = clock_of(np.array(sorted(counts)), any(timed), dt)
    limits.refuse_above(
        max(counts.values()), limits.MOST_PARTICLES, "particles in a frame", "Give a part of the volume."
    )
    _sort_into_spans(folder, clock.stamps, progress)
    with replacing(folder / "index.npz") as draft, open(draft, "wb") as file:
        sizes = [counts[stamp] for stamp in clock.stamps]
        known = bool(dt or any(timed))
        np.savez(file, times=clock.times, steps=clock.steps, dt=clock.dt, known=known, bounds=bounds, sizes=sizes)


def _sort_into_spans(folder: Path, stamps: np.ndarray, progress: Progress) -> None:
    size = (folder / "unsorted").stat().st_size
    with open(folder / "unsorted", "rb") as file:
        while len(rows := np.fromfile(file, ROW, _ROWS_AT_ONCE)):
            progress(file.tell() / size, "sorting the tracks")
            rows["frame"] = np.searchsorted(stamps, rows["frame"])
            spans = rows["frame"].astype(int) // _SPAN
            order = np.argsort(spans, kind="stable")
            for part in np.split(order, np.flatnonzero(np.diff(spans[order])) + 1):
                with open(folder / f"span_{spans[part[0]]}", "ab") as target:
                    target.write(rows[part].tobytes())
    (folder / "unsorted").unlink()


class StoredRows:
    """The frames that have rows are numbered from 0.

    times, sizes  (frames,) each one's time and number of rows
    dt            the time between frames; `has_dt` is False if neither the file nor the user gave it, and it is 1
    bounds        (2, 3) the corners of the box around all rows
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        with np.load(folder / "index.npz") as index:
            self.times = index["times"]
            self.sizes = index["sizes"]
            self.dt = float(index["dt"])
            self.has_dt = bool(index["known"])
            self.bounds = index["bounds"]
            cuts = [0, *(np.flatnonzero(np.diff(index["steps"]) > 1) + 1).tolist(), len(self.times)]
        self._runs = list(map(range, cuts[:-1], cuts[1:]))

    def chunks(self, longest: int = LONGEST_CHUNK) -> list[tuple[range, range]]:
        """Ranges of frames, each without and with its overlap. None spans a missing frame."""
        return [(core, with_overlap(core, run)) for run in self._runs for core in chunks_of(run, longest)]

    def rows(self, frames: range) -> np.ndarray:
        """Those of some frames, of the type `ROW`."""
        spans = range(frames.start // _SPAN, frames[-1] // _SPAN + 1)
        parts = (np.fromfile(self._folder / f"span_{span}", ROW) for span in spans)
        return np.concatenate([each[(each["frame"] >= frames.start) & (each["frame"] < frames.stop)] for each in parts])
