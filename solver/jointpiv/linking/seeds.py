"""First links in a region of which nothing is known. Lengths are in voxels.

A point tries every partner within reach. If that displacement is right, it takes the point's neighbours close to
partners too. The chance of so close a hit among random points is  P = 1 - exp(-density 4/3 pi miss^3),  and the sum of
-log P over the neighbours follows a gamma distribution (Fisher's method). Each point decides alone, so a region with
two motions gets seeds of both.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from jointpiv.compute.neighbours import nearest_rows

_NEIGHBOURS = 10  # more would reach across a shear layer
_MOST_TRIALS = 60_000  # pairs of a point and a partner; they take half a second, and a few seeds are enough
_FALSE_SEEDS = 0.01  # that chance may give in all trials together
_CLOSEST = 0.5  # voxels: the positions' own error, so that one lucky hit does not decide
_HIT = 0.02  # the chance below which a neighbour's hit becomes a link


def densities_around(points: np.ndarray, at: np.ndarray) -> np.ndarray:
    """(m,) of (n, 3) points per voxel^3, near (m, 3) places."""
    distances = nearest_rows(points, at, _NEIGHBOURS)[0]
    return distances.shape[1] / (4 / 3 * np.pi * np.maximum(distances[:, -1], _CLOSEST) ** 3)


def seed_links(first: np.ndarray, second: np.ndarray, reach: float) -> np.ndarray:
    """(k, 2) rows of the (n, 3) `first` and the (m, 3) `second` points that chance cannot have paired."""
    if min(len(first), len(second)) <= _NEIGHBOURS:
        return np.empty((0, 2), int)
    densities = densities_around(second, second)
    within_reach = int(np.quantile(densities, 0.75) * 4 / 3 * np.pi * reach**3) + _NEIGHBOURS
    starts = np.arange(0, len(first), 1 + len(first) * min(within_reach, len(second)) // _MOST_TRIALS)
    distances, partners = nearest_rows(second, first[starts], within_reach)
    owners, ranks = np.nonzero(distances <= reach)
    if not len(owners):
        return np.empty((0, 2), int)
    partners = partners[owners, ranks]
    groups = nearest_rows(first, first[starts], _NEIGHBOURS + 1)[1][owners]
    moved = first[groups] + (second[partners] - first[starts[owners]])[:, None]
    residuals, hits = (array.reshape(groups.shape) for array in nearest_rows(second, moved.reshape(-1, 3), 1))
    chances = -np.expm1(-densities[partners, None] * 4 / 3 * np.pi * np.maximum(residuals, _CLOSEST) ** 3)
    scores = -np.log(chances[:, 1:].copy()).sum(axis=1)
    order = np.lexsort((-scores, owners))
    best = order[np.unique(owners[order], return_index=True)[1]]
    best = best[scores[best] > special.gammainccinv(_NEIGHBOURS, _FALSE_SEEDS / len(scores))]
    linked = chances[best] < _HIT
    return unambiguous(np.unique(np.c_[groups[best][linked], hits[best][linked]], axis=0))


def unambiguous(links: np.ndarray) -> np.ndarray:
    """Return those of (k, 2) links that share neither end with another."""
    return links[np.all([np.bincount(ends)[ends] == 1 for ends in links.T], axis=0)]
