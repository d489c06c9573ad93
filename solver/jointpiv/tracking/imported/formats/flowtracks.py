"""The HDF5 file of flowtracks, OpenPTV's post-processing: one table `particles` with `trajid`, `time` and `pos`.

Its `time` is the frame number, and its positions are in metres.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

from jointpiv.errors import error_context
from jointpiv.files.hdf5 import is_hdf5, opened_hdf5
from jointpiv.files.paths import find_files
from jointpiv.tracking.imported.rows import IDS_PER_FILE, Rows

_ROWS_AT_ONCE = 200_000  # some megabytes


def recognises(path: Path) -> bool:
    """Whether it is an HDF5 file with that table."""
    if not is_hdf5(path):
        return False
    with error_context(path), opened_hdf5(path) as file:
        columns = getattr(getattr(file.get("particles"), "dtype", None), "names", None)
    return {"trajid", "time", "pos"} <= set(columns or ())


def files_in(folder: Path, like: Path | None) -> list[Path]:
    """The folder's file, if it has just one. Others would be further runs, or the same tracks smoothed."""
    found = [] if like else list(filter(recognises, find_files(folder, "*.h5", no_folders=True)))
    return found if len(found) == 1 else []


def read(files: Sequence[Path], numbered: bool) -> Iterator[Rows]:
    """Each file's ids are its own."""
    for number, path in enumerate(files):
        with error_context(path), opened_hdf5(path) as file:
            table = file["particles"]
            for start in range(0, len(table), _ROWS_AT_ONCE):
                rows = table[start : start + _ROWS_AT_ONCE]
                ids = rows["trajid"].ravel().astype(int) + number * IDS_PER_FILE
                yield Rows(ids, rows["time"].ravel().astype(float), rows["pos"].astype(float), timed=False)
