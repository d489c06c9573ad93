"""Cutting a large volume into overlapping boxes, so that one fit's memory and its cost per particle are bounded."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jointpiv.volume import Volume

_OVERLAP = 2.0  # particle spacings to either side of a cut: a fit is worse within about one of its faces
_BLENDED = 1.0  # of those, over which one tile's weight passes to the other
_SHORTEST = 8.0  # particle spacings; a smaller tile would be mostly overlap


class Tile(NamedTuple):
    """It fits the tracks in `box`, and its weight falls to a half at the (2, 3) `cuts`, which are infinite if none."""

    box: Volume
    cuts: np.ndarray
    spacing: float

    def weights(self, points: np.ndarray) -> np.ndarray:
        """(n,) at (n, 3) points. Those of all tiles add up to 1."""
        weights = np.ones(len(points))
        for side, axis in np.argwhere(np.isfinite(self.cuts)):
            depths = (points[:, axis] - self.cuts[side, axis]) * (1 - 2 * side)
            weights *= smooth_step(depths / (2 * _BLENDED * self.spacing) + 0.5)
        return weights


def smooth_step(values: np.ndarray) -> np.ndarray:
    """0 up to 0, and 1 from 1, with no kink between."""
    within = np.clip(values, 0, 1)
    return within * within * (3 - 2 * within)


def tiles_of(box: Volume, spacing: float, is_small: Callable[[np.ndarray], bool]) -> list[Tile]:
    """Cut the box into as few equal tiles as make `is_small` true of their (3,) size, for particles `spacing` apart."""
    counts = np.ones(3, int)
    overlap = _OVERLAP * spacing
    while not is_small(box.size / counts + overlap * np.minimum(counts - 1, 2)):
        if (box.size / (counts + 1)).max() < _SHORTEST * spacing:
            break
        counts[np.argmax(box.size / (counts + 1))] += 1
    tiles = []
    for index in np.ndindex(*counts):
        ends = np.add.outer([0, 1], index)
        cuts = np.where(ends % counts == 0, [[-np.inf], [np.inf]], box.min + box.size * ends / counts)
        own = Volume(np.maximum(cuts[0] - overlap, box.min), np.minimum(cuts[1] + overlap, box.max))
        tiles.append(Tile(own, cuts, spacing))
    return tiles
