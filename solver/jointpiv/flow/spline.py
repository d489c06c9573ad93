"""A vector field as cubic B-splines on a regular grid: its values at points, and the adjoint.

u(x, y, z) = sum over nodes of  coefficient(i, j, k) B(x - x_i) B(y - y_j) B(z - z_k)
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.compute.jit import clamp, inline, kernel, span
from jointpiv.compute.simd import four, load_four, store, total
from jointpiv.compute.threads import in_pieces, thread_count, thread_map

_PER_SLAB = 4096  # points; each slab of x has one thread and looks at all points, so there are no more than are needed


class Spline(NamedTuple):
    """coefficients (3, nx, ny, nz) float32; node (i, j, k) lies at `origin + (i, j, k) / density`."""

    coefficients: np.ndarray
    origin: np.ndarray
    density: np.ndarray


@inline
def _stencil(spline: Spline, axis: int, position: float) -> tuple[int, tuple[float, float, float, float]]:
    """The first of the four nodes that reach a position, and their weights. Far positions are clamped."""
    last = spline.coefficients.shape[axis + 1] - 4
    place = clamp((np.float32(position) - spline.origin[axis]) * spline.density[axis], np.float32(1), np.float32(last))
    node = int(place)
    t = place - np.float32(node)
    s = np.float32(1) - t
    sixth = np.float32(1 / 6)
    half = np.float32(0.5)
    inner = np.float32(2 / 3)
    return node - 1, (
        s * s * s * sixth,
        inner - t * t + half * t * t * t,
        inner - s * s + half * s * s * s,
        t * t * t * sixth,
    )


@inline
def value_at(spline: Spline, x: float, y: float, z: float) -> tuple[float, float, float]:
    """The three components at one point, inside a kernel."""
    _, nx, ny, nz = spline.coefficients.shape
    i, along_x = _stencil(spline, 0, x)
    j, along_y = _stencil(spline, 1, y)
    k, along_z = _stencil(spline, 2, z)
    zero = np.float32(0)
    u = four((zero, zero, zero, zero))
    v = u
    w = u
    for a in range(4):
        for b in range(4):
            at = ((i + a) * ny + j + b) * nz + k
            weight = along_x[a] * along_y[b]
            u += weight * load_four(spline.coefficients, at)
            v += weight * load_four(spline.coefficients, at + nx * ny * nz)
            w += weight * load_four(spline.coefficients, at + 2 * nx * ny * nz)
    weights = four(along_z)
    return total(u * weights), total(v * weights), total(w * weights)


def evaluate(spline: Spline, points: np.ndarray) -> np.ndarray:
    """The (n, 3) values at (n, 3) points."""
    out = np.empty((len(points), 3), np.float32)
    in_pieces(_evaluate, len(points), spline, np.ascontiguousarray(points, np.float32), out, grain=4096)
    return out


def spread(spline: Spline, points: np.ndarray, values: np.ndarray) -> None:
    """The adjoint of `evaluate`: (n, 3) float32 values at (n, 3) points, written over the coefficients."""
    nodes = spline.coefficients.shape[1]
    slabs = min(3 * thread_count() - 2, 1 + len(points) // _PER_SLAB, nodes)  # a node's sum is the same for any number
    thread_map(lambda n: _spread(nodes * n // slabs, nodes * (n + 1) // slabs, spline, points, values), range(slabs))


def sampling_matrix(spline: Spline, axis: int, positions: np.ndarray, derivative: int = 0) -> np.ndarray:
    """(positions, nodes): the basis along one axis, or its first or second derivative, at the given coordinates."""
    place = (positions - spline.origin[axis]) * spline.density[axis]
    offset = place[:, None] - np.arange(spline.coefficients.shape[axis + 1])
    outer = np.maximum(2 - np.abs(offset), 0)
    inner = np.maximum(1 - np.abs(offset), 0)
    if derivative == 1:
        return np.sign(offset) * (2 * inner**2 - outer**2 / 2) * spline.density[axis]
    if derivative == 2:
        return (outer - 4 * inner) * spline.density[axis] ** 2
    return (outer**3 - 4 * inner**3) / 6


@kernel
def _evaluate(start: int, stop: int, spline: Spline, points: np.ndarray, out: np.ndarray) -> None:
    for n in span(start, stop):
        out[n, 0], out[n, 1], out[n, 2] = value_at(spline, points[n, 0], points[n, 1], points[n, 2])


@kernel
def _spread(start: int, stop: int, spline: Spline, points: np.ndarray, values: np.ndarray) -> None:
    grid = spline.coefficients
    _, nx, ny, nz = grid.shape
    flat = grid.reshape(-1)
    for c in range(3):
        for at in range(np.uint64((c * nx + start) * ny * nz), np.uint64((c * nx + stop) * ny * nz)):
            flat[at] = 0
    for n in span(0, len(points)):
        i, along_x = _stencil(spline, 0, points[n, 0])
        if i + 4 <= start or i >= stop:
            continue
        j, along_y = _stencil(spline, 1, points[n, 1])
        k, along_z = _stencil(spline, 2, points[n, 2])
        for a in range(4):
            for c in range(3 if start <= i + a < stop else 0):
                row = four(along_z) * (along_x[a] * values[n, c])
                for b in range(4):
                    at = ((c * nx + i + a) * ny + j + b) * nz + k
                    store(grid, at, load_four(grid, at) + row * along_y[b])
