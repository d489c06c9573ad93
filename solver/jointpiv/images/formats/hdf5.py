"""HDF5 files. A film is a dataset of (frames, rows, columns), or a group's datasets of (rows, columns)."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jointpiv import limits
from jointpiv.errors import InputError
from jointpiv.files.hdf5 import is_hdf5, opened_hdf5
from jointpiv.files.paths import natural_key
from jointpiv.images.formats.opened import until_changed

NAME = "HDF5"
_SMALLEST_SIDE = 16  # pixels; a narrower array is a table or a matrix
_MOST_COLOURS = 4  # along a last axis, with transparency


class _Stack(NamedTuple):
    """A dataset: its `name`, the `film` that it belongs to, and its shape before the rows and columns."""

    name: str
    film: str
    leading: tuple[int, ...]


def recognises(path: Path, start: bytes) -> bool:
    """Whether the file has HDF5's signature. Matlab's have it after a block of their own."""
    return is_hdf5(path)


def count_pages(path: Path) -> int:
    """The number of images in all films."""
    return _contents(path)[1][-1]


def datasets(path: Path, cameras: int) -> dict[str, Sequence[int]]:
    """The pages of each film, by its path in the file."""
    stacks, starts = _contents(path)
    films: dict[str, range] = {}
    for stack, start, stop in zip(stacks, starts, starts[1:], strict=False):
        films[stack.film] = range(films[stack.film].start if stack.film in films else start, stop)
    return dict(films)


def read(path: Path, page: int) -> np.ndarray:
    """One image as (rows, columns) or (rows, columns, colours)."""
    stacks, starts = _contents(path)
    number = bisect.bisect_right(starts, page) - 1
    name, _, leading = stacks[number]
    with opened_hdf5(path) as file:
        limits.check_image_size(*sorted(file[name].shape[len(leading) :])[-2:])
        pixels = np.asarray(file[name][np.unravel_index(page - starts[number], leading) if leading else ()])
        return pixels.T if _is_matlabs(file[name]) else pixels


def _is_matlabs(dataset: Any) -> bool:
    """Matlab stores its axes in reverse: a colour film is (frames, colours, columns, rows)."""
    return "MATLAB_class" in dataset.attrs


def _datasets(group: Any, prefix: str = "", above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Each with its path, also those that are linked from another file. A link to a group `above` it is a loop."""
    for name in group:
        item = group.get(name)
        if hasattr(item, "shape"):
            yield prefix + name, item
        elif hasattr(item, "keys") and item not in (*above, group):
            yield from _datasets(item, f"{prefix}{name}/", (*above, group))


@until_changed
def _contents(path: Path) -> tuple[list[_Stack], list[int]]:
    """The datasets of images, film by film; and the first page of each, followed by the number of all."""
    stacks: dict[int, _Stack] = {}  # by dataset, as one may have several names
    with opened_hdf5(path) as file:
        for name, item in _datasets(file):
            shape: tuple[int, ...] = item.shape or ()
            if _is_matlabs(item) and len(shape) == 4 and shape[1] == 3:
                shape = (shape[0], *shape[2:])
            elif len(shape) > 2 and shape[-1] <= _MOST_COLOURS:
                shape = shape[:-1]
            if len(shape) >= 2 and min(shape[-2:]) >= _SMALLEST_SIDE and item.dtype.kind in "buif":
                film = name if shape[2:] else name.rpartition("/")[0] or "/"
                stacks.setdefault(hash(item), _Stack(name, film, shape[:-2]))
    if not stacks:
        raise InputError("it holds no images. Store them as a dataset of (frames, rows, columns).")
    ordered = sorted(stacks.values(), key=lambda stack: (natural_key(stack.film), natural_key(stack.name)))
    return ordered, [0, *itertools.accumulate(math.prod(stack.leading) for stack in ordered)]
