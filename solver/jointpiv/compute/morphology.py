"""Grey morphology of (rows, columns) images, whose edges are mirrored.

The extreme over a run of pixels follows from those over its two halves. So a window of n pixels takes log2(n) of
numpy's vectorised passes, which is several times faster than scipy's filters.
"""

from __future__ import annotations

import numpy as np

_DOWN = (1, 0)
_RIGHT = (0, 1)
_DIAGONAL = (1, 1)


def highest_around(image: np.ndarray, side: int) -> np.ndarray:
    """The maximum over a square of an odd `side` around each pixel."""
    return _over_box(np.maximum, np.pad(image, side // 2, mode="symmetric"), side, side)


def lowest_around(image: np.ndarray, side: int) -> np.ndarray:
    """The minimum likewise."""
    return _over_box(np.minimum, np.pad(image, side // 2, mode="symmetric"), side, side)


def opened(image: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """The opening by a box: at each pixel, the highest minimum of all such boxes that hold it."""
    padded = np.pad(image, ((rows - 1,) * 2, (columns - 1,) * 2), mode="symmetric")
    return _over_box(np.maximum, _over_box(np.minimum, padded, rows, columns), rows, columns)


def opened_diagonally(image: np.ndarray, length: int) -> np.ndarray:
    """The opening by a line of `length` pixels that runs down to the right."""
    eroded = _over_run(np.minimum, np.pad(image, length - 1, mode="symmetric"), length, _DIAGONAL)
    return _over_run(np.maximum, eroded, length, _DIAGONAL)


def _over_box(extreme: np.ufunc, image: np.ndarray, rows: int, columns: int) -> np.ndarray:
    return _over_run(extreme, _over_run(extreme, image, rows, _DOWN), columns, _RIGHT)


def _over_run(extreme: np.ufunc, image: np.ndarray, length: int, step: tuple[int, int]) -> np.ndarray:
    """For each run that lies wholly in the image, at its first pixel."""
    covered = 1
    while covered < length:
        shift = min(covered, length - covered)
        down, right = (shift * length for length in step)
        image = extreme(image[: len(image) - down, : image.shape[1] - right], image[down:, right:])
        covered += shift
    return image
