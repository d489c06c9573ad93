"""Image files: TIFF, PNG, BMP and DaVis .im7, told apart by content and not by name."""

from __future__ import annotations

import logging
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from jointpiv import limits
from jointpiv.errors import InputError, error_context
from jointpiv.files.text import read_bytes

_SIGNATURES = {"tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "png": (b"\x89PNG",), "bmp": (b"BM",)}


def image_kind(path: Path) -> str | None:
    start = read_bytes(path, 4)
    known = (kind for kind, signatures in _SIGNATURES.items() if start.startswith(signatures))
    return next(known, "im7" if path.suffix.lower() == ".im7" else None)


def count_pages(path: Path) -> int:
    with _decoding(path) as kind:
        if kind == "tiff":
            with tifffile.TiffFile(path) as file:
                return len(_pages(file))
        return len(_davis_frames(path)) if kind == "im7" else 1


def read_image(path: Path, page: int = 0) -> np.ndarray:
    """(rows, columns) grey values, in the file's own type."""
    with _decoding(path) as kind:
        if kind == "tiff":
            return _grey(_read_tiff(path, page))
        return _grey(
            np.asarray(_davis_frames(path)[page].as_masked_array().data) if kind == "im7" else _read_bitmap(path, kind)
        )


@contextmanager
def _decoding(path: Path) -> Iterator[str]:
    """Decoders fail in many ways, and log besides. The user gets one message."""
    kind = image_kind(path)
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    with error_context(path):
        if kind is None:
            cause = "is empty" if not read_bytes(path, 1) else "is not a TIFF, PNG, BMP or .im7 image"
            raise InputError(f"the file {cause}. Copy it again, or narrow the pattern so that it matches images only.")
        try:
            yield kind
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise InputError(f"the image is cut off or damaged ({error}). Copy it again from its source.") from None


def _pages(file: tifffile.TiffFile) -> Any:
    """Three or four grey frames are often stored as the planes of one colour page."""
    first = file.pages[0]
    if first.axes.startswith("S") and file.is_shaped and len(file.pages) == 1:
        return [first] * first.shape[0]
    return file.pages


def _read_tiff(path: Path, number: int) -> np.ndarray:
    with tifffile.TiffFile(path) as file:
        pages = _pages(file)
        page = pages[number]
        _check_size(page.keyframe.imagelength, page.keyframe.imagewidth)
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > file.filehandle.size:
            raise ValueError("it ends before its last pixel")
        pixels = page.asarray(maxworkers=1)
        if page.axes.startswith("S"):
            return pixels[number] if pages is not file.pages else np.moveaxis(pixels, 0, -1)
        if page.keyframe.photometric == tifffile.PHOTOMETRIC.PALETTE:
            return page.keyframe.colormap.T[pixels]
        return pixels


def _read_bitmap(path: Path, kind: str) -> np.ndarray:
    import imagecodecs  # slow to load, and plain TIFF files do not need it

    header = read_bytes(path, 26)
    _check_size(
        *(struct.unpack(">II", header[16:24]) if kind == "png" else np.abs(struct.unpack("<ii", header[18:26])))
    )
    data = read_bytes(path)
    if (b"IEND" not in data[-4096:]) if kind == "png" else (len(data) < struct.unpack("<I", header[2:6])[0]):
        raise ValueError("it ends before its last pixel")
    return imagecodecs.png_decode(data) if kind == "png" else imagecodecs.bmp_decode(data)


def _davis_frames(path: Path) -> Any:
    try:
        import lvpyio
    except ImportError:
        raise InputError(
            "DaVis images need LaVision's own library. Run 'pip install lvpyio', or export TIFF files."
        ) from None
    return lvpyio.read_buffer(str(path)).frames


def _check_size(rows: int, columns: int) -> None:
    limits.refuse_above(int(rows) * int(columns), limits.MOST_PIXELS, "pixels", "Crop or bin the images.")


def _grey(pixels: np.ndarray) -> np.ndarray:
    if pixels.ndim == 2:
        return pixels.astype(np.uint8) if pixels.dtype == bool else pixels
    colours = pixels[..., : 3 if pixels.shape[-1] > 2 else 1]
    return colours[..., 0] if (colours == colours[..., :1]).all() else colours.mean(axis=-1, dtype=np.float32)
