"""Peaks of an image, to a fraction of a pixel."""

from __future__ import annotations

import numpy as np

from jointpiv.compute.jit import Real, clamp, inline, kernel, span


def find_peaks(image: np.ndarray, floor: float) -> np.ndarray:
    """(n, 3) x, y and height of the pixels above `floor` that top their four neighbours, in a (rows, columns) image.

    x and y are the vertex of the parabola through the pixel and its two neighbours along that axis.
    """
    out = np.empty((image.size // 2 + 1, 3), np.float32)
    return out[: _find_peaks(image, np.float32(floor), out)].copy()


@inline
def _vertex(before: Real, top: Real, after: Real) -> float:
    """The parabola's offset from the top. On a plateau, round-off could put it anywhere."""
    return clamp((before - after) / (2 * ((before - top) + (after - top))), -0.5, 0.5)


@kernel
def _find_peaks(image: np.ndarray, floor: float, out: np.ndarray) -> int:
    """Fills the first rows of `out`, and returns their number."""
    count = 0
    tops = np.zeros(image.shape[1], np.bool_)
    columns = np.zeros(image.shape[1], np.int64)
    for j in range(1, image.shape[0] - 1):
        above = image[j - 1]
        row = image[j]
        below = image[j + 1]
        for i in range(image.shape[1] - 2):
            top = row[i + 1]
            tops[i + 1] = (
                (top > floor) & (top > row[i]) & (top >= row[i + 2]) & (top > above[i + 1]) & (top >= below[i + 1])
            )
        found = np.uint64(0)
        for i in span(1, image.shape[1] - 1):  # listed without a branch to mispredict
            columns[found] = i
            found += np.uint64(tops[i])
        for i in columns[:found]:
            out[count, 0] = i + _vertex(row[i - 1], row[i], row[i + 1])
            out[count, 1] = j + _vertex(above[i], row[i], below[i])
            out[count, 2] = row[i]
            count += 1
    return count
