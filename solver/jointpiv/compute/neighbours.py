"""Nearest neighbours among points in 3D.

Particles lie about evenly, so cells find most neighbours several times faster than a tree, which takes the rest.
"""

from __future__ import annotations

import numpy as np
from scipy import spatial

from jointpiv.compute.cells import Cells, cell_span, column_span, sort_into_cells
from jointpiv.compute.jit import inline, kernel, signed, span
from jointpiv.compute.threads import in_pieces, thread_count

_SAMPLE = 512  # points; their extent only sizes the cells, which changes the speed and no answer
_WIDENING = 1.6  # of a ball that holds too few: it then has four times the volume, which makes up for an edge


def nearest(queries: np.ndarray, points: np.ndarray, radius: float, others: bool = False) -> np.ndarray:
    """For (m, 3) queries, the (m,) index of the nearest of (n, 3) points within `radius`, or -1.

    With `others`, the queries are the points themselves, and none finds itself.
    """
    if not len(points):
        return np.full(len(queries), -1)
    return _in_cells(points, queries, 1, radius, others)[1][:, 0]


def nearest_rows(points: np.ndarray, queries: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """(m, k) distances and rows of the nearest of (n, 3) points to (m, 3) queries, with k = min(count, n)."""
    count = min(count, len(points))
    squares, rows = _in_cells(points, queries, count, None, False)
    distances = np.sqrt(squares, out=squares)
    if len(far := np.flatnonzero(rows[:, -1] < 0)):
        tree = spatial.KDTree(points, balanced_tree=False, compact_nodes=False)
        distances[far], rows[far] = tree.query(queries[far], range(1, count + 1), workers=thread_count())
    return distances, rows


def mutually_nearest(first: np.ndarray, second: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """(k,) indices into each of two point sets, of the pairs that are each other's nearest within `radius`."""
    forward = nearest(first, second, radius)
    backward = nearest(second, first, radius)
    linked = np.flatnonzero(forward >= 0)
    linked = linked[backward[forward[linked]] == linked]
    return linked, forward[linked]


def _in_cells(
    points: np.ndarray, queries: np.ndarray, count: int, radius: float | None, others: bool
) -> tuple[np.ndarray, np.ndarray]:
    """(m, count) squared distances, and rows or -1. Without a `radius`, it gives up where the points are thin."""
    points = np.ascontiguousarray(points, float)
    queries = np.ascontiguousarray(queries, float)
    extent = np.ptp(points[:: 1 + len(points) // _SAMPLE], axis=0)
    extent = np.maximum(extent, max(extent.max() / len(points) ** 0.5, 1e-30))  # points on a wall have no volume
    spacing = float(np.prod(extent) / len(points)) ** (1 / 3)
    usual = spacing * ((count + 2 * count**0.5) / (4 / 3 * np.pi)) ** (1 / 3)  # two deviations more than are wanted
    radii = (usual, _WIDENING**2 * usual) if radius is None else (min(usual, float(radius)), float(radius))
    cells = sort_into_cells(points, max(spacing, radii[0] / 2))
    squares = np.empty((len(queries), count))
    rows = np.empty((len(queries), count), np.int64)
    given = (queries, points.take(cells.order, 0), cells, *radii, others)
    in_pieces(_nearest, len(queries), *given, squares, rows, grain=max(8192 // count, 256))
    return squares, rows


@inline
def _list_within(
    queries: np.ndarray, n: int, points: np.ndarray, cells: Cells, radius: float, slots: np.ndarray, squares: np.ndarray
) -> int:
    """The slots and squared distances of the points within `radius` of query n, and their number."""
    x = queries[n, 0]
    y = queries[n, 1]
    z = queries[n, 2]
    listed = np.uint64(0)
    across = cell_span(cells, 0, x, radius)
    along = cell_span(cells, 1, y, radius)
    depths = cell_span(cells, 2, z, radius)
    for i in range(across[0], across[1]):
        for j in range(along[0], along[1]):
            first, last = column_span(cells, i, j, depths)
            for slot in span(first, last):  # without a branch to mispredict
                square = (points[slot, 0] - x) ** 2 + (points[slot, 1] - y) ** 2 + (points[slot, 2] - z) ** 2
                slots[listed] = slot
                squares[listed] = square
                listed += np.uint64(square < radius * radius)
    return signed(listed)


@kernel
def _nearest(
    start: int, stop: int, queries: np.ndarray, points: np.ndarray, cells: Cells, first_radius: float,
    last_radius: float, others: bool, squares: np.ndarray, rows: np.ndarray,
) -> None:  # fmt: skip
    """`points` are in the order of the cells."""
    count = rows.shape[1]
    slots = np.empty(len(points) + 1, np.int64)
    apart = np.empty(len(points) + 1)
    for n in span(start, stop):
        radius = first_radius
        listed = _list_within(queries, n, points, cells, radius, slots, apart)
        while listed < count + others and radius < last_radius:
            radius = min(_WIDENING * radius, last_radius)
            listed = _list_within(queries, n, points, cells, radius, slots, apart)
        for k in span(0, count):
            squares[n, k] = np.inf
            rows[n, k] = -1
        for m in span(0, listed):
            row = cells.order[slots[m]]
            k = min(signed(m), count - 1)
            if apart[m] < squares[n, k] and not (others and row == n):
                while k > 0 and apart[m] < squares[n, k - 1]:
                    squares[n, k] = squares[n, k - 1]
                    rows[n, k] = rows[n, k - 1]
                    k -= 1
                squares[n, k] = apart[m]
                rows[n, k] = row
