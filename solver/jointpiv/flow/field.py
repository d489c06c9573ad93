"""The flow u: the displacement between the exposures, as a cubic B-spline on a padded periodic box.

It takes the place of the paper's trilinear grid (its equations 1 and 2). A spline's derivatives are smooth, and on
a periodic box the prior and the divergence are diagonal in Fourier space.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft, ndimage

from jointpiv.compute.threads import thread_map
from jointpiv.flow import spline
from jointpiv.flow.fourier import from_modes, to_modes
from jointpiv.volume import Volume

USUAL_REACH = 32  # voxels: the longest usual displacement, well above the 5 to 20 that recordings are timed for

_PADDING = 5  # coarsest cells; the spline needs one before the domain and four after it
_MARGINS = (3, 5)  # nodes before and after a box; the spline needs one and three, and its ends ring over two more
_FEWEST_NODES = 8  # per axis: twice the spline's support


class Flow:
    """A field over `box`, with (3, nx, ny, nz) float32 spline coefficients. Treated as immutable.

    The box covers the domain at any grid spacing up to `coarsest`. `spacing` is (3,), and all lengths are in voxels.
    """

    def __init__(self, box: Volume, coefficients: np.ndarray, coarsest: float) -> None:
        self.box = box
        self.coarsest = coarsest
        self.shape = coefficients.shape[1:]
        self.spacing = box.size / self.shape
        self.spline = spline.Spline(coefficients, box.min.astype(np.float32), (1 / self.spacing).astype(np.float32))

    @classmethod
    def at_rest(cls, domain: Volume, coarsest: float, padding: float | np.ndarray) -> Flow:
        """No motion, on a box that covers `domain` at any grid spacing up to `coarsest`.

        The box is periodic, so opposite faces can only differ across its padding: at least this share of the domain.
        """
        box = Volume(
            domain.min - coarsest, domain.max - coarsest + np.maximum(_PADDING * coarsest, padding * domain.size)
        )
        return cls(box, np.zeros((3, *_grid_shape(box, coarsest)), np.float32), coarsest)

    @classmethod
    def through(cls, function: Callable[[np.ndarray], np.ndarray], box: Volume, spacing: np.ndarray) -> Flow:
        """The spline through a function of (n, 3) points, on nodes (3,) `spacing` apart. It is not periodic."""
        before, after = _MARGINS
        shape = np.ceil(box.size / spacing - 1e-6).astype(int) + before + after
        low = box.min - before * spacing
        values = function(Volume(low, low + (shape - 1) * spacing).nodes(shape)).T.reshape(3, *shape)
        coefficients = thread_map(lambda component: ndimage.spline_filter(component, output=np.float32), values)
        return cls(Volume(low, low + shape * spacing), np.stack(coefficients), float(spacing.max()))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The (n, 3) float32 displacements at (n, 3) points."""
        return spline.evaluate(self.spline, points)

    def longest(self, box: Volume) -> float:
        """The largest displacement in a box, in voxels, on a lattice of 24^3 points."""
        return float(np.linalg.norm(self(box.lattice(24)), axis=1).max())

    def with_coefficients(self, coefficients: np.ndarray) -> Flow:
        """Another field on the same box. The coefficients may have any shape."""
        return Flow(self.box, coefficients, self.coarsest)

    def coarse_rest(self) -> Flow:
        """No motion, on this box's coarsest grid."""
        return self.with_coefficients(np.zeros((3, *_grid_shape(self.box, self.coarsest)), np.float32))

    def wavenumbers(self) -> list[np.ndarray]:
        """Radians per voxel along each axis of `to_modes`."""
        transforms = (fft.fftfreq, fft.fftfreq, fft.rfftfreq)
        return [2 * np.pi * along(n, h) for along, n, h in zip(transforms, self.shape, self.spacing, strict=True)]

    def transfer(self) -> np.ndarray:
        """The factor by which the spline damps each mode of its coefficients: sinc(k h / 2)^4 along each axis."""
        x, y, z = (np.sinc(k * h / (2 * np.pi)) ** 4 for k, h in zip(self.wavenumbers(), self.spacing, strict=True))
        return np.multiply.outer(np.outer(x, y).astype(np.float32), z.astype(np.float32))

    def regridded(self, spacing: float) -> Flow:
        """Return this field on a grid of about this spacing."""
        return self.reshaped(_grid_shape(self.box, min(spacing, self.coarsest)))

    def reshaped(self, shape: tuple[int, ...]) -> Flow:
        """Return this field on (nx, ny, nz) nodes, less the modes that those cannot hold."""
        if shape == self.shape:
            return self
        other = self.with_coefficients(np.zeros((3, *shape), np.float32))
        x, y, z = ((min(old, new) - 1) // 2 for old, new in zip(self.shape, shape, strict=True))
        shared: tuple[Any, ...] = (slice(None), *np.ix_(np.r_[-x : x + 1], np.r_[-y : y + 1]), slice(z + 1))
        modes = np.zeros((3, *shape[:2], shape[2] // 2 + 1), np.complex64)
        modes[shared] = (to_modes(self.spline.coefficients) * self.transfer())[shared]
        modes *= np.float32(np.sqrt(np.prod(shape) / np.prod(self.shape))) / other.transfer()
        return self.with_coefficients(from_modes(modes, shape[2]))

    def on_grid(self, volume: Volume, shape: tuple[int, ...]) -> np.ndarray:
        """(*shape, 3) node values whose trilinear interpolation is closest to the field.

        Interpolation blurs by h^2 / 12 of the Laplacian on average, so that much is taken off first.
        """
        along = []
        for axis, count in enumerate(shape):
            nodes, step = np.linspace(volume.min[axis], volume.max[axis], count, retstep=True)
            values, second_derivatives = (spline.sampling_matrix(self.spline, axis, nodes, order) for order in (0, 2))
            along.append((values - min(step, self.spacing[axis]) ** 2 / 12 * second_derivatives).astype(np.float32))

        def sample(component: np.ndarray) -> np.ndarray:
            return along[1] @ np.tensordot(along[0], component, 1) @ along[2].T

        return np.stack(thread_map(sample, self.spline.coefficients), axis=-1)

    def rotation_on_grid(self, volume: Volume, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The (*shape, 3) vorticity and the Q-criterion, -trace(G G) / 2, from the spline's exact gradient G."""
        (x, by_x), (y, by_y), (z, by_z) = (
            [spline.sampling_matrix(self.spline, axis, nodes, order).astype(np.float32) for order in (0, 1)]
            for axis, nodes in enumerate(map(np.linspace, volume.min, volume.max, shape))
        )
        vorticity = np.empty((*shape, 3), np.float32)
        q = np.empty(shape, np.float32)

        def plane(i: int) -> None:
            near = np.flatnonzero(x[i])
            flat, sloped = np.tensordot([x[i, near], by_x[i, near]], self.spline.coefficients[:, near], (1, 1))
            across = flat @ z.T
            ux, vx, wx = y @ (sloped @ z.T)
            uy, vy, wy = by_y @ across
            uz, vz, wz = y @ (flat @ by_z.T)
            vorticity[i, ..., 0] = wy - vz
            vorticity[i, ..., 1] = uz - wx
            vorticity[i, ..., 2] = vx - uy
            q[i] = -(ux * ux + vy * vy + wz * wz) / 2 - (uy * vx + uz * wx + vz * wy)

        thread_map(plane, range(shape[0]))
        return vorticity, q


def _grid_shape(box: Volume, spacing: float) -> tuple[int, ...]:
    return tuple(
        fft.next_fast_len(max(_FEWEST_NODES, int(np.ceil(size / spacing - 1e-6))), real=True) for size in box.size
    )
