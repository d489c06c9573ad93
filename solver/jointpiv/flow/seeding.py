"""How densely particles fill a box."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jointpiv.compute.filters import resampled
from jointpiv.compute.neighbours import nearest_rows
from jointpiv.volume import Volume
from jointpiv.walls.cells import cell_means

OUTERMOST = 0.02  # share of the points, beyond each face, that may be strays
_WIDE_GAP = 0.25  # of the others' extent; among the 50 or more that this takes, chance leaves next to none so wide

_EMPTY_CELL = 2.0  # spacings wide: such a cell holds 8 particles, and is empty by chance once in 3,000 times
_REFINEMENTS = 4  # of those cells; each can halve their side
_MOST_CELLS = 100_000  # along an axis, so that their number is an integer of 64 bits
_NONE_NEAR = 0.01  # particles per cell; one among 27 cells gives 0.037, so anything less is round-off

# A ball is empty if it holds fewer particles than the first number, where the usual seeding has the second. So a lone
# ghost does not fill it, and seeding that is five times thinner than usual seldom leaves one.
_NEXT_TO_NONE = 3
_USUALLY_HELD = 50.0
_MOST_NODES = 2_000_000  # of the lattice on which voids are sought, which takes some seconds
REACH = 0.7  # spacings from the last particles, over which the flow is still shown


def mean_spacing(count: float, box: Volume) -> float:
    """(volume / count)^(1/3): the distance between `count` particles that fill a box, in its units."""
    return float(np.prod(box.size) / max(count, 1)) ** (1 / 3)


def bulk_bounds(points: np.ndarray) -> np.ndarray:
    """(2, 3) the corners of the box around (n, 3) points, without the few that a wide gap parts from the rest."""
    bounds = np.empty((2, 3))
    outer = int(OUTERMOST * len(points))
    for axis, values in enumerate(np.sort(points, axis=0).T):
        gaps = np.flatnonzero(np.diff(values) > _WIDE_GAP * (values[-1 - outer] - values[outer]))
        bounds[0, axis] = values[gaps[gaps < outer].max(initial=-1) + 1]
        bounds[1, axis] = values[gaps[gaps >= len(values) - 1 - outer].min(initial=len(values) - 1)]
    return bounds


def occupied_spacing(points: np.ndarray, box: Volume) -> float:
    """Return the mean spacing of one or more (n, 3) points, leaving out the cells of the box that have none.

    The cells shrink to suit that spacing, so it also holds for points that fill a small part of the box.
    """
    spacing = mean_spacing(len(points), box)
    for _ in range(_REFINEMENTS):
        shape = np.clip(np.round(box.size / (_EMPTY_CELL * spacing)), 1, _MOST_CELLS).astype(int)
        filled = np.prod(box.size / shape) * len(np.unique(cells_of(points, box, shape)))
        spacing = float(filled / len(points)) ** (1 / 3)
    return spacing


def cells_of(points: np.ndarray, box: Volume, shape: np.ndarray) -> np.ndarray:
    """Return the (n,) flat index of the cell nearest to each of (n, 3) points, in a box of (3,) `shape` cells."""
    return np.ravel_multi_index(((points - box.min) * (shape / box.size)).astype(int).T, shape, mode="clip")


def relative_density(points: np.ndarray, box: Volume, shape: tuple[int, ...]) -> np.ndarray:
    """On `shape` nodes over the box: the (n, 3) points within about 1.5 spacings, over their median number."""
    points = points[box.contains(points)]
    cells = np.maximum(np.round(box.size / mean_spacing(len(points), box)), 1).astype(int)
    counts = np.bincount(cells_of(points, box, cells), minlength=cells.prod()).reshape(cells)
    near = np.maximum(ndimage.uniform_filter(counts.astype(np.float32), 3, mode="reflect"), 0)
    near[near < _NONE_NEAR] = 0
    near /= np.median(near[near > 0]) if near.any() else 1
    for axis, count in enumerate(shape):
        near = near.take(np.minimum(np.arange(count) * near.shape[axis] // (count - 1), near.shape[axis] - 1), axis)
    return near


class Voids(NamedTuple):
    """Balls that hold next to no particles, at (m, 3) `centres` with (m,) `radii`, amid seeding of this `spacing`."""

    centres: np.ndarray
    radii: np.ndarray
    spacing: float
    box: Volume

    @classmethod
    def among(cls, points: np.ndarray, box: Volume) -> Voids:
        """Find the voids between the (n, 3) points in a box."""
        points = points[box.contains(points)]
        if len(points) < _NEXT_TO_NONE:
            return cls(np.empty((0, 3)), np.empty(0), 1.0, box)
        spacing = occupied_spacing(points, box)
        nodes = box.nodes(lattice_shape(box, spacing))
        radii = nearest_rows(points, nodes, _NEXT_TO_NONE)[0][:, -1:]
        sides = np.minimum(nodes + radii, box.max) - np.maximum(nodes - radii, box.min)
        empty = np.pi / 6 * sides.prod(axis=1) > _USUALLY_HELD * spacing**3
        return cls(nodes[empty], radii[empty, 0], spacing, box)

    def depths(self, shape: tuple[int, ...]) -> np.ndarray:
        """float32 on `shape` nodes over the box: how many spacings each lies inside a void. There must be one."""
        coarse = lattice_shape(self.box, self.spacing)
        distances, balls = nearest_rows(self.centres, self.box.nodes(coarse), 1)
        depths = (self.radii[balls] - distances).reshape(coarse) / self.spacing
        return resampled(depths.astype(np.float32), shape)

    def cells(self, shape: tuple[int, ...]) -> np.ndarray | None:
        """Bool, for the cells between `shape` nodes over the box: those that lie well inside a void, or None."""
        inside = cell_means(self.depths(shape)) > REACH if len(self.radii) else None
        return inside if inside is not None and inside.any() else None


def lattice_shape(box: Volume, spacing: float) -> tuple[int, ...]:
    """The nodes along each axis of a lattice with about this spacing, or with a wider one if they would be too many."""
    spacing = max(spacing, mean_spacing(_MOST_NODES, box))
    return tuple(np.ceil(box.size / spacing).astype(int) + 1)
