"""Image files, told apart by content and not by name.

A format is a module with a `NAME` for messages, and three functions:

    recognises(path, start)  whether the file is of this format; `start` is its first bytes
    count_pages(path)        the number of images in the file
    read(path, page)         one image, as (rows, columns) or (rows, columns, colours)

They may raise anything for a damaged file. The user gets one message.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import numpy as np

from jointpiv.errors import InputError, error_context
from jointpiv.files.text import read_bytes
from jointpiv.images.formats import bmp, davis, png, tiff

FORMATS: list[ModuleType] = [tiff, png, bmp, davis]
_START = 16  # bytes; enough for any format's signature


def image_format(path: Path) -> ModuleType | None:
    """The first format that recognises the file, or None."""
    start = read_bytes(path, _START)
    return next((candidate for candidate in FORMATS if candidate.recognises(path, start)), None)


def count_pages(path: Path) -> int:
    """The number of images in a file."""
    with _decoding(path) as decoder:
        return int(decoder.count_pages(path))


def read_image(path: Path, page: int = 0) -> np.ndarray:
    """(rows, columns) grey values, in the file's own type. Colours are averaged."""
    with _decoding(path) as decoder:
        return _grey(decoder.read(path, page))


@contextmanager
def _decoding(path: Path) -> Iterator[ModuleType]:
    """Yields the file's format, and turns whatever its decoder raises into an InputError that names the file."""
    decoder = image_format(path)
    with error_context(path):
        if decoder is None:
            *others, last = (known.NAME for known in FORMATS)
            cause = f"is not a {', '.join(others)} or {last} image" if read_bytes(path, 1) else "is empty"
            raise InputError(f"the file {cause}. Copy it again, or narrow the pattern so that it matches images only.")
        try:
            yield decoder
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise InputError(f"the image is cut off or damaged ({error}). Copy it again from its source.") from None


def _grey(pixels: np.ndarray) -> np.ndarray:
    if pixels.ndim == 2:
        return pixels.astype(np.uint8) if pixels.dtype == bool else pixels
    colours = pixels[..., : 3 if pixels.shape[-1] > 2 else 1]
    return colours[..., 0] if (colours == colours[..., :1]).all() else colours.mean(axis=-1, dtype=np.float32)
