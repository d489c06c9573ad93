"""The flow and its prior while they are being estimated from particles, and their way out to a grid."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from jointpiv.flow.field import Flow
from jointpiv.flow.fit import fit_flow, fresh_flow
from jointpiv.flow.hyperparameters import Smoothness, assumed_smoothness, choose_smoothness
from jointpiv.flow.prior import Prior
from jointpiv.flow.projection import project_field
from jointpiv.outputs import Grid
from jointpiv.reconstruction.grids import GridSpec
from jointpiv.settings import Settings
from jointpiv.units import Units
from jointpiv.volume import Volume

# Lengths in particle spacings.
COARSE = 1.1
MEDIUM = 0.85
FINE = 0.68  # the spline's grid
_COARSEST = 2.0
_OUTER = 16.0
_PADDING = 0.3  # of the domain
_RESOLVED = 0.5
_ROOM = 4.0  # the grid and the padding, in inner lengths of the prior

_ALPHA = 64.0  # the paper's weight of the soft divergence
_COMPRESSIBLE = {"hard": 0.0, "soft": 1 / (1 + _ALPHA), "none": 1.0}
_LEAST_SCATTER = 0.015  # voxels; a closer fit gains nothing, and conjugate gradients crawl
_FINEST = 1.5  # voxels


class FlowEstimator:
    """`spacing` is the distance between particles in voxels, as far as it is known."""

    def __init__(self, settings: Settings, units: Units, layout: GridSpec, domain: Volume, spacing: float) -> None:
        self.settings = settings
        self.units = units
        self.layout = layout
        self.domain = domain
        self.volume = units.box(layout.volume)
        self.spacing = spacing = min(max(spacing, _FINEST), float(domain.size.max()))
        self.flow = Flow.at_rest(domain, _COARSEST * spacing, _PADDING)
        inner = min(settings.smoothness / units.voxel, domain.size.max()) if settings.smoothness else spacing / 2
        prior = Prior(settings.prior, _COMPRESSIBLE[settings.divergence], _OUTER * spacing, inner)
        self.smoothness = assumed_smoothness(prior, spacing, 0.4)
        self._stiffness = 1.0
        self._rest = self.flow

    def longest(self, box: Volume) -> float:
        """The largest displacement in a box, in voxels."""
        return float(np.linalg.norm(self.flow(box.lattice(24)), axis=1).max())

    def choose(self, points: np.ndarray, displacements: np.ndarray, keep_length: bool = False) -> None:
        """Choose the prior and the scatter for these particles."""
        grid = FINE * self._spacing_of(points)
        chosen = choose_smoothness(
            self.smoothness.prior, points, displacements, grid, keep_length or bool(self.settings.smoothness)
        )
        self.smoothness = Smoothness(chosen.prior, max(chosen.scatter, _LEAST_SCATTER))

    def make_room(self) -> None:
        """Start again from rest, on a box that suits the prior: a smooth flow needs a long way to wrap around."""
        padding = np.clip(_ROOM * self.smoothness.prior.inner / self.domain.size, _PADDING, 1)
        self.flow = self._rest = Flow.at_rest(self.domain, self._rest.coarsest, padding)

    def useful(self, grid: float) -> float:
        """A grid in particle spacings, made coarser if the prior leaves it nothing to resolve."""
        prior = self.smoothness.prior
        return min(max(grid, _RESOLVED * prior.inner / self.spacing), _COARSEST) if prior.kind == "spectral" else grid

    def fit(
        self,
        points: np.ndarray,
        displacements: np.ndarray,
        variances: np.ndarray,
        grid: float,
        iterations: int,
        afresh: bool = False,
    ) -> None:
        """Step towards (n, 3) displacements of (n,) variance, on a grid of about `grid` particle spacings."""
        if not len(points):
            return
        self.spacing = self._spacing_of(points)
        if self.flow.box is not self._rest.box:  # a vote's flow, which lives on a wider box
            self.flow = self._rest
            afresh = True
        if abs(np.log(grid * self.spacing / self.flow.spacing.max())) > 0.12:
            self.flow = self.flow.regridded(grid * self.spacing)
        # Under |grad u|^2, data of this weight per voxel are smoothed over sqrt(1 / (weight * strength)).
        self._stiffness = float(np.median(variances)) * self.spacing**3
        prior = self.smoothness.prior
        if prior.kind == "gradient" and self.settings.smoothness:
            prior = replace(prior, strength=self._stiffness / prior.inner**2)
        if afresh:
            self.flow = fresh_flow(self.flow, prior, points, displacements, 1 / variances)
        self.flow = fit_flow(self.flow, prior, points, displacements, 1 / variances, iterations)

    def chosen(self) -> dict[str, float]:
        prior = self.smoothness.prior
        length = (
            prior.inner
            if prior.kind == "spectral" or self.settings.smoothness
            else np.sqrt(self._stiffness / prior.strength)
        )
        return {"grid_spacing": float(self.layout.spacing.max()), "smoothness": float(length * self.units.voxel)}

    def on_grid(self, points: np.ndarray) -> Grid:
        """The flow in world units, with the support that the particles at (n, 3) `points` give it."""
        shape = self.layout.shape
        step = self.volume.size / (np.array(shape) - 1)
        field = self.flow.on_grid(self.volume, shape)
        if self.settings.divergence == "hard":
            field = project_field(field, step)
        field *= np.float32(self.units.speed)
        vorticity, q = self.flow.rotation_on_grid(self.volume, shape)
        vorticity /= np.float32(self.units.dt)
        q /= np.float32(self.units.dt**2)
        return Grid(field, self.layout.volume.min, self.layout.spacing, self._support(points, shape), vorticity, q)

    def _spacing_of(self, points: np.ndarray) -> float:
        """The mean distance between particles, leaving out the parts of the domain that have none."""
        if not len(points):
            return self.spacing
        filled = np.prod(self.domain.size) * np.mean(self._counts(points, self.domain, 2.0) > 0)
        return max(float(filled / len(points)) ** (1 / 3), _FINEST)

    @staticmethod
    def _counts(points: np.ndarray, box: Volume, side: float) -> np.ndarray:
        """Particles per cell, in cells of about `side` mean spacings."""
        shape = np.maximum(
            np.round(box.size / (side * (np.prod(box.size) / max(len(points), 1)) ** (1 / 3))), 1
        ).astype(int)
        index = np.clip(((points - box.min) * (shape / box.size)).astype(int), 0, shape - 1)
        return np.bincount(np.ravel_multi_index(index.T, shape), minlength=shape.prod()).reshape(shape)

    def _support(self, points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        counts = self._counts(points[self.volume.contains(points)], self.volume, 1.0)
        near = np.maximum(ndimage.uniform_filter(counts.astype(np.float32), 3, mode="reflect"), 0)
        near[near < 0.01] = 0
        near /= np.median(near[near > 0]) if near.any() else 1
        for axis, count in enumerate(shape):
            near = near.take(np.minimum(np.arange(count) * near.shape[axis] // (count - 1), near.shape[axis] - 1), axis)
        return near
