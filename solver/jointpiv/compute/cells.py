"""Points sorted into cubic cells, for neighbour searches inside kernels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.compute.jit import clamp, inline, kernel

_MOST_CELLS = 1000  # per axis; the last cell takes what lies beyond


class Cells(NamedTuple):
    """Cell (i, j, k), numbered in C order, holds the points `order[first[cell]:first[cell + 1]]`."""

    order: np.ndarray
    first: np.ndarray
    origin: np.ndarray
    shape: np.ndarray
    side: float


def sort_into_cells(points: np.ndarray, side: float) -> Cells:
    """`points` is (n, 3 or more), with x, y and z in its first columns."""
    order, first, origin, shape = _counting_sort(np.ascontiguousarray(points), float(side))
    return Cells(order, first, origin, shape, float(side))


@inline
def cell_span(cells: Cells, axis: int, centre: float, radius: float) -> tuple[int, int]:
    """The half-open range of cells along one axis that a ball touches."""
    low = clamp((centre - radius - cells.origin[axis]) / cells.side, 0, cells.shape[axis] - 1)
    high = clamp((centre + radius - cells.origin[axis]) / cells.side + 1, 0, cells.shape[axis])
    return int(low), int(high)


@inline
def column_span(cells: Cells, i: int, j: int, depths: tuple[int, int]) -> tuple[int, int]:
    """The range in `cells.order` of the points in cells (i, j, depths[0]:depths[1])."""
    column = (i * cells.shape[1] + j) * cells.shape[2]
    return cells.first[column + depths[0]], cells.first[column + depths[1]]


@kernel
def _counting_sort(points: np.ndarray, side: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    count = len(points)
    origin = np.zeros(3)
    shape = np.ones(3, np.int64)
    for axis in range(3 if count else 0):
        low = points[0, axis]
        high = low
        for n in range(count):
            low = min(low, points[n, axis])
            high = max(high, points[n, axis])
        origin[axis] = low
        shape[axis] = int(clamp((high - low) / side, 0, _MOST_CELLS)) + 1
    first = np.zeros(shape[0] * shape[1] * shape[2] + 2, np.int64)
    home = np.zeros(count, np.int64)
    order = np.zeros(count, np.int64)
    for n in range(count):
        for axis in range(3):
            home[n] = home[n] * shape[axis] + int(clamp((points[n, axis] - origin[axis]) / side, 0, shape[axis] - 1))
        first[home[n] + 2] += 1
    for cell in range(2, len(first)):
        first[cell] += first[cell - 1]
    for n in range(count):
        order[first[home[n] + 1]] = n
        first[home[n] + 1] += 1
    return order, first, origin, shape
