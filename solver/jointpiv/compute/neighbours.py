"""Nearest neighbours among points in 3D."""

from __future__ import annotations

import numpy as np
from scipy import spatial

from jointpiv.compute.cells import Cells, cell_span, column_span, sort_into_cells
from jointpiv.compute.jit import kernel
from jointpiv.compute.threads import in_pieces, thread_count

_SAMPLE = 512  # points; their extent only sizes the cells, which changes the speed and no answer


def nearest(queries: np.ndarray, points: np.ndarray, radius: float, others: bool = False) -> np.ndarray:
    """For (m, 3) queries, the (m,) index of the nearest of (n, 3) points within `radius`, or -1.

    With `others`, the queries are the points themselves, and none finds itself.
    """
    queries = np.ascontiguousarray(queries, np.float32)
    points = np.ascontiguousarray(points, np.float32)
    out = np.full(len(queries), -1)
    if len(points):
        extent = np.ptp(points[:: 1 + len(points) // _SAMPLE], axis=0) + 1.0
        spacing = (np.prod(extent) / len(points)) ** (1 / 3)
        cells = sort_into_cells(points, max(radius, spacing))
        in_pieces(_nearest, len(queries), queries, points, cells, radius, others, out)
    return out


def nearest_rows(points: np.ndarray, queries: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """(m, k) distances and rows of the nearest of (n, 3) points to (m, 3) queries, with k = min(count, n)."""
    tree = spatial.KDTree(points, balanced_tree=False, compact_nodes=False)
    return tree.query(queries, range(1, min(count, len(points)) + 1), workers=thread_count())


def mutually_nearest(first: np.ndarray, second: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """(k,) indices into each of two point sets, of the pairs that are each other's nearest within `radius`."""
    forward = nearest(first, second, radius)
    backward = nearest(second, first, radius)
    linked = np.flatnonzero(forward >= 0)
    linked = linked[backward[forward[linked]] == linked]
    return linked, forward[linked]


@kernel
def _nearest(
    start: int, stop: int, queries: np.ndarray, points: np.ndarray, cells: Cells, radius: float, others: bool,
    out: np.ndarray,
) -> None:  # fmt: skip
    for n in range(start, stop):
        x = queries[n, 0]
        y = queries[n, 1]
        z = queries[n, 2]
        best = radius * radius
        across = cell_span(cells, 0, x, radius)
        along = cell_span(cells, 1, y, radius)
        depths = cell_span(cells, 2, z, radius)
        for i in range(across[0], across[1]):
            for j in range(along[0], along[1]):
                first, last = column_span(cells, i, j, depths)
                for slot in range(first, last):
                    m = cells.order[slot]
                    square = (points[m, 0] - x) ** 2 + (points[m, 1] - y) ** 2 + (points[m, 2] - z) ** 2
                    if square < best and not (others and m == n):
                        best = square
                        out[n] = m
