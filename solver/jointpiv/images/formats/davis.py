"""DaVis's .im7 files and .set recordings, through LaVision's own library. Each buffer holds all cameras' frames."""

from __future__ import annotations

import re
import threading
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jointpiv.errors import InputError
from jointpiv.images.formats.opened import until_changed

NAME = "DaVis"
_MOST_EXPOSURES = 4  # of one camera in a buffer, as with four pulses
_KEPT = 4  # buffers, as each is decoded whole and serves all cameras: those of a pair and its neighbours
_ONE_AT_A_TIME = threading.Lock()  # the library does not promise to be safe in threads


def recognises(path: Path, start: bytes) -> bool:
    """Whether the name ends in .im7 or .set, as the formats have no signature."""
    return path.suffix.lower() in (".im7", ".set")


def count_pages(path: Path) -> int:
    """The number of frames in all buffers."""
    buffers, cameras = _contents(path)
    return buffers * len(cameras)


def datasets(path: Path, cameras: int) -> dict[str, Sequence[int]]:
    """Each camera's pages, by its number. Frames without a camera's name are shared out evenly among the `cameras`."""
    buffers, names = _contents(path)
    if not all(names):
        exposures, rest = divmod(len(names), cameras)
        if rest or not 1 <= exposures <= _MOST_EXPOSURES:
            return {}
        names = [str(1 + n // exposures) for n in range(len(names))]
    frames = defaultdict(list)
    for n, name in enumerate(names):
        frames[name].append(n)
    return {
        name: [len(names) * buffer + n for buffer in range(buffers) for n in numbers]
        for name, numbers in frames.items()
    }


def read(path: Path, page: int) -> np.ndarray:
    """One frame as (rows, columns), without DaVis's mask."""
    return np.array(_frame(path, page).images[0])


def read_mask(path: Path, page: int) -> np.ndarray | None:
    """(rows, columns) true where DaVis counts a frame's pixels; None if it counts all."""
    mask = np.asarray(_frame(path, page).masks[0]) != 0
    return None if mask.all() else mask


def _frame(path: Path, page: int) -> Any:
    buffer, frame = divmod(page, len(_contents(path)[1]))
    return _buffer(path, buffer)[1][frame]


@until_changed
def _contents(path: Path) -> tuple[int, list[str]]:
    """The number of buffers, and the camera of each frame in one, or "" where it is not named."""
    count, frames = _buffer(path, 0)
    names = (re.match(r"\s*(\d+)", str(frame.attributes.get("CameraName", ""))) for frame in frames)
    return count, [name[1] if name else "" for name in names]


def _read_buffer(path: Path, number: int) -> tuple[int, Any]:
    """The number of buffers, and the frames of one."""
    try:
        import lvpyio
    except ImportError:
        raise InputError(
            "DaVis images need LaVision's own library. Run 'pip install lvpyio' and, for ParaView, "
            "'jointpiv install-paraview' after it. Or export TIFF files."
        ) from None
    with _ONE_AT_A_TIME:
        if path.suffix.lower() == ".im7":
            return 1, lvpyio.read_buffer(str(path)).frames
        if lvpyio.is_multiset(str(path)):
            raise InputError("it holds several recordings. Give the .set file of one, from the folder of its name.")
        with lvpyio.read_set(str(path)) as buffers:
            return len(buffers), buffers[number].frames


_buffer = until_changed(_read_buffer, _KEPT)
