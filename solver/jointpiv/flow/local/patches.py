"""Where the patches lie, which particles each takes, and how they are blended. Lengths are in voxels."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jointpiv.compute.neighbours import nearest_rows
from jointpiv.flow.local.kriging import Samples
from jointpiv.walls.geometry import WallPoints

_RANK_WAVE = np.sqrt([2, 3, 5]) / 10  # cycles per voxel: several between neighbours, and in step with no lattice
_EVENING_STEPS = 4  # of Lloyd's algorithm; they close the widest gaps between centres, and more change little
_WALL_MEMBERS = 27  # enough to cover the part of a wall on which a patch has any weight
_BLENDED = 4  # patches at each point: the corners of the tetrahedron that it lies in
_CORE = 0.15  # of the distance to the next patch; within it a weight grows no further
_HELD = 1e-4  # voxels^2 of variance, for what a wall prescribes: a tenth of the best images'
_FREE = 1e4  # the same along a slip wall: above any displacement's square


def centres_among(points: np.ndarray, share: int) -> np.ndarray:
    """(p, 3) evenly spread centres with about `share` of the (n, 3) points each, so they follow the seeding.

    They start at the points that rank first among their neighbours, by a number that depends on the place alone.
    So a particle more or less changes only the patches around it.
    """
    ranks = points @ _RANK_WAVE % 1
    centres = points[ranks >= ranks[nearest_rows(points, points, share)[1]].max(axis=1)]
    for _ in range(_EVENING_STEPS):
        owners = nearest_rows(centres, points, 1)[1][:, 0]
        counts = np.bincount(owners, minlength=len(centres))
        sums = np.stack([np.bincount(owners, along, len(centres)) for along in points.T], axis=1)
        centres = sums[counts > 0] / counts[counts > 0, None]
    return centres


def samples_around(
    centres: np.ndarray, size: int, points: np.ndarray, values: np.ndarray, variances: np.ndarray,
    walls: WallPoints | None,
) -> Samples:  # fmt: skip
    """Each centre's nearest `size` of (n, 3) particles with (n,) variances, and the walls' points as near as those."""
    count = len(points)
    distances, members = nearest_rows(points, centres, size)
    noise = variances[:, None, None] * np.eye(3)
    if walls is not None and len(walls.points):
        apart, rows = nearest_rows(walls.points, centres, _WALL_MEMBERS)
        members = np.c_[members, np.where(apart <= distances[:, -1:], count + rows, -1)]
        points = np.r_[points, walls.points]
        values = np.r_[values, walls.displacements]
        noise = np.r_[noise, _HELD * np.eye(3) + _FREE * (np.eye(3) - walls.held)]
    return Samples(np.array(points, float), np.array(values, float), noise, count, np.ascontiguousarray(members))


class Blend:
    """The weights of the patches with (p, 3) centres at (m, 3) points: ((R - d) / d)^2, after Franke and Little.

    R is the distance to the first centre that is left out, so a weight has fallen to 0 where its patch drops out.
    """

    def __init__(self, centres: np.ndarray, points: np.ndarray, most: int = _BLENDED) -> None:
        distances, patches = nearest_rows(centres, points, most + 1)
        if len(centres) > most:
            reach = distances[:, -1:]
            distances = distances[:, :-1]
            patches = patches[:, :-1]
        else:
            reach = 2 * distances[:, -1:]
        weights = ((reach - distances) / np.maximum(distances, _CORE * reach + 1e-9)) ** 2 + 1e-12
        self._weights = weights / weights.sum(axis=1, keepdims=True)
        self._order = np.argsort(patches.ravel(), kind="stable")
        self._patches = patches.ravel()[self._order]
        self._points = np.asarray(points, float)[self._order // patches.shape[1]]

    def each(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """(m, blended, ...) a function of sorted patches and their points, for each patch that has weight."""
        values = function(self._patches, self._points)
        unsorted = np.empty_like(values)
        unsorted[self._order] = values
        return unsorted.reshape(*self._weights.shape, *values.shape[1:])

    def mean(self, values: np.ndarray) -> np.ndarray:
        """(m, ...) the weighted mean of what `each` gives."""
        return np.einsum("mk,mk...->m...", self._weights, values)
