"""Telling right links from wrong ones, and tracers from debris, by their neighbours. Lengths are in voxels."""

from __future__ import annotations

import numpy as np
from scipy import spatial

from jointpiv.compute.neighbours import nearest_rows
from jointpiv.flow.estimator import FlowEstimator

STRAY = 0.15  # particle spacings: 99 in 100 partners that are chosen by chance lie farther from the right place
_STRAY_SCATTERS = 5.0  # where particles scatter widely, this keeps the right links of its tail from counting
_NEIGHBOURS = 8  # in a shear layer that the flow does not resolve, one of so many lies in the same layer
_ALIKE = 3  # of them; a link that was made by chance has so many that move like it once in some hundred times
_REGION = 16  # particles; if a tenth of all links were wrong, half of so many would be at one place in 15,000

# Debris are specks that stay in place amid a moving flow: all cameras see them, and yet they are no tracers.
_RESTING = 0.4  # voxels per time step: three times a faint particle's error, and a tenth of a usual displacement
_SURROUNDED = 0.5  # of the distance of its moving neighbours; beside a wall, their centroid lies three quarters away
_FEWEST_MOVING = 0.25  # share of the particles within that distance; among fewer, it is the moving ones that are odd
_FASTER = 3.0  # times _RESTING, for their mean displacement; around a vortex's eye or a stagnation point it cancels


def alike_neighbours(points: np.ndarray, displacements: np.ndarray, far: float, rows: np.ndarray) -> np.ndarray:
    """(m,) how many of the 8 nearest of (n, 3) points move as each of (m,) rows does, to within `far`."""
    if len(points) <= _NEIGHBOURS or not len(rows):
        return np.full(len(rows), _NEIGHBOURS)
    neighbours = nearest_rows(points, points[rows], _NEIGHBOURS + 1)[1][:, 1:]
    return (np.linalg.norm(displacements[neighbours] - displacements[rows, None], axis=2) <= far).sum(axis=1)


def is_coherent(points: np.ndarray, displacements: np.ndarray, spacing: float) -> np.ndarray:
    """(n,) bool: which of (n, 3) displacements several neighbours share, so that they are no chance."""
    return alike_neighbours(points, displacements, STRAY * spacing, np.arange(len(points))) >= _ALIKE


def stray_share(estimator: FlowEstimator, points: np.ndarray, displacements: np.ndarray) -> float:
    """Return the share of (n, 3) displacements that are far from the flow and from all their neighbours'.

    Debris does not count. Two deviations of the count are taken off, as a handful among few particles means nothing.
    """
    far = max(STRAY * estimator.particle_spacing, _STRAY_SCATTERS * estimator.scatter)
    rows = np.flatnonzero(estimator.model.residuals(points, displacements) > far)
    alone = rows[alike_neighbours(points, displacements, far, rows) == 0]
    count = np.count_nonzero(~is_debris(points, displacements)[alone]) if len(alone) else 0
    return max(count - 2 * np.sqrt(count), 0) / max(len(points), 1)


def is_unmatched(estimator: FlowEstimator, points: np.ndarray, displacements: np.ndarray) -> np.ndarray:
    """(n,) bool: which of (n, 3) points lie where most links follow neither the flow nor their neighbours."""
    spacing = estimator.particle_spacing
    rows = np.flatnonzero(estimator.model.residuals(points, displacements) > STRAY * spacing)
    rows = rows[alike_neighbours(points, displacements, STRAY * spacing, rows) < _ALIKE]
    lost = np.zeros(len(points), bool)
    if 2 * len(rows) < _REGION:
        return lost
    lost[rows] = True
    lost &= ~is_debris(points, displacements)
    return 2 * lost[nearest_rows(points, points, _REGION)[1]].sum(axis=1) >= _REGION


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
