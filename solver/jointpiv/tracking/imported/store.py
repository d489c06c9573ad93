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
from jointpiv.files.table import is_placeholder
from jointpiv.flow.seeding import bulk_bounds
from jointpiv.progress import Progress
from jointpiv.settings import LONGEST_CHUNK
from jointpiv.tracking.chunks import chunks_of, with_overlap
from jointpiv.tracking.imported.links import LONGEST_GAP, is_wrong, links_of
from jointpiv.tracking.imported.rows import Rows, clock_of

ROW = np.dtype([("id", np.int64), ("frame", float), ("position", float, 3)])
_SPAN = 16  # frames in a file: half a chunk
_ABSURD = 10.0  # times the longest side of the tracks' box; no camera sees so far beyond its volume
_ROWS_AT_ONCE = 500_000  # 20 MB


def store_rows(blocks: Iterable[Rows], dt: float | None, folder: Path, progress: Progress) -> None:
    """Write what `StoredRows` reads, unless it is there.

    Rows without a position, or with a placeholder for one, are left out. Tracks are cut at their wrong links.
    """
    if (folder / "index.npz").exists():
        return
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    counts = Counter[float]()
    highest_id = 0
    timed = set()
    with open(folder / "unsorted", "wb") as file:
        for block in blocks:
            progress(0.0, f"reading the tracks: {counts.total():,} points")
            kept = ~is_placeholder(block.positions) & np.isfinite(block.stamps)
            if kept.any():
                rows = np.rec.fromarrays([block.ids[kept], block.stamps[kept], block.positions[kept]], dtype=ROW)
                file.write(rows.tobytes())
                counts.update(dict(zip(*np.unique(rows["frame"], return_counts=True), strict=True)))
                highest_id = max(highest_id, int(block.ids.max()))
                timed.add(block.timed)
            limits.refuse_above(len(counts), limits.MOST_FRAMES, "different times", "Give the frames' numbers.")
    if len(timed) > 1:
        raise InputError("some of its frames have a time, and others have none. Give dt, the time between frames.")
    clock = clock_of(np.array(sorted(counts)), any(timed), dt)
    limits.refuse_above(
        max(counts.values()), limits.MOST_PARTICLES, "particles in a frame", "Give a part of the volume."
    )
    _sort_into_spans(folder, clock.stamps, progress)
    bounds, cuts = _cut_wrong_links(folder, clock.steps, highest_id + 1, progress)
    with replacing(folder / "index.npz") as draft, open(draft, "wb") as file:
        sizes = [counts[stamp] for stamp in clock.stamps]
        known = bool(dt or any(timed))
        np.savez(
            file, times=clock.times, steps=clock.steps, dt=clock.dt, known=known, bounds=bounds, sizes=sizes, cuts=cuts
        )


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


def _cut_wrong_links(folder: Path, steps: np.ndarray, next_id: int, progress: Progress) -> tuple[np.ndarray, int]:
    """Give what follows a wrong link a new id. Returns the (2, 3) bounds of the tracks, and the number of cuts.

    `steps` is each frame's count of time steps. Each span is judged with the two links before it and the one after.
    """
    spans = range(-(-len(steps) // _SPAN))
    corners = []
    cuts = 0
    before = np.empty(0, ROW)
    renamed = np.empty(0, np.int64)  # the new id of each row in `before`
    for span in spans:
        progress(span / len(spans), "checking the links")
        own = np.fromfile(folder / f"span_{span}", ROW)
        after = np.fromfile(folder / f"span_{span + 1}", ROW) if span + 1 in spans else own[:0]
        rows = np.concatenate([before, own, after[after["frame"] < (span + 1) * _SPAN + LONGEST_GAP]])
        frames = steps[rows["frame"].astype(int)]
        starts, ends = links_of(rows["id"], frames)
        wrong = is_wrong(starts, ends, frames, rows["position"])
        corners.append(bulk_bounds(rows["position"][np.r_[starts[~wrong], ends[~wrong]] if len(starts) else ...]))
        ids = np.r_[renamed, rows["id"][len(before) :]]
        for frame in range(span * _SPAN, (span + 1) * _SPAN):
            now = rows["frame"][ends] == frame
            ids[ends[now]] = ids[starts[now]]
            new = ends[now & wrong]
            ids[new] = next_id + cuts + np.arange(len(new))
            cuts += len(new)
        ids = ids[len(before) :][: len(own)]
        last = own["frame"] >= (span + 1) * _SPAN - 2 * LONGEST_GAP
        before = own[last]
        renamed = ids[last]
        own["id"] = ids
        own.tofile(folder / f"span_{span}")
    return np.array([np.min(corners, axis=(0, 1)), np.max(corners, axis=(0, 1))]), cuts


class StoredRows:
    """The frames that have rows are numbered from 0.

    times, sizes  (frames,) each one's time and number of rows
    dt            the time between frames; `has_dt` is False if neither the file nor the user gave it, and it is 1
    bounds        (2, 3) the corners of the box around the tracks, but for any that lie far from the rest
    cuts          the number of wrong links at which tracks were cut
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        with np.load(folder / "index.npz") as index:
            self.times = index["times"]
            self.sizes = index["sizes"]
            self.dt = float(index["dt"])
            self.has_dt = bool(index["known"])
            self.bounds = index["bounds"]
            self.cuts = int(index["cuts"])
            breaks = [0, *(np.flatnonzero(np.diff(index["steps"]) > 1) + 1).tolist(), len(self.times)]
        self._runs = list(map(range, breaks[:-1], breaks[1:]))

    def chunks(self, longest: int = LONGEST_CHUNK) -> list[tuple[range, range]]:
        """Ranges of frames, each without and with its overlap. None spans a missing frame."""
        return [(core, with_overlap(core, run)) for run in self._runs for core in chunks_of(run, longest)]

    def rows(self, frames: range) -> np.ndarray:
        """Return some frames' rows, of the type `ROW`, without any that are absurdly far from the rest."""
        spans = range(frames.start // _SPAN, frames[-1] // _SPAN + 1)
        parts = (np.fromfile(self._folder / f"span_{span}", ROW) for span in spans)
        rows = np.concatenate([part[(part["frame"] >= frames.start) & (part["frame"] < frames.stop)] for part in parts])
        apart = np.abs(rows["position"] - self.bounds.mean(axis=0)).max(axis=1)
        return rows[apart <= _ABSURD * np.ptp(self.bounds, axis=0).max()]
