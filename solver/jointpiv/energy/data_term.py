"""The data term (the paper's equation 5):

    E_D = 1/2 sum over views and pixels of  w (image - sum over i of c_i h(x - projection of p_i or q_i))^2

The paper has no weights w; they follow `images/noise.py`. Masked pixels do not count, and saturated ones only where
the model is darker.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.cameras import rig
from jointpiv.compute.jit import clamp, kernel, span
from jointpiv.compute.simd import stay_scalar
from jointpiv.compute.threads import in_pieces, thread_map
from jointpiv.energy.comparison import Comparison
from jointpiv.energy.observations import Observations
from jointpiv.energy.state import ParticleState
from jointpiv.images.flags import MASKED
from jointpiv.walls.shadows import hidden_views

_RIM_SHARE = 0.25  # of its curvature, for an image whose centre is masked: its rim may still show
_OFF_THE_SENSOR = -100.0  # pixels: beyond the reach of any particle image
_LEAST_CURVATURE = 1e-6  # so that a particle that no view sees takes a step of zero, and not 0 / 0


class NegativeGradient(NamedTuple):
    """The data term's `value` at a point, and minus its gradient there.

    by_position   (n, exposures, 3) per voxel, divided by the particle's intensity
    by_intensity  (n,)
    """

    value: float
    by_position: np.ndarray
    by_intensity: np.ndarray


class DataTerm:
    """E_D near some particles, whose PSF parameters and camera Jacobians it holds fixed.

    parameters        (views, n, k) of the PSF
    jacobians         (n, cameras, 2, 3) pixels per voxel
    hidden            (n, views) whether a body hides it; its image is then put off the sensor
    seen              (n, views) whether the centre of a particle's image is on a pixel that counts
    image_weights     (n, views) w around each particle's image
    mean_weights      (n,) the mean of those, by the images' norms
    hessian_diagonal  (n, 4) Gauss-Newton: by x, y and z at one exposure, over c^2; and by the intensity

    Each call overwrites these, which then belong to the point that was given:

    residual          (views, rows, columns) the images less the particles; in `buffer`, if one was lent.
                      A call that is not `with_residual` leaves it as it was
    squares           as in `Comparison`
    centres           (views, n, 2) x and y of the particles' images
    correlations      (views, n, 3) of w times the residual, as `PointSpreadFunction.correlate` gives them
    """

    def __init__(self, observations: Observations, particles: ParticleState, buffer: np.ndarray | None = None) -> None:
        count = len(particles)
        views = len(observations.images)
        self.observations = observations
        self.residual = np.empty_like(observations.images) if buffer is None else buffer
        self.hidden = particles.view_gains == 0
        self.parameters = observations.psf.parameters(particles.positions, particles.view_gains + self.hidden)
        self.jacobians = rig.jacobians(observations.rig, particles.positions)
        self.decoys = particles.decoys
        if len(observations.shadows.views):
            self.hidden |= hidden_views(observations.shadows, particles.positions)
        self._note_exceptions()
        self._comparison = Comparison(observations)
        self.squares = self._comparison.squares
        self.centres = np.empty((views, count, 2), np.float32)
        self._project(particles.positions)
        self.image_weights = np.ones((count, views), np.float32)
        self.mean_weights = np.empty(count, np.float32)
        if observations.weights is not None:
            reach = max(round(observations.psf.sigma), 1)
            in_pieces(_weights_around, count, observations.weights, self.centres, reach, self.image_weights)
        self.hessian_diagonal = np.empty((count, 4), np.float32)
        self.seen = np.empty((count, views), bool)
        known = (observations.flags, self.centres, observations.psf.norms(self.parameters), self.jacobians)
        found = (self.hessian_diagonal, self.seen, self.mean_weights)
        in_pieces(_hessian_diagonal, count, *known, self.image_weights, *found)
        del known  # the norms are as large as the next array
        self.correlations = np.empty((views, count, 3), np.float32)

    def keep(self, rows: np.ndarray) -> None:
        """Forget all particles but these."""
        by_view = ("parameters", "centres", "correlations")
        by_particle = ("jacobians", "hessian_diagonal", "hidden", "seen", "image_weights", "mean_weights", "decoys")

        def thin(name: str) -> None:
            setattr(self, name, getattr(self, name).take(rows, int(name in by_view)))

        thread_map(thin, by_view + by_particle)
        self._note_exceptions()

    def __call__(self, positions: np.ndarray, intensities: np.ndarray, with_residual: bool = True) -> NegativeGradient:
        """Draw particles at (n, exposures, 3) positions with (n,) intensities, and compare them with the images."""
        self._project(positions)
        residual = self.residual if with_residual else None
        self._comparison(self.centres, self.parameters, intensities, self.correlations, residual)
        by_position = np.empty_like(positions)
        by_intensity = np.empty_like(intensities)
        in_pieces(_chain_rule, len(intensities), self.correlations, self.jacobians, by_position, by_intensity)
        return NegativeGradient(float(self.squares.sum(dtype=float)) / 2, by_position, by_intensity)

    def _note_exceptions(self) -> None:
        self._decoy_rows = np.flatnonzero(self.decoys)
        self._hidden_images = np.nonzero(self.hidden.T) if self.hidden.any() else None

    def _project(self, positions: np.ndarray) -> None:
        observations = self.observations
        observations.project(positions, self.centres)
        if len(self._decoy_rows):
            _add_offsets(self._decoy_rows, observations.decoy_offsets, self.centres)
        if self._hidden_images is not None:
            self.centres[self._hidden_images] = _OFF_THE_SENSOR


@kernel
def _add_offsets(rows: np.ndarray, offsets: np.ndarray, centres: np.ndarray) -> None:
    for view in range(len(centres)):
        right, down = offsets[view % len(offsets)]
        for n in rows:
            centres[view, n, 0] += right
            centres[view, n, 1] += down


@kernel
def _weights_around(
    start: int, stop: int, weights: np.ndarray, centres: np.ndarray, reach: int, out: np.ndarray
) -> None:
    """The mean of 3 x 3 pixels that are `reach` apart, which is about where an image is steepest."""
    for view in range(len(weights)):
        for n in span(start, stop):
            column = int(clamp(centres[view, n, 0] + 0.5, reach, weights.shape[2] - 1 - reach))
            row = int(clamp(centres[view, n, 1] + 0.5, reach, weights.shape[1] - 1 - reach))
            total = np.float32(0)
            for j in range(-1, 2):
                for i in range(-1, 2):
                    total += weights[view, np.uint64(row + j * reach), np.uint64(column + i * reach)]
            out[n, view] = total / np.float32(9)


@kernel
def _chain_rule(
    start: int, stop: int, correlations: np.ndarray, jacobians: np.ndarray, by_position: np.ndarray,
    by_intensity: np.ndarray,
) -> None:  # fmt: skip
    """by_position = sum over cameras of J^T <residual, dh/dcentre>, and by_intensity = sum of <residual, h>."""
    cameras = jacobians.shape[1]
    for n in span(start, stop):
        brighter = np.float32(0)
        for t in span(0, by_position.shape[1]):
            x = np.float32(0)
            y = np.float32(0)
            z = np.float32(0)
            for k in span(0, cameras):
                stay_scalar()
                view = t * np.uint64(cameras) + k
                right = correlations[view, n, 1]
                down = correlations[view, n, 2]
                brighter += correlations[view, n, 0]
                x += right * jacobians[n, k, 0, 0] + down * jacobians[n, k, 1, 0]
                y += right * jacobians[n, k, 0, 1] + down * jacobians[n, k, 1, 1]
                z += right * jacobians[n, k, 0, 2] + down * jacobians[n, k, 1, 2]
            by_position[n, t, 0] = x
            by_position[n, t, 1] = y
            by_position[n, t, 2] = z
        by_intensity[n] = brighter


@kernel
def _hessian_diagonal(
    start: int, stop: int, flags: np.ndarray, centres: np.ndarray, norms: np.ndarray, jacobians: np.ndarray,
    weights: np.ndarray, out: np.ndarray, seen: np.ndarray, mean_weights: np.ndarray,
) -> None:  # fmt: skip
    """By an axis: the sum over cameras of |dh/dx|^2 J_x^2 + |dh/dy|^2 J_y^2. By the intensity: the sum of |h|^2."""
    views = len(norms)
    cameras = jacobians.shape[1]
    for n in span(start, stop):
        for m in range(4):
            out[n, m] = _LEAST_CURVATURE
        unweighted = np.float32(_LEAST_CURVATURE)
        for view in span(0, views):
            column = int(clamp(centres[view, n, 0] + 0.5, 0, flags.shape[2] - 1))
            row = int(clamp(centres[view, n, 1] + 0.5, 0, flags.shape[1] - 1))
            seen[n, view] = flags[view, row, column] != MASKED
            norm = norms[view, n, 0] * np.float32(1 if seen[n, view] else _RIM_SHARE)
            unweighted += norm
            norm *= weights[n, view]
            k = view if view < cameras else view - np.uint64(cameras)
            share = norm * np.float32(cameras / views)  # the mean over the exposures
            for axis in range(3):
                out[n, axis] += share * (
                    norms[view, n, 1] * jacobians[n, k, 0, axis] ** 2
                    + norms[view, n, 2] * jacobians[n, k, 1, axis] ** 2
                )
            out[n, 3] += norm
        mean_weights[n] = out[n, 3] / unweighted
