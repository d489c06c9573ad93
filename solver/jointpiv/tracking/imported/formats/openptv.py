"""OpenPTV's ptv_is.N, one file for each frame N: a count, and then a row `previous next x y z` for each particle.

The links are rows of the frames before and after, counted from 0, or are negative.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jointpiv.errors import InputError, error_context
from jointpiv.files.paths import find_files
from jointpiv.files.table import parse_table
from jointpiv.files.text import content_lines, read_text
from jointpiv.tracking.imported.rows import Rows, whole_numbers

_NAME = re.compile(r"ptv_is\.(\d+)", re.IGNORECASE)


def recognises(path: Path) -> bool:
    """Whether it has OpenPTV's name."""
    return bool(_NAME.fullmatch(path.name))


def files_in(folder: Path, like: Path | None) -> list[Path]:
    """All frames, in this folder or in its `res`."""
    return [*filter(recognises, find_files(folder, "ptv_is.*") or find_files(folder, "res/ptv_is.*"))]


def read(files: Sequence[Path], numbered: bool) -> Iterator[Rows]:
    """A track goes on only where both of its rows name each other."""
    last_frame = -2
    last_ids = np.empty(0, np.int64)
    last_links = last_ids
    named = 0
    for path in files:
        frame = int(path.suffix[1:])
        with error_context(path):
            table = _table(read_text(path))
            previous, links = (whole_numbers(table[:, column], "link") for column in (0, 1))
        rows = np.flatnonzero((previous >= 0) & (previous < len(last_ids)) & (frame == last_frame + 1))
        rows = rows[last_links[previous[rows]] == rows]
        ids = named + np.arange(len(table))
        ids[rows] = last_ids[previous[rows]]
        named += len(table)
        last_frame = frame
        last_ids = ids
        last_links = links
        linked = (previous >= 0) | (links >= 0)
        yield Rows(ids[linked], np.full(linked.sum(), float(frame)), table[linked, 2:], timed=False)


def _table(text: str) -> np.ndarray:
    counted = re.search(r'(?m)^[ \t"]*(-?\d+)[ \t",;]*$', text)
    if counted is None:
        raise InputError("its first line is not the number of particles. Restore the file from its source.")
    count = max(int(counted[1]), 0)
    rest = text[counted.end() :]
    line = 1 + text.count("\n", 0, counted.end())
    table = parse_table(rest, 5, line).columns(list(range(5))) if content_lines(rest) else np.empty((0, 5))
    if len(table) != count:
        raise InputError(f"it lists {len(table)} of its {count} particles, so it is cut off or was edited. Restore it.")
    return table
