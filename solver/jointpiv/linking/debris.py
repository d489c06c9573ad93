"""Specks that stay in place amid a moving flow: all cameras see them, and yet they are no tracers."""

from __future__ import annotations

import numpy as np
from scipy import spatial

from jointpiv.compute.neighbours import nearest_rows

_RESTING = 0.4  # voxels per time step: three times a faint particle's error, and a tenth of a usual displacement
_NEIGHBOURS = 16  # moving ones; if they lie all around, their centroid is within about a quarter of their distance
_SURROUNDED = 0.5  # of that distance; beside a wall or the edge of a jet the centroid lies three quarters away
_FEWEST_MOVING = 0.25  # share of the particles within that distance; among fewer, it is the moving ones that are odd
_FASTER = 3.0  # times _RESTING, for their mean displacement; around a vortex's eye or a stagnation point it cancels


def is_debris(points: np.ndarray, displacements: np.ndarray) -> np.ndarray:
    """(n,) bool: which of (n, 3) points rest, although particles all around them move past together. In voxels."""
    debris = np.linalg.norm(displacements, axis=1) < _RESTING
    moving = ~debris
    if not debris.any() or np.count_nonzero(moving) < _NEIGHBOURS:
        return np.zeros(len(points), bool)
    resting = points[debris]
    distances, rows = nearest_rows(points[moving], resting, _NEIGHBOURS)
    offsets = np.linalg.norm(points[moving][rows].mean(axis=1) - resting, axis=1)
    passing = displacements[moving][rows]
    speeds = np.linalg.norm(passing.mean(axis=1), axis=1)
    spreads = np.sqrt(passing.var(axis=1).sum(axis=1))
    passed = (offsets < _SURROUNDED * distances.mean(axis=1)) & (speeds > np.maximum(_FASTER * _RESTING, 2 * spreads))
    alike = spatial.KDTree(resting).query_ball_point(resting[passed], distances[passed, -1], return_length=True)
    passed[passed] = _FEWEST_MOVING * (_NEIGHBOURS + alike) < _NEIGHBOURS
    debris[debris] = passed
    return debris
