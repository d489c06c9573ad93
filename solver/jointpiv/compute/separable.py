"""Matrices applied along the axes of float32 arrays. ParaView's numpy may have only the slow reference BLAS."""

from __future__ import annotations

import numpy as np

from jointpiv.compute.jit import inline, kernel
from jointpiv.compute.simd import LANES, filled, load, store
from jointpiv.compute.threads import in_pieces

SHORTEST = LANES  # of any axis, as the kernel works on blocks of 8 by 8
_COLUMNS = 256  # at a time, so that they stay in the cache while all rows pass


def along_axes(fields: np.ndarray, matrices: tuple[np.ndarray, ...]) -> np.ndarray:
    """(c, i, j, k) fields -> (c, l, m, n), by an (i, l), a (j, m) and a (k, n) matrix. It runs on one thread."""
    shape = tuple(matrix.shape[1] for matrix in matrices)
    assert fields.shape[1:] == tuple(map(len, matrices))
    assert min(*shape, *fields.shape[1:]) >= SHORTEST
    out = np.empty((len(fields), *shape), np.float32)
    _along_axes(fields, *matrices, out)
    return out


def along_first_axis(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """(i, ...) values -> (l, ...), by an (i, l) matrix."""
    rows = matrix.shape[1]
    assert len(values) == len(matrix)
    assert values[0].size >= SHORTEST
    padded = np.zeros((len(matrix), max(rows, SHORTEST)), np.float32)
    padded[:, :rows] = matrix
    out = np.empty((padded.shape[1], *values.shape[1:]), np.float32)
    in_pieces(_along_first_axis, values[0].size, padded, values.reshape(len(values), -1), out)
    return out[:rows]


@inline
def _product(
    left: np.ndarray, right: np.ndarray, out: np.ndarray, inner: int, rows: int, first: int, last: int
) -> None:
    """out[:, first:last] <- left^T right, for flat arrays of shape (inner, rows), (inner, columns), (rows, columns).

    A last block that does not fit overlaps the one before it.
    """
    columns = right.size // inner
    for row in range(0, rows, LANES):
        n = min(row, rows - LANES)
        for column in range(first, last, LANES):
            m = min(column, last - LANES)
            s0 = filled(0)
            s1 = filled(0)
            s2 = filled(0)
            s3 = filled(0)
            s4 = filled(0)
            s5 = filled(0)
            s6 = filled(0)
            s7 = filled(0)
            for k in range(inner):
                line = load(right, k * columns + m)
                at = np.uint64(k * rows + n)
                s0 += line * left[at]
                s1 += line * left[at + np.uint64(1)]
                s2 += line * left[at + np.uint64(2)]
                s3 += line * left[at + np.uint64(3)]
                s4 += line * left[at + np.uint64(4)]
                s5 += line * left[at + np.uint64(5)]
                s6 += line * left[at + np.uint64(6)]
                s7 += line * left[at + np.uint64(7)]
            place = n * columns + m
            store(out, place, s0)
            store(out, place + columns, s1)
            store(out, place + 2 * columns, s2)
            store(out, place + 3 * columns, s3)
            store(out, place + 4 * columns, s4)
            store(out, place + 5 * columns, s5)
            store(out, place + 6 * columns, s6)
            store(out, place + 7 * columns, s7)


@kernel
def _along_axes(fields: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray, out: np.ndarray) -> None:
    """Each product sums over the first axis and puts the new one last, so three restore the order."""
    _, i, j, k = fields.shape
    _, a, b, c = out.shape
    once = np.empty(j * k * a, np.float32)
    twice = np.empty(k * a * b, np.float32)
    for n in range(len(fields)):
        _product(fields[n].reshape(-1), x, once, i, j * k, 0, a)
        _product(once, y, twice, j, k * a, 0, b)
        _product(twice, z, out[n], k, a * b, 0, c)


@kernel
def _along_first_axis(start: int, stop: int, matrix: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    inner, rows = matrix.shape
    flat = matrix.reshape(-1)
    for first in range(start, stop, _COLUMNS):
        _product(flat, values, out, inner, rows, min(first, stop - LANES), min(first + _COLUMNS, stop))
