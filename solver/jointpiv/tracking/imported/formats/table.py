"""A table with one row for each particle and frame.

Its columns are named, or else are MyPTV's: the id first, then x, y and z, and the frame last. Negative ids are
particles without a track.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jointpiv.errors import InputError, error_context
from jointpiv.files.paths import find_files
from jointpiv.files.table import plain_name, table_blocks
from jointpiv.tracking.imported.rows import IDS_PER_FILE, Rows, whole_numbers

_COLUMNS = 5  # an id, three coordinates, and a frame or time
_IDS = ("trackid", "track", "trajectory", "trajid", "particle", "id")
_FRAMES = ("frame", "frameid", "framenumber")
_TIMES = ("time", "t")
_AXES = [(axis, f"world{axis}", f"points{n}", f"position{axis}", f"pos{axis}") for n, axis in enumerate("xyz")]


def recognises(path: Path) -> bool:
    """Any file that no other format takes."""
    return True


def files_in(folder: Path, like: Path | None) -> list[Path]:
    """MyPTV's, under its usual name."""
    return find_files(folder, "trajectories", no_folders=True)


def read(files: Sequence[Path], numbered: bool) -> Iterator[Rows]:
    """Each file's ids are its own."""
    for number, path in enumerate(files):
        with error_context(path):
            for headers, values in table_blocks(path, _COLUMNS):
                columns, timed = _layout(headers, values.shape[1], numbered)
                if not np.isfinite(values[:, columns[:2]]).all():
                    raise InputError("a row has no number for its track or its frame. Mend or remove that row.")
                ids = whole_numbers(values[:, columns[0]], "track's id")
                stamps = values[:, columns[1]]
                if not headers:
                    whole_numbers(stamps, "frame")
                if len(files) > 1 and ids.max() >= IDS_PER_FILE:
                    raise InputError("its ids are too large to be kept apart from the other files'. Give one file.")
                positions = values[:, columns[2:]]
                if (damaged := np.isfinite(positions).sum(axis=1) % 3 > 0).any():  # with none, it is a gap
                    raise InputError(
                        f"track {ids[damaged][0]} lacks a coordinate at {stamps[damaged][0]:g}. Mend or remove it."
                    )
                rows = ids >= 0
                yield Rows(ids[rows] + number * IDS_PER_FILE, stamps[rows], positions[rows], timed)


def _layout(headers: list[list[str]], width: int, numbered: bool) -> tuple[list[int], bool]:
    """The columns of the id, the stamp, x, y and z; and whether the stamp is a time."""
    named = False
    for header in headers:
        names = list(map(plain_name, header))
        stamps = _FRAMES + _TIMES if numbered else _TIMES + _FRAMES
        found = [next((name for name in each if name in names), None) for each in (_IDS, stamps, *_AXES)]
        if all(names.count(str(name)) == 1 for name in found):
            return [names.index(str(name)) for name in found], found[1] in _TIMES
        named |= any(found[2:])
    if named:
        raise InputError("its columns are not named id, x, y, z, and frame or time, once each. Name them so.")
    return [0, width - 1, 1, 2, 3], False
