"""How much a camera's image changes from one moment to another, at several scales and without finding particles.

Two steps change an image more than one, at the scales that are larger than a step. What stands still cancels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.cameras.coverage import Window
from jointpiv.compute.filters import gaussian_filtered

_LARGEST_SIDE = 1024  # pixels that are looked at, along each axis; they hold thousands of particles
_SCALES = 5  # of 2, 4, 8, 16 and 32 pixels; the coarsest still tells steps of 30 pixels from longer ones
_TILES = 6  # along each axis; their scatter gives the standard error
_EMPTY = 0.1  # of the mean tile's change; a tile with less shows mostly noise, and counts for less
_LEAST_STANDARD_ERRORS = 4.0  # standard errors, as a long recording makes very many comparisons


class Bands(NamedTuple):
    """An image's detail at each scale, from the finest, with a norm of 1. `contrast` is the finest one's deviation."""

    details: list[np.ndarray]
    contrast: float

    @classmethod
    def of(cls, image: np.ndarray, window: Window = np.s_[:, :]) -> Bands:
        """Take the bands of the middle of a (rows, columns) image's `window`."""
        seen = image[window]
        top, left = (max(side - _LARGEST_SIDE, 0) // 2 for side in seen.shape)
        level = seen[top:, left:][:_LARGEST_SIDE, :_LARGEST_SIDE].astype(np.float32)
        level[~np.isfinite(level)] = 0
        details: list[np.ndarray] = []
        while not details or (len(details) < _SCALES and min(level.shape) >= 4 * _TILES):
            level = level[:-1:2] + level[1::2]
            level = gaussian_filtered(level[:, :-1:2] + level[:, 1::2], 0.7)
            details.append(level - gaussian_filtered(level, 1.5))
        norms = [float(np.sqrt(np.square(detail).sum(dtype=float))) for detail in details]
        contrast = norms[0] / np.sqrt(max(details[0].size, 1))
        return cls([detail / np.float32(norm or 1) for detail, norm in zip(details, norms, strict=True)], contrast)


def is_copy(exposures: np.ndarray) -> bool:
    """Whether there are two (rows, columns) images, equal to the last bit and not blank."""
    return len(exposures) == 2 and np.array_equal(*exposures) and bool(exposures[0].min() < exposures[0].max())


def change(first: Bands, second: Bands) -> np.ndarray:
    """(scales, tiles) sums of (first - second)^2. At each scale they add up to 2 (1 - correlation)."""
    sums = []
    for one, other in zip(first.details, second.details, strict=True):
        squares = np.square(one - other)
        for axis in (1, 0):
            squares = np.add.reduceat(squares, np.arange(_TILES) * squares.shape[axis] // _TILES, axis)
        sums.append(squares.ravel())
    return np.array(sums, float)


def exceeds(larger: np.ndarray, smaller: np.ndarray, factor: float) -> np.ndarray:
    """(scales,) whether one change is more than `factor` times another, and more than it beyond doubt."""
    both = larger + smaller
    excess = (larger - smaller) / (both + _EMPTY * both.mean(axis=1, keepdims=True) + 1e-30)  # so no tile decides alone
    error = excess.std(axis=1, ddof=1) * np.sqrt(excess.shape[1])
    return (larger.sum(axis=1) > factor * smaller.sum(axis=1)) & (excess.sum(axis=1) > _LEAST_STANDARD_ERRORS * error)


def correlations(first: Bands, second: Bands) -> np.ndarray:
    """(scales,) how alike two images are, in standard errors of their correlation."""
    cells = np.array([detail.size for detail in first.details]) / 6  # a band's values are alike over about six pixels
    return (1 - change(first, second).sum(axis=1) / 2) * np.sqrt(cells) * (first.contrast * second.contrast > 0)
