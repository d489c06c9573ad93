"""TIFF and BigTIFF, with any number of pages."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from jointpiv import limits

NAME = "TIFF"


def recognises(path: Path, start: bytes) -> bool:
    """Whether the file starts with a TIFF signature, in either byte order."""
    return start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


def count_pages(path: Path) -> int:
    """The number of pages, or of planes where those hold separate frames."""
    with _open(path) as file:
        return len(_pages(file))


def read(path: Path, page: int) -> np.ndarray:
    """One page as (rows, columns) or (rows, columns, colours), with any palette applied."""
    with _open(path) as file:
        pages = _pages(file)
        chosen = pages[page]
        limits.check_image_size(chosen.keyframe.imagelength, chosen.keyframe.imagewidth)
        if max(map(sum, zip(chosen.dataoffsets, chosen.databytecounts, strict=True))) > file.filehandle.size:
            raise ValueError("it ends before its last pixel")
        pixels = chosen.asarray(maxworkers=1)
        if chosen.axes.startswith("S"):
            return pixels[page] if pages is not file.pages else np.moveaxis(pixels, 0, -1)
        if chosen.keyframe.photometric == tifffile.PHOTOMETRIC.PALETTE:
            return chosen.keyframe.colormap.T[pixels]
        return pixels


def _open(path: Path) -> tifffile.TiffFile:
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # it would log a damaged file beside our own message
    return tifffile.TiffFile(path)


def _pages(file: tifffile.TiffFile) -> Any:
    """The file's frames. Three or four grey ones are often stored as the planes of one colour page."""
    first = file.pages[0]
    if first.axes.startswith("S") and file.is_shaped and len(file.pages) == 1:
        return [first] * first.shape[0]
    return file.pages
