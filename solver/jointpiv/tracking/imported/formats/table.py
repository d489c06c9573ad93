"""A table with one row for each particle and frame, or one such table for each frame.

Its columns are named, or else are MyPTV's: the id first, then x, y and z, and the frame last. Negative ids are
particles without a track.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jointpiv.errors import InputError, error_context
from jointpiv.files.paths import find_files
from jointpiv.files.table import AXES, Table, check_one_unit, table_blocks
from jointpiv.tracking.imported.rows import IDS_PER_FILE, Rows, frames_in_names, whole_numbers

_FEWEST_COLUMNS = 4  # an id and three coordinates
_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_IDS = ("trackid", "track", "trajectory", "trajectoryid", "trajid", "particle", "particleid", "id")
_FRAMES = ("frame", "frameid", "framenumber")
_TIMES = ("time", "t")
_UNNAMED = "its columns are not named id, x, y, z, and frame or time, once each. Name them so."


class _Layout(NamedTuple):
    """The numbers of the columns. The `stamp` is a time if `timed`, and is None if the table does not give it."""

    id: int
    stamp: int | None
    position: list[int]
    timed: bool


def recognises(path: Path) -> bool:
    """Any file that no other format takes."""
    return True


def files_in(folder: Path, like: Path | None) -> list[Path]:
    """MyPTV's file under its usual name, or else the numbered files that hold one frame each."""
    if like is None and (usual := find_files(folder, "trajectories", no_folders=True)):
        return usual
    sets = defaultdict(list)
    for path in find_files(folder, "*", no_folders=True):
        if path == like or path.suffix.lower() in _SUFFIXES:
            sets[re.sub(r"\d+", "0", path.name)].append(path)
    chosen = [files for files in sets.values() if len(files) > 1 and (like is None or like in files)]
    for files in sorted(chosen, key=len, reverse=True):
        with suppress(InputError):  # they are tables of something else, or their fault is told when they are read
            if _is_one_frame(like or files[0]):
                return files
    return []


def read(files: Sequence[Path], numbered: bool) -> Iterator[Rows]:
    """Files of one frame each share their ids. Otherwise each file's ids are its own."""
    with error_context(files[0]):
        by_frame = len(files) > 1 and _is_one_frame(files[0])
    if not by_frame:
        yield from read_apart(files, numbered)
        return
    for path, frame in zip_longest(files, frames_in_names(files) or []):
        with error_context(path):
            yield from (_rows(table, numbered, frame) for table in table_blocks(path, _FEWEST_COLUMNS))


def read_apart(files: Sequence[Path], numbered: bool) -> Iterator[Rows]:
    """The rows of files that each count their tracks anew."""
    for number, path in enumerate(files):
        with error_context(path):
            for table in table_blocks(path, _FEWEST_COLUMNS):
                rows = _rows(table, numbered, None)
                if len(files) > 1 and rows.ids.max(initial=0) >= IDS_PER_FILE:
                    raise InputError("its ids are too large to be kept apart from the other files'. Give one file.")
                yield rows._replace(ids=rows.ids + number * IDS_PER_FILE)


def _is_one_frame(path: Path) -> bool:
    stamps = set[float]()
    for table in table_blocks(path, _FEWEST_COLUMNS):
        column = _layout(table, numbered=True).stamp
        stamps.update([0.0] if column is None else table.values[:, column])
        if column is None or len(stamps) > 1:
            break
    return len(stamps) == 1


def _rows(table: Table, numbered: bool, frame: float | None) -> Rows:
    """The rows that belong to a track. `frame` is the number in the file's name, for a table that gives none."""
    layout = _layout(table, numbered)
    values = table.values
    if layout.stamp is None and frame is None:
        raise InputError(f"{_UNNAMED} Or give one file for each frame, with its number in the name.")
    stamps = np.full(len(values), frame) if layout.stamp is None else values[:, layout.stamp]
    if not np.isfinite(values[:, layout.id] + stamps).all():
        raise InputError("a row has no number for its track or its frame. Mend or remove that row.")
    ids = whole_numbers(values[:, layout.id], "track's id")
    if not table.headers:
        whole_numbers(stamps, "frame")
    positions = values[:, layout.position]
    if (damaged := np.isfinite(positions).sum(axis=1) % 3 > 0).any():  # with none, it is a gap
        raise InputError(f"track {ids[damaged][0]} lacks a coordinate at {stamps[damaged][0]:g}. Mend or remove it.")
    tracked = ids >= 0
    if (mark := table.named_columns(["reliable"])[0]) is not None:  # as in our own tables
        tracked &= values[:, mark.number] != 0
    return Rows(ids[tracked], stamps[tracked], positions[tracked], layout.timed)


def _layout(table: Table, numbered: bool) -> _Layout:
    """By the header, which is never passed over. With `numbered`, a frame number is preferred to a time."""
    width = table.values.shape[1]
    if not table.has_header and width > _FEWEST_COLUMNS:
        return _Layout(0, width - 1, [1, 2, 3], False)
    track, stamp, *found = table.named_columns(_IDS, _FRAMES + _TIMES if numbered else _TIMES + _FRAMES, *AXES)
    axes = [files for files in found if files]
    if track is None or len(axes) < len(AXES):
        raise InputError(_UNNAMED)
    check_one_unit(axes)
    position = [axis.number for axis in axes]
    if stamp is None:
        return _Layout(track.number, None, position, False)
    return _Layout(track.number, stamp.number, position, stamp.name in _TIMES)
