"""PNG, Windows bitmaps and JPEG. Pillow applies palettes and orientations, and imagecodecs keeps 16 bits of colour."""

from __future__ import annotations

import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jointpiv import limits
from jointpiv.files.text import read_bytes
from jointpiv.images.formats.display import ORIENTATION_TAG, brightness, upright

_TAIL = 4096  # bytes in which a PNG's end mark must lie; some programs append a little after it
_PALETTE = 3  # in a PNG header's field for the kind of colours; imagecodecs would apply it


class Picture(NamedTuple):
    """A format whose files start with a `signature`, and hold one image that `decode` reads."""

    NAME: str
    signature: bytes
    decode: Callable[[Path], np.ndarray]

    def recognises(self, path: Path, start: bytes) -> bool:
        """Return whether the file starts with the signature."""
        return start.startswith(self.signature)

    def count_pages(self, path: Path) -> int:
        """Return 1."""
        return 1

    def read(self, path: Path, page: int) -> np.ndarray:
        """Return the image as (rows, columns) or (rows, columns, colours)."""
        return self.decode(path)


def _read_png(path: Path) -> np.ndarray:
    import imagecodecs  # slow to load, and plain TIFF files do not need it

    columns, rows, colours = struct.unpack(">16xIIxB", read_bytes(path, 26))
    limits.check_image_size(rows, columns)
    data = read_bytes(path)
    if b"IEND" not in data[-_TAIL:]:
        raise ValueError("it ends before its last pixel")
    return _read_with_pillow(path, "PNG") if colours == _PALETTE else imagecodecs.png_decode(data)


def _read_bmp(path: Path) -> np.ndarray:
    import imagecodecs  # slow to load, and plain TIFF files do not need it

    size, columns, rows, bits = struct.unpack("<2xI12xii2xH", read_bytes(path, 30))
    limits.check_image_size(abs(rows), abs(columns))  # a negative height means that the top row comes first
    data = read_bytes(path)
    if len(data) < size:
        raise ValueError("it ends before its last pixel")
    return _read_with_pillow(path, "BMP") if bits <= 8 else imagecodecs.bmp_decode(data)  # up to 8 have a palette


def _read_with_pillow(path: Path, kind: str) -> np.ndarray:
    """The upright image in a "JPEG", "PNG" or "BMP" file, as (rows, columns) or (rows, columns, colours)."""
    from PIL import BmpImagePlugin, JpegImagePlugin, PngImagePlugin  # slow to load, and TIFF files do not need them

    # Image.open would apply a limit of size of its own, in words that are not meant for our users.
    opens: dict[str, Any] = {
        "JPEG": JpegImagePlugin.JpegImageFile,
        "PNG": PngImagePlugin.PngImageFile,
        "BMP": BmpImagePlugin.BmpImageFile,
    }
    with opens[kind](str(path)) as image:
        limits.check_image_size(image.height, image.width)
        pixels = np.asarray(image.convert("RGB") if image.mode == "CMYK" else image)
        if image.mode == "P":
            pixels = brightness(pixels, np.array(image.getpalette(), np.uint8).reshape(-1, 3))
        return upright(pixels, image.getexif().get(ORIENTATION_TAG, 1))


PNG = Picture("PNG", b"\x89PNG", _read_png)
BMP = Picture("BMP", b"BM", _read_bmp)
JPEG = Picture("JPEG", b"\xff\xd8\xff", lambda path: _read_with_pillow(path, "JPEG"))
