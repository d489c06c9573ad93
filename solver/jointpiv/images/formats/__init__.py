"""Image files, told apart by content and not by name.

A format is a module or an object with a `NAME` for messages, and three functions:

    recognises(path, start)  whether the file is of this format; `start` is its first bytes
    count_pages(path)        the number of images in the file
    read(path, page)         one image, as (rows, columns) or (rows, columns, colours)

Where it has more to tell, it adds `read_mask(path, page)`, `datasets(path, cameras)` and `clock(path)`, as below.
They may raise anything for a damaged file. The user gets one message.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jointpiv import limits
from jointpiv.errors import InputError, error_context
from jointpiv.files.text import read_bytes
from jointpiv.images.formats import b16, cine, davis, hdf5, mraw, pgm, tiff, video
from jointpiv.images.formats.clock import FilmClock
from jointpiv.images.formats.pictures import BMP, JPEG, PNG

# Those without a signature come first, as their pixels may look like one.
FORMATS: list[Any] = [mraw, davis, tiff, PNG, BMP, JPEG, pgm, b16, cine, hdf5, video]
_START = 16  # bytes; enough for any format's signature


def image_format(path: Path) -> Any:
    """The first format that recognises the file, or None."""
    start = read_bytes(path, _START)
    return next((candidate for candidate in FORMATS if candidate.recognises(path, start)), None)


def count_pages(path: Path) -> int:
    """The number of images in a file, which is at least 1."""
    with _decoding(path) as decoder:
        count = int(decoder.count_pages(path))
        if count < 1:
            raise ValueError("it holds no frame")
        limits.refuse_above(count, limits.MOST_FRAMES, "frames", "Save the film in parts.")
        return count


def read_image(path: Path, page: int = 0) -> np.ndarray:
    """(rows, columns) grey values, in the file's own type. Colours are averaged."""
    with _decoding(path) as decoder:
        return _grey(decoder.read(path, page))


def embedded_mask(path: Path, page: int) -> np.ndarray | None:
    """(rows, columns) true where pixels count, if the file keeps a mask with this image."""
    with _decoding(path) as decoder:
        return decoder.read_mask(path, page) if hasattr(decoder, "read_mask") else None


def datasets_in(path: Path, cameras: int) -> dict[str, Sequence[int]]:
    """The pages of each separate film in a file that so many `cameras` share, by its name. Most formats name none."""
    decoder = image_format(path)
    if decoder is None or not hasattr(decoder, "datasets"):
        return {}
    with _decoding(path):
        return dict(decoder.datasets(path, cameras))


def film_clock(path: Path) -> FilmClock | None:
    """The numbers and times of a file's frames, if its format keeps them."""
    with _decoding(path) as decoder:
        return decoder.clock(path) if hasattr(decoder, "clock") else None


def is_self_contained(path: Path) -> bool:
    """Whether a file's images cannot change unless it does. Some formats keep pixels or headers in further files."""
    return image_format(path) not in (mraw, hdf5) and path.suffix.lower() != ".set"


def is_white_zero(path: Path) -> bool:
    """Whether the file stores white as 0, so that `read_image` has inverted its values."""
    with _decoding(path) as decoder:
        return decoder is tiff and tiff.is_white_zero(path)


@contextmanager
def _decoding(path: Path) -> Iterator[Any]:
    """Yields the file's format, and turns whatever its decoder raises into an InputError that names the file."""
    decoder = image_format(path)
    with error_context(path):
        if decoder is None:
            names = ", ".join(sorted((known.NAME for known in FORMATS), key=str.casefold))
            cause = f"is not an image of a known format: {names}" if read_bytes(path, 1) else "is empty"
            raise InputError(f"the file {cause}. Copy it again, or narrow the pattern so that it matches images only.")
        try:
            yield decoder
        except (InputError, MemoryError):
            raise
        except Exception as error:
            reason = " ".join(str(error).split())
            raise InputError(f"the image is cut off or damaged ({reason}). Copy it again from its source.") from None


def _grey(pixels: np.ndarray) -> np.ndarray:
    if not pixels.size:
        raise ValueError("it has no pixels")
    if pixels.ndim == 2:
        return pixels.astype(np.uint8) if pixels.dtype == bool else pixels
    colours = pixels[..., : 3 if pixels.shape[-1] > 2 else 1]
    return colours[..., 0] if (colours == colours[..., :1]).all() else colours.mean(axis=-1, dtype=np.float32)
