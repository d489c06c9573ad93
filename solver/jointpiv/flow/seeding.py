"""How densely particles fill a box."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from jointpiv.volume import Volume

_EMPTY_CELL = 2.0  # spacings wide: such a cell holds 8 particles, and is empty by chance once in 3,000 times
_NONE_NEAR = 0.01  # particles per cell; one among 27 cells gives 0.037, so anything less is round-off


def mean_spacing(count: float, box: Volume) -> float:
    """(volume / count)^(1/3): the distance between `count` particles that fill a box, in its units."""
    return float(np.prod(box.size) / max(count, 1)) ** (1 / 3)


def occupied_spacing(points: np.ndarray, box: Volume) -> float:
    """The mean spacing of one or more (n, 3) points, leaving out the parts of the box that have none."""
    filled = np.prod(box.size) * np.mean(_counts(points, box, _EMPTY_CELL) > 0)
    return float(filled / len(points)) ** (1 / 3)


def relative_density(points: np.ndarray, box: Volume, shape: tuple[int, ...]) -> np.ndarray:
    """On `shape` nodes over the box: the (n, 3) points within about 1.5 spacings, over their median number."""
    counts = _counts(points[box.contains(points)], box, 1.0)
    near = np.maximum(ndimage.uniform_filter(counts.astype(np.float32), 3, mode="reflect"), 0)
    near[near < _NONE_NEAR] = 0
    near /= np.median(near[near > 0]) if near.any() else 1
    for axis, count in enumerate(shape):
        near = near.take(np.minimum(np.arange(count) * near.shape[axis] // (count - 1), near.shape[axis] - 1), axis)
    return near


def _counts(points: np.ndarray, box: Volume, side: float) -> np.ndarray:
    """Points per cell, in cells of about `side` mean spacings."""
    shape = np.maximum(np.round(box.size / (side * mean_spacing(len(points), box))), 1).astype(int)
    index = np.clip(((points - box.min) * (shape / box.size)).astype(int), 0, shape - 1)
    return np.bincount(np.ravel_multi_index(index.T, shape), minlength=shape.prod()).reshape(shape)
