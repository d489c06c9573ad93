"""proPTV's HDF5 files: one dataset for each track, whose columns begin with the frame, x, y and z."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jointpiv.errors import InputError, error_context
from jointpiv.files.hdf5 import is_hdf5, opened_hdf5
from jointpiv.files.paths import find_files
from jointpiv.tracking.imported.rows import IDS_PER_FILE, Rows

# Those that reached the last frame, and those that ended at each earlier one. Any other file repeats them.
_OF_A_RUN = re.compile(r"tracks(_broken\d+)?\.hdf5", re.IGNORECASE)
_TRACKS_AT_ONCE = 5000  # some megabytes


def recognises(path: Path) -> bool:
    """Whether it is an HDF5 file."""
    return is_hdf5(path)


def files_in(folder: Path, like: Path | None) -> list[Path]:
    """Return the files of one run, in this folder or in its `tracks`. A backtracking run's file holds all tracks."""
    found = [file for name in ("*.hdf5", "tracks/*.hdf5") for file in find_files(folder, name)]
    backtracked = [file for file in found if file.name.lower() == "tracks_backtracking.hdf5" and like is None]
    return backtracked or [file for file in found if _OF_A_RUN.fullmatch(file.name)]


def read(files: Sequence[Path], numbered: bool) -> Iterator[Rows]:
    """Each dataset gets an id of its own."""
    for number, path in enumerate(files):
        with error_context(path), opened_hdf5(path) as file:
            names = list(file)
            for start in range(0, len(names), _TRACKS_AT_ONCE):
                tracks = [_track(file[name]) for name in names[start : start + _TRACKS_AT_ONCE]]
                ids = number * IDS_PER_FILE + start + np.arange(len(tracks)).repeat(list(map(len, tracks)))
                rows = np.concatenate(tracks)
                yield Rows(ids, rows[:, 0], rows[:, 1:], timed=False)


def _track(dataset: object) -> np.ndarray:
    shape: tuple[int, ...] = getattr(dataset, "shape", None) or ()
    if len(shape) != 2 or shape[1] < 4 or getattr(dataset, "dtype", np.dtype(object)).kind != "f":
        raise InputError(
            "it holds neither proPTV's table for each track, nor flowtracks' table of particles. Give one of those, or "
            "a plain text table with the columns id, frame, x, y and z."
        )
    return np.asarray(dataset, float)[:, :4]
