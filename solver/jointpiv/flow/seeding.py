"""How densely particles fill a box."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from jointpiv.compute.filters import resampled
from jointpiv.compute.neighbours import nearest_rows
from jointpiv.volume import Volume
from jointpiv.walls.cells import cell_means

_OUTER = 0.02  # share of the points, beyond each face, that may be strays
_WIDE_GAP = 0.25  # of the others' extent; among the 50 or more that this takes, chance leaves next to none so wide

_EMPTY_CELL = 2.0  # spacings wide: such a cell holds 8 particles, and is empty by chance once in 3,000 times
_NONE_NEAR = 0.01  # particles per cell; one among 27 cells gives 0.037, so anything less is round-off

# A ball is empty if it holds fewer particles than the first number, where the usual seeding has the second. So a lone
# ghost does not fill it, and seeding that is five times thinner than usual seldom leaves one.
_NEXT_TO_NONE = 3
_USUALLY_HELD = 50.0
_REACH = 0.7  # spacings from the last particles, over which the flow is still shown


def mean_spacing(count: float, box: Volume) -> float:
    """(volume / count)^(1/3): the distance between `count` particles that fill a box, in its units."""
    return float(np.prod(box.size) / max(count, 1)) ** (1 / 3)


def bulk_bounds(points: np.ndarray) -> np.ndarray:
    """(2, 3) the corners of the box around (n, 3) points, without the few that a wide gap parts from the rest."""
    bounds = np.empty((2, 3))
    outer = int(_OUTER * len(points))
    for axis, values in enumerate(np.sort(points, axis=0).T):
        gaps = np.flatnonzero(np.diff(values) > _WIDE_GAP * (values[-1 - outer] - values[outer]))
        bounds[0, axis] = values[gaps[gaps < outer].max(initial=-1) + 1]
        bounds[1, axis] = values[gaps[gaps >= len(values) - 1 - outer].min(initial=len(values) - 1)]
    return bounds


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


def unseeded_cells(points: np.ndarray, box: Volume, shape: tuple[int, ...]) -> np.ndarray | None:
    """Bool, for the cells between `shape` nodes over the box: those in a ball without (n, 3) points, or None."""
    points = points[box.contains(points)]
    if len(points) < _USUALLY_HELD:
        return None
    spacing = occupied_spacing(points, box)
    coarse = np.minimum(np.ceil(box.size / spacing).astype(int) + 1, shape)
    nodes = box.nodes(coarse)
    radii = nearest_rows(points, nodes, _NEXT_TO_NONE)[0][:, -1:]
    sides = np.minimum(nodes + radii, box.max) - np.maximum(nodes - radii, box.min)
    empty = np.flatnonzero(np.pi / 6 * sides.prod(axis=1) > _USUALLY_HELD * spacing**3)
    if not len(empty):
        return None
    distances, balls = nearest_rows(nodes[empty], nodes, 1)
    depths = (radii[empty[balls[:, 0]]] - distances).reshape(coarse)
    unseeded = cell_means(resampled(depths.astype(np.float32), shape)) > _REACH * spacing
    return unseeded if unseeded.any() else None


def _counts(points: np.ndarray, box: Volume, side: float) -> np.ndarray:
    """Points per cell, in cells of about `side` mean spacings."""
    shape = np.maximum(np.round(box.size / (side * mean_spacing(len(points), box))), 1).astype(int)
    index = np.clip(((points - box.min) * (shape / box.size)).astype(int), 0, shape - 1)
    return np.bincount(np.ravel_multi_index(index.T, shape), minlength=shape.prod()).reshape(shape)
