"""DaVis .im7, through LaVision's own library."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from jointpiv.errors import InputError

NAME = ".im7"


def recognises(path: Path, start: bytes) -> bool:
    """Whether the name ends in .im7, as the format has no signature."""
    return path.suffix.lower() == ".im7"


def count_pages(path: Path) -> int:
    """The number of frames, which may be of several cameras and exposures."""
    return len(_frames(path))


def read(path: Path, page: int) -> np.ndarray:
    """One frame as (rows, columns), without DaVis's mask."""
    return np.asarray(_frames(path)[page].as_masked_array().data)


def _frames(path: Path) -> Any:
    try:
        import lvpyio
    except ImportError:
        raise InputError(
            "DaVis images need LaVision's own library. Run 'pip install lvpyio', or export TIFF files."
        ) from None
    return lvpyio.read_buffer(str(path)).frames
