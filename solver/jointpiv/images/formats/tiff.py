"""TIFF and BigTIFF, with any number of pages."""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from jointpiv import limits
from jointpiv.images.formats.display import ORIENTATION_TAG, brightness, upright
from jointpiv.images.formats.opened import until_changed

NAME = "TIFF"
_ENDS = 8  # pages at either end of a long film; if none is a thumbnail, none between them is


def recognises(path: Path, start: bytes) -> bool:
    """Whether the file starts with a TIFF signature, in either byte order."""
    return start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


def count_pages(path: Path) -> int:
    """The number of frames. Thumbnails are none."""
    return _film(path).count


def read(path: Path, page: int) -> np.ndarray:
    """One frame as (rows, columns) or (rows, columns, colours), upright and with white as its highest value."""
    film = _film(path)
    with film.lock:
        film.file.filehandle.open()
        try:
            return film.read(page)
        finally:
            film.file.filehandle.close()


def is_white_zero(path: Path) -> bool:
    """Whether the file says that 0 is white."""
    return _says_white_zero(_film(path).first)


class _Film:
    """Where a file's frames are: in some of its `pages`, or all under the `first` one."""

    def __init__(self, path: Path) -> None:
        logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # it would log a damaged file beside our own message
        self.lock = threading.Lock()
        with tifffile.TiffFile(path) as self.file:
            self.pages = _without_thumbnails(self.file.pages)
            self.first = self.file.pages[self.pages[0]]
            alone = len(self.pages) == 1
            # Three or four grey frames are often stored as the planes of one colour page.
            self.in_planes = alone and self.first.axes.startswith("S") and self.file.is_shaped
            self.count: int = self.first.shape[0] if self.in_planes else self._stacked() if alone else len(self.pages)

    def read(self, number: int) -> np.ndarray:
        page = self.file.pages[self.pages[number]] if len(self.pages) > 1 else self.first
        limits.check_image_size(page.imagelength, page.imagewidth)
        behind = 0 if self.in_planes or len(self.pages) > 1 else number * page.nbytes
        handle = self.file.filehandle
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) + behind > handle.size:
            raise ValueError("it ends before its last pixel")
        if behind:
            handle.seek(page.dataoffsets[0] + behind)
            pixels = handle.read_array(self.file.byteorder + page.dtype.char, page.size).reshape(page.shape)
        else:
            pixels = page.asarray(maxworkers=1)
        if page.axes.startswith("S"):
            pixels = pixels[number] if self.in_planes else np.moveaxis(pixels, 0, -1)
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
            pixels = brightness(pixels, page.colormap.T)
        elif _says_white_zero(page) and pixels.dtype.kind in "bu":
            pixels = ~pixels if pixels.dtype == bool else (2**page.bitspersample - 1) - pixels
        return upright(pixels, page.tags.valueof(ORIENTATION_TAG, 1))

    def _stacked(self) -> int:
        """The frames that follow one another behind a single page, as in ImageJ's stacks above 4 GB."""
        if not self.first.is_final:
            return 1
        if self.file.is_imagej:
            return int(self.file.imagej_metadata.get("images", 1))
        if self.file.is_shaped or self.file.is_stk:
            return max(1, math.prod(self.file.series[0].shape) // self.first.size)
        return 1


_film = until_changed(_Film)


def _says_white_zero(page: Any) -> bool:
    """tifffile also reports it of a file that does not say."""
    return page.tags.valueof("PhotometricInterpretation") == tifffile.PHOTOMETRIC.MINISWHITE


def _without_thumbnails(pages: Any) -> Sequence[int]:
    """The numbers of the pages that are neither marked as reduced, nor less than half as wide as the widest."""
    numbers = range(len(pages))

    def full(chosen: Sequence[int]) -> list[int]:
        widths = [0 if (page := pages[n]).is_reduced else page.imagewidth for n in chosen]
        widest = max(widths)
        return [n for n, width in zip(chosen, widths, strict=True) if 2 * width > widest or not widest]

    ends = sorted({*numbers[:_ENDS], *numbers[-_ENDS:]})
    return numbers if full(ends) == ends else full(numbers)
