"""Telling right links from wrong ones, and tracers from debris, by their neighbours. Lengths are in voxels."""

from __future__ import annotations

import numpy as np
from scipy import spatial

from jointpiv.compute.neighbours import nearest_rows
from jointpiv.compute.statistics import SIGNIFICANT
from jointpiv.flow.estimator import FlowEstimator

STRAY = 0.15  # particle spacings: 99 in 100 partners that are chosen by chance lie farther from the right place
_NEIGHBOURS = 8  # in a shear layer that the flow does not resolve, one of so many lies in the same layer
_ALIKE = 3  # of them; a link that was made by chance has so many that move like it once in some hundred times
_REGION = 16  # particles; if a tenth of all links were wrong, half of so many would be at one place in 15,000

# Debris are specks that stay in place amid a moving flow: all cameras see them, and yet they are no tracers.
_RESTING = 0.4  # voxels per time step: three times a faint particle's error, and a tenth of a usual displacement
_SURROUNDED = 0.5  # of the distance of its moving neighbours; beside a wall, their centroid lies three quarters away
_FEWEST_MOVING = 0.25  # share of the particles within that distance; among fewer, it is the moving ones that are odd
_FASTER = 3.0  # times _RESTING, for their mean displacement; around a vortex's eye or a stagnation point it cancels


def is_coherent(points: np.ndarray, displacements: np.ndarray, far: float, rows: np.ndarray) -> np.ndarray:
    """Return which of (m,) rows of (n, 3) displacements several neighbours share to within `far`, so are no chance."""
    if len(points) <= _NEIGHBOURS or not len(rows):
        return np.ones(len(rows), bool)
    neighbours = nearest_rows(points, points[rows], _NEIGHBOURS + 1)[1][:, 1:]
    return (np.linalg.norm(displacements[neighbours] - displacements[rows, None], axis=2) <= far).sum(axis=1) >= _ALIKE


def is_stray(
    estimator: FlowEstimator, points: np.ndarray, displacements: np.ndarray, scatter: float = 0.0
) -> np.ndarray:
    """Return which of (n, 3) displacements are wrong links: they follow neither the flow nor their neighbours.

    Debris is none, and nor is what a known `scatter` of right links explains. The flow is judged without the particle,
    if it could have bent to it.
    """
    far = max(STRAY * estimator.particle_spacing, SIGNIFICANT * scatter)
    rows = np.flatnonzero(estimator.model.residuals(points, displacements) > far)
    strays = np.zeros(len(points), bool)
    strays[rows] = ~is_coherent(points, displacements, far, rows)
    return strays & ~is_debris(points, displacements) if strays.any() else strays


def stray_share(strays: np.ndarray) -> float:
    """Return the share of an (n,) mask, less two deviations of its count, as a handful among few means nothing."""
    count = np.count_nonzero(strays)
    return max(count - 2 * np.sqrt(count), 0) / max(len(strays), 1)


def is_unmatched(points: np.ndarray, strays: np.ndarray) -> np.ndarray:
    """Return which of (n, 3) points lie where most are `strays`, which is an (n,) mask."""
    if 2 * np.count_nonzero(strays) < _REGION:
        return np.zeros(len(points), bool)
    return 2 * strays[nearest_rows(points, points, _REGION)[1]].sum(axis=1) >= _REGION


def is_debris(points: np.ndarray, displacements: np.ndarray) -> np.ndarray:
    """(n,) bool: which of (n, 3) points rest, although particles all around them move past together. In voxels."""
    debris = np.linalg.norm(displacements, axis=1) < _RESTING
    moving = ~debris
    if not debris.any() or np.count_nonzero(moving) < _REGION:
        return np.zeros(len(points), bool)
    resting = points[debris]
    distances, rows = nearest_rows(points[moving], resting, _REGION)
    offsets = np.linalg.norm(points[moving][rows].mean(axis=1) - resting, axis=1)
    passing = displacements[moving][rows]
    speeds = np.linalg.norm(passing.mean(axis=1), axis=1)
    spreads = np.sqrt(passing.var(axis=1).sum(axis=1))
    passed = (offsets < _SURROUNDED * distances.mean(axis=1)) & (speeds > np.maximum(_FASTER * _RESTING, 2 * spreads))
    alike = spatial.KDTree(resting).query_ball_point(resting[passed], distances[passed, -1], return_length=True)
    passed[passed] = _FEWEST_MOVING * (_REGION + alike) < _REGION
    debris[debris] = passed
    return debris
