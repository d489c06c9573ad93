"""A vector field as Hartley modes on a periodic box:

    f(x, y, z) = sum over k of  f_k cas(kx x) cas(ky y) cas(kz z),    cas = cos + sin

They are real and separable, so sampling is one small matrix along each axis, and d/dx cas(k x) = k cas(-k x).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from jointpiv.compute.jit import kernel
from jointpiv.compute.separable import SHORTEST
from jointpiv.flow.field import Flow
from jointpiv.volume import Volume

Matrices = tuple[np.ndarray, ...]


class Modes:
    """The Fourier modes up to the wavenumber `highest` along each axis, for a box of (3,) `period`.

    A field's coefficients are (3, *shape) float32, with k from -highest to highest along each axis.
    """

    def __init__(self, period: np.ndarray, highest: float) -> None:
        self.period = period
        self.highest = highest
        reaches = np.maximum(highest * period / (2 * np.pi), SHORTEST // 2).astype(int)
        self.wavenumbers = [
            (2 * np.pi / length * np.arange(-reach, reach + 1)).astype(np.float32)
            for length, reach in zip(period, reaches, strict=True)
        ]
        self.shape = tuple(map(len, self.wavenumbers))

    @cached_property
    def squares(self) -> np.ndarray:
        """|k|^2 of each mode."""
        kx, ky, kz = self.wavenumbers
        return np.add.outer(np.add.outer(kx**2, ky**2), kz**2)

    @property
    def used(self) -> np.ndarray:
        """Bool: all but the mean, which has no curl, and those that only fill a thin box up to the shortest axis."""
        x, y, z = (np.abs(k) <= self.highest for k in self.wavenumbers)
        return (self.squares > 0) & np.logical_and.outer(np.outer(x, y), z)

    def curl(self, field: np.ndarray) -> np.ndarray:
        """The coefficients of a field's curl. It is its own adjoint."""
        out = np.empty_like(field)
        _curl(field, *self.wavenumbers, out)
        return out

    def derivative(self, field: np.ndarray, axis: int) -> np.ndarray:
        """The coefficients of a field's derivative along an axis."""
        return np.flip(field * self.wavenumbers[axis].reshape(-1, *[1] * (2 - axis)), axis + 1).copy()

    def at_nodes(self, like: Flow, shift: np.ndarray) -> Matrices:
        """For each axis, (modes, nodes): they give the values at the nodes of a grid, of the field moved by `shift`."""
        places = (like.box.min[a] - shift[a] + like.spacing[a] * np.arange(like.shape[a]) for a in range(3))
        phases = map(np.outer, self.wavenumbers, places)
        return tuple((np.cos(phase) + np.sin(phase)).astype(np.float32) for phase in phases)

    def as_spline(self, like: Flow, shift: np.ndarray) -> Matrices:
        """Return matrices that give the coefficients of the spline through the modes' values on a grid."""
        damping = (
            np.float32(2 / 3) + np.cos(k * np.float32(h)) / 3
            for k, h in zip(self.wavenumbers, like.spacing, strict=True)
        )
        return tuple(
            matrix / factors[:, None] for matrix, factors in zip(self.at_nodes(like, shift), damping, strict=True)
        )


def grid_over(box: Volume, spacing: float) -> Flow:
    """A field at rest whose nodes, `spacing` apart, reach from the box's first corner to its last, or just beyond."""
    shape = np.maximum(np.ceil(box.size / spacing).astype(int) + 1, SHORTEST)
    low = box.centre - (shape - 1) * spacing / 2
    return Flow(Volume(low, low + shape * spacing), np.zeros((3, *shape), np.float32), spacing)


def transposed(matrices: Matrices) -> Matrices:
    """Return the matrices of the adjoint transform."""
    return tuple(np.ascontiguousarray(matrix.T) for matrix in matrices)


@kernel
def _curl(field: np.ndarray, kx: np.ndarray, ky: np.ndarray, kz: np.ndarray, out: np.ndarray) -> None:
    _, nx, ny, nz = field.shape
    last = np.uint64(nz - 1)
    for i in range(nx):
        for j in range(ny):
            a = nx - 1 - i
            b = ny - 1 - j
            by_x = kx[a]
            by_y = ky[b]
            for k in range(np.uint64(nz)):
                out[0, i, j, k] = by_y * field[2, i, b, k] + kz[k] * field[1, i, j, last - k]
                out[1, i, j, k] = -kz[k] * field[0, i, j, last - k] - by_x * field[2, a, j, k]
                out[2, i, j, k] = by_x * field[1, a, j, k] - by_y * field[0, i, b, k]
