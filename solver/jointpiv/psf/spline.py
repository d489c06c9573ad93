"""A point spread function of any shape, which is learnt from the particles and varies over the volume.

    h(dx, dy) = gain(p) * H(dx, dy; p) / |H(p)|,     H = sum over k of b_k(p) T_k(dx, dy)

Each camera has its own splines T_k. The b_k are monomials of the particle's position p, and the log gain of each view
is a quadratic of it. As the norm is fixed, equally intense particles are equally significant, in focus or not.
H is tabulated at the nodes of a lattice, and a particle image's parameters are its gain and its nearest node.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jointpiv.cameras.polynomial import QUADRATIC, monomials
from jointpiv.compute.simd import aligned_zeros
from jointpiv.compute.statistics import DAMPING, smooth_trend
from jointpiv.compute.threads import thread_map
from jointpiv.psf.base import LARGEST_CHANGE, CalibrationSample, PointSpreadFunction
from jointpiv.psf.filters import narrowing_taps
from jointpiv.psf.shapes import orthonormal, shape_norms
from jointpiv.psf.spline_kernels import correlate_splines, height_limits, subtract_splines, tables_of
from jointpiv.psf.stacking import improved_shapes
from jointpiv.volume import Volume

_DEPTH_POWERS = (3, 4)  # beyond the quadratic: with growing defocus a spot first widens, and then becomes a ring
_NODE_CHANGE = 0.02  # of |H| from node to node; the nearest node is then off by 0.6 %, below any shot noise
_MOST_NODES = 1000  # per camera: 5 MB of tables
_WIDEST = 3.0  # sigma in pixels, of a Gaussian that has faded to 0.4 % at the last knot


class _Lattice(NamedTuple):
    """Each camera's (3,) `sizes` in nodes, its first node, and all nodes' `tables`, `limits` and `norms`."""

    sizes: list[np.ndarray]
    starts: np.ndarray
    tables: np.ndarray
    limits: np.ndarray
    norms: np.ndarray


@dataclass(frozen=True)
class SplinePsf(PointSpreadFunction):
    """Outside `volume`, it stays as it is at the faces.

    exponents     (k, 3) of the monomials b_k, with the constant first
    shapes         (cameras, k, KNOTS, KNOTS) the T_k; the norm of T_0 is the fixed one
    log_gains     (10, views)
    view_cameras  (views,) the camera of each view
    """

    volume: Volume
    exponents: np.ndarray
    shapes: np.ndarray
    log_gains: np.ndarray
    view_cameras: np.ndarray
    reach = 9

    @classmethod
    def uniform(cls, volume: Volume, shapes: np.ndarray, exposures: int, depth_axis: int) -> SplinePsf:
        """The PSF with a gain of 1 and the (cameras, KNOTS, KNOTS) `shapes` everywhere.

        `depth_axis` is the one that the cameras look along most nearly.
        """
        exponents = np.r_[QUADRATIC, np.outer(_DEPTH_POWERS, np.arange(3) == depth_axis)]
        terms = np.zeros((len(shapes), len(exponents), *shapes.shape[1:]))
        terms[:, 0] = shapes
        view_cameras = np.tile(np.arange(len(shapes)), exposures)
        return cls(volume, exponents, terms, np.zeros((len(QUADRATIC), len(view_cameras))), view_cameras)

    @cached_property
    def sigmas(self) -> np.ndarray:  # type: ignore[override]
        return shape_norms(self.shapes[:, 0])[self.view_cameras, 1:] ** -0.5

    @property
    def most_widening(self) -> float:
        return _WIDEST / self.sigmas.max()

    def parameters(self, positions: np.ndarray, view_gains: np.ndarray) -> np.ndarray:
        local = self._local(positions[:, 0]).astype(np.float32)
        out = np.empty((len(self.view_cameras), len(positions), 2), np.float32)
        out[..., 0] = (np.exp(monomials(local, QUADRATIC) @ self.log_gains) * view_gains).T
        lattice = self._lattice
        for camera, size in enumerate(lattice.sizes):
            cells = np.minimum(((local + 1) * (size / 2).astype(np.float32)).astype(int), size - 1)
            nodes = np.ravel_multi_index(tuple(cells.T), tuple(size), mode="clip")
            out[self.view_cameras == camera, :, 1] = lattice.starts[camera] + nodes
        return out

    def norms(self, parameters: np.ndarray) -> np.ndarray:
        norms = self._lattice.norms.take(parameters[..., 1].astype(int), axis=0)
        norms[..., 0] *= parameters[..., 0] ** 2
        return norms

    def subtract(self, image: np.ndarray, centres: np.ndarray, parameters: np.ndarray, intensities: np.ndarray) -> None:
        subtract_splines(image, self._lattice.tables, self._lattice.limits, centres, parameters, intensities)

    def correlate(
        self, image: np.ndarray, centres: np.ndarray, parameters: np.ndarray, intensities: np.ndarray, out: np.ndarray
    ) -> None:
        correlate_splines(image, self._lattice.tables, self._lattice.limits, centres, parameters, intensities, out)

    def refined(self, sample: CalibrationSample, keep_widths: bool) -> SplinePsf:
        """The shapes take on what the stacked residuals show, and the gains take a damped Gauss-Newton step."""
        log_gains = self.log_gains + DAMPING * self._gain_changes(sample)
        if keep_widths:
            return replace(self, log_gains=log_gains)
        terms = self.terms(sample.positions)

        def improved(camera: int) -> np.ndarray:
            return improved_shapes(self.shapes[camera], terms, sample, np.flatnonzero(self.view_cameras == camera))

        return replace(self, shapes=np.stack(thread_map(improved, range(len(self.shapes)))), log_gains=log_gains)

    def widened(self, factor: float) -> SplinePsf:
        shapes = self.shapes.copy()
        for camera, sigmas in zip(self.view_cameras, self.sigmas, strict=True):
            if factor < 1:
                across, down = (np.kron(narrowing_taps(sigma, factor), [1, 0])[:-1] for sigma in sigmas)  # in knots
                shapes[camera] = ndimage.correlate(self.shapes[camera], np.outer(down, across)[None], mode="constant")
                continue
            blurs = 2 * sigmas[::-1] * np.sqrt((factor**2 - 1) / 2)  # as the images are blurred, in knots
            shapes[camera] = factor**2 * ndimage.gaussian_filter(self.shapes[camera], (0, *blurs), mode="constant")
        return replace(self, shapes=shapes)

    def of_views(self, views: slice) -> SplinePsf:
        return replace(self, log_gains=self.log_gains[:, views], view_cameras=self.view_cameras[views])

    def terms(self, points: np.ndarray) -> np.ndarray:
        """(n, k) the b_k at (n, 3) points in voxels."""
        return monomials(self._local(points), self.exponents)

    def _local(self, points: np.ndarray) -> np.ndarray:
        return np.clip((points - self.volume.centre) / (self.volume.size / 2), -1, 1)

    def _gain_changes(self, sample: CalibrationSample) -> np.ndarray:
        """(10, views) the smooth trend of <residual, h> / (c |h|^2), and of the particles' own gains."""
        terms = monomials(self._local(sample.positions), QUADRATIC)
        own_light = self.norms(sample.parameters)[..., 0] * sample.intensities

        def change(view: int) -> np.ndarray:
            drawn = (sample.centres[view], sample.parameters[view], sample.intensities)
            products = np.empty((2, len(terms), 3), np.float32)
            self.correlate(sample.images[view], *drawn, products[0])
            self.correlate(sample.residual[view], *drawn, products[1])
            overlap = max(products[0, :, 0].sum() / own_light[view].sum(), 1)  # a gain scales the neighbours too
            errors = products[1, :, 0] / (overlap * own_light[view]) + np.log(sample.view_gains[:, view].copy())
            errors = np.clip(errors, -LARGEST_CHANGE, LARGEST_CHANGE)
            return smooth_trend(terms, errors[:, None], sample.weights[view], bool(self.log_gains[1:].any()))[:, 0]

        changes = np.stack(thread_map(change, range(len(own_light))), axis=1)
        return changes - changes.mean(axis=1, keepdims=True)  # a gain common to all views is an intensity

    @cached_property
    def _lattice(self) -> _Lattice:
        sizes = [self._nodes_needed(shapes) for shapes in self.shapes]
        starts = np.cumsum([0, *map(np.prod, sizes)])
        basis = [tables_of(shapes) for shapes in self.shapes]
        tables = aligned_zeros((starts[-1], *basis[0].shape[1:]))
        norms = np.empty((starts[-1], 3), np.float32)

        def tabulate(camera: int) -> None:
            size = sizes[camera]
            nodes = slice(starts[camera], starts[camera + 1])
            terms = monomials((np.indices(tuple(size)).reshape(3, -1).T + 0.5) * 2 / size - 1, self.exponents)
            at_nodes = shape_norms(self.shapes[camera], terms)
            fixed = shape_norms(self.shapes[camera, :1])[0, 0]
            scaled = (terms * np.sqrt(fixed / at_nodes[:, :1])).astype(np.float32)
            np.matmul(scaled, basis[camera].reshape(len(self.exponents), -1), out=tables[nodes].reshape(len(terms), -1))
            norms[nodes] = at_nodes
            norms[nodes, 0] = fixed

        thread_map(tabulate, range(len(sizes)))
        return _Lattice(sizes, starts, tables, height_limits(tables), norms)

    def _nodes_needed(self, shapes: np.ndarray) -> np.ndarray:
        """(3,) nodes along each axis, in proportion to how far one camera's H changes along it."""
        flat = orthonormal(shapes).reshape(len(shapes), -1)
        products = flat @ flat.T / (flat[0] @ flat[0])
        side = 5  # points per axis, which determine a quartic
        local = np.indices((side,) * 3).reshape(3, -1).T * 2 / (side - 1) - 1
        terms = monomials(local, self.exponents).reshape(side, side, side, -1)
        steps = [np.diff(terms, axis=axis).reshape(-1, len(shapes)) for axis in range(3)]
        changes = (side - 1) * np.sqrt([np.abs(np.sum(step @ products * step, axis=1)).mean() for step in steps])
        per_node = _NODE_CHANGE
        while np.prod(size := 1 + changes // per_node) > _MOST_NODES:
            per_node *= 1.1
        return size.astype(int)
