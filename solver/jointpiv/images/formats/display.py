"""From a file's stored pixels to the image that a viewer shows: its orientation, and its palette."""

from __future__ import annotations

import numpy as np

ORIENTATION_TAG = 274  # in both TIFF and Exif; it says where the stored first row and column belong
_SMOOTH = 0.1  # of the brightest value, from one entry to the next; a colour scale takes dozens of steps to cross it


def brightness(indices: np.ndarray, palette: np.ndarray) -> np.ndarray:
    """The image that (rows, columns) indices into an (n, 3) palette stand for.

    A smooth scale of false colours only says how to show the indices, which are then the brightness themselves.
    """
    indices = indices.astype(np.uint8) if indices.dtype == bool else indices
    used = palette[: int(indices.max()) + 1].astype(float)
    coloured = len(used) > 1 and np.ptp(used, axis=1).any()
    if coloured and np.median(np.abs(np.diff(used, axis=0)).max(axis=1)) < _SMOOTH * palette.max():
        return indices
    return palette[indices]


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Stored (rows, columns, ...) pixels as a viewer shows them."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]
