"""Particles together with their residual, and what can be read off that."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jointpiv.compute.statistics import SIGNIFICANT
from jointpiv.compute.threads import thread_map
from jointpiv.energy import residual
from jointpiv.energy.data_term import DataTerm, NegativeGradient
from jointpiv.energy.ipalm import LEAST_LIPSCHITZ
from jointpiv.energy.observations import Observations
from jointpiv.energy.state import ParticleState
from jointpiv.energy.total import Energy

LOWEST_RMS = 1e-3  # of a typical peak: about what drawing on a few pixels in float32 leaves of a perfect image


# Of a neighbour's light: what an error of a tenth of a pixel leaves beside it; and the same with errors of its gains.
_OTHERS_ERROR = 0.1
_WITH_GAINS = 0.15
_AT_FACE = 0.01  # voxels: more than the round-off of a position
_LARGEST_CORRECTION = 0.5  # voxels: half a particle image's width, beyond which a Gauss-Newton step means little


class Step(NamedTuple):
    """The energy after one step, and the number of particles that had not faded."""

    energy: Energy
    particles: int


@dataclass
class Fit:
    """Particles, with the data term evaluated exactly there. `rows` below are (m,) indices of particles.

    If the descent was lent a buffer, `residual` holds only until that is lent again.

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

    @property
    def residual(self) -> np.ndarray:
        """(views, rows, columns) the images less the particles, without the pixels' weights."""
        return self.data.residual

    @cached_property
    def residual_rms(self) -> np.ndarray:
        """(n,) r: the weighted residual's root mean square around each particle, in typical peaks."""
        return np.maximum(residual.rms_around(self.mean_squares, self.data.centres, self.data.seen), LOWEST_RMS)

    @cached_property
    def image_noise(self) -> np.ndarray:
        """(n,) r / sqrt(w): the residual to expect on each particle's own images, which is more on bright ones."""
        return self.residual_rms / np.sqrt(self.data.mean_weights)

    @cached_property
    def view_intensities(self) -> np.ndarray:
        """(n, views) each intensity as one view alone would make it: c + <w residual, h> / (w |h|^2)."""
        norms = self.image_norms(np.arange(len(self.particles)))[..., 0]
        return self.particles.intensities[:, None] + (self.data.correlations[..., 0] / norms).T

    @cached_property
    def signal_to_noise(self) -> np.ndarray:
        """(n,) c |h| / r, over all views. Half its square is what each particle lowers the data term by, over r^2."""
        return self.particles.intensities * np.sqrt(self.data.hessian_diagonal[:, 3]) / self.residual_rms

    @cached_property
    def significances(self) -> np.ndarray:
        """(n,) each intensity in its own standard deviations: c sqrt(sum over the views of |h|^2 / v)."""
        return self.particles.intensities * np.sqrt(self._precisions.sum(axis=1))

    @cached_property
    def are_significant(self) -> np.ndarray:
        """(n,) bool: the particles that noise does not explain."""
        return self.significances > SIGNIFICANT

    @cached_property
    def are_inside(self) -> np.ndarray:
        """(n,) bool: false for the particles that a face of the domain holds back from where the images show them."""
        return self.observations.domain.grown(-_AT_FACE).contains(self.particles.first_positions)

    @cached_property
    def camera_significances(self) -> np.ndarray:
        """(n, cameras) the same by each camera alone, and 0 where it does not see the particle."""
        shape = (len(self.particles), self.observations.exposures, self.observations.cameras)
        evidence = (self.view_intensities * self._precisions).reshape(shape).sum(axis=1)
        return evidence / np.sqrt(np.maximum(self._precisions.reshape(shape).sum(axis=1), 1e-30))

    @cached_property
    def _precisions(self) -> np.ndarray:
        """(n, views) |h|^2 / v, with v = r^2 / w + e^2, where e is the error of the others' light under the image.

        Their errors of shape and place are not noise, as the fit has moved to hide them, and a faint particle may be
        made of nothing else.
        """
        data = self.data
        observations = self.observations
        intensities = self.particles.intensities
        squares = self.residual_rms**2
        error = _OTHERS_ERROR if (self.particles.view_gains == 1).all() else _WITH_GAINS

        def of_view(view: int) -> np.ndarray:
            parameters = data.parameters[view]
            norms = observations.psf.norms(parameters[None])[0, :, 0]
            products = np.empty((len(intensities), 3), np.float32)
            observations.psf.correlate(observations.images[view], data.centres[view], parameters, intensities, products)
            others = np.maximum(products[:, 0] / norms - intensities, 0) * self.particles.view_gains[:, view]
            return data.seen[:, view] * norms / (squares / data.image_weights[:, view] + (error * others) ** 2)

        return np.stack(thread_map(of_view, range(len(observations.images))), axis=1)

    @cached_property
    def median_rms(self) -> float:
        """The median of r over the particles."""
        return float(np.median(self.residual_rms)) if len(self.particles) else LOWEST_RMS

    def image_norms(self, rows: np.ndarray) -> np.ndarray:
        """(views, m, 3) the `PointSpreadFunction.norms` of some particles' images, with w in |h|^2."""
        norms = self.observations.psf.norms(self.data.parameters.take(rows, 1))
        norms[..., 0] *= self.data.image_weights[rows].T
        return norms

    def position_variances(self, rows: np.ndarray) -> np.ndarray:
        """(m,) r^2 / (c^2 H) in voxels^2: what a residual of white noise leaves in a position, per axis."""
        curvature = self.data.hessian_diagonal[rows, :3].mean(axis=1) * self.particles.intensities[rows] ** 2
        return self.residual_rms[rows] ** 2 / curvature

    def gauss_newton_correction(self, rows: np.ndarray) -> np.ndarray:
        """(m, 3) voxels: the change of some displacements that the images would ask for without the coupling."""
        descent = self.gradient.by_position[rows]
        # Overlapping images stiffen the data term beyond its diagonal, by about iPALM's least L.
        metric = LEAST_LIPSCHITZ * self.data.hessian_diagonal[rows, :3] * self.particles.intensities[rows, None]
        return np.clip((descent[:, -1] - descent[:, 0]) / metric, -_LARGEST_CORRECTION, _LARGEST_CORRECTION)
