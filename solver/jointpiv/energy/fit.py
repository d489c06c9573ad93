"""Particles together with their residual, and what can be read off that."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jointpiv.energy import residual
from jointpiv.energy.data_term import DataTerm, NegativeGradient
from jointpiv.energy.observations import Observations
from jointpiv.energy.state import ParticleState
from jointpiv.energy.total import Energy

LOWEST_RMS = 1e-3  # of a typical peak: about what drawing on a few pixels in float32 leaves of a perfect image
_OVERLAP = 1.5  # by how much overlapping images stiffen the data term beyond its diagonal, as in iPALM's least L
_LARGEST_CORRECTION = 0.5  # voxels: half a particle image's width, beyond which a Gauss-Newton step means little


class Step(NamedTuple):
    """The energy after one step, and the number of particles that had not faded."""

    energy: Energy
    particles: int


@dataclass
class Fit:
    """Particles, with the data term evaluated exactly there. `rows` below are (m,) indices of particles.

    If the descent was lent a buffer, `data.residual` holds only until that is lent again.

    mean_squares  the residual's `local_mean_square`
    lipschitz     the constant at which iPALM ended
    history       the steps that led here
    """

    particles: ParticleState
    data: DataTerm
    gradient: NegativeGradient
    mean_squares: np.ndarray
    lipschitz: float
    history: list[Step]

    @property
    def observations(self) -> Observations:
        """What the particles were compared with."""
        return self.data.observations

    @cached_property
    def residual_rms(self) -> np.ndarray:
        """(n,) r: the residual's root mean square around each particle, in typical peaks."""
        return np.maximum(residual.rms_around(self.mean_squares, self.data.centres, self.data.seen), LOWEST_RMS)

    @cached_property
    def median_rms(self) -> float:
        """The median of r over the particles."""
        return float(np.median(self.residual_rms)) if len(self.particles) else LOWEST_RMS

    def image_norms(self, rows: np.ndarray) -> np.ndarray:
        """(views, m, 3) the `PointSpreadFunction.norms` of some particles' images."""
        return self.observations.psf.norms(self.data.parameters.take(rows, 1))

    def position_variances(self, rows: np.ndarray) -> np.ndarray:
        """(m,) r^2 / (c^2 H) in voxels^2: what a residual of white noise leaves in a position, per axis."""
        curvature = self.data.hessian_diagonal[rows, :3].mean(axis=1) * self.particles.intensities[rows] ** 2
        return self.residual_rms[rows] ** 2 / curvature

    def gauss_newton_correction(self, rows: np.ndarray) -> np.ndarray:
        """(m, 3) voxels: the change of some displacements that the images would ask for without the coupling."""
        descent = self.gradient.by_position[rows]
        metric = _OVERLAP * self.data.hessian_diagonal[rows, :3] * self.particles.intensities[rows, None]
        return np.clip((descent[:, -1] - descent[:, 0]) / metric, -_LARGEST_CORRECTION, _LARGEST_CORRECTION)
