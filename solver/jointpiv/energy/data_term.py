"""The data term (the paper's equation 5):

    E_D = 1/2 sum over views and pixels of  (image - sum over i of c_i h(x - projection of p_i or q_i))^2

Masked pixels do not count, and saturated ones only where the model is darker.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.cameras import rig
from jointpiv.compute.jit import clamp, kernel, span
from jointpiv.compute.threads import in_pieces, thread_map
from jointpiv.energy.observations import Observations
from jointpiv.energy.state import ParticleState
from jointpiv.images.flags import MASKED, mask_and_square

_RIM_SHARE = 0.25  # of its curvature, for an image whose centre is masked: its rim may still show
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
    seen              (n, views) whether the centre of a particle's image is on a pixel that counts
    hessian_diagonal  (n, 4) Gauss-Newton: by x, y and z at one exposure, over c^2; and by the intensity

    Each call overwrites these, which then belong to the point that was given:

    residual          (views, rows, columns) the images less the particles; in `buffer`, if one was lent
    centres           (views, n, 2) x and y of the particles' images
    correlations      (views, n, 3) of the residual, as `PointSpreadFunction.correlate` gives them
    """

    def __init__(self, observations: Observations, particles: ParticleState, buffer: np.ndarray | None = None) -> None:
        count = len(particles)
        views = len(observations.images)
        self.observations = observations
        self.residual = np.empty_like(observations.images) if buffer is None else buffer
        self.parameters = observations.psf.parameters(particles.positions, particles.view_gains)
        self.jacobians = rig.jacobians(observations.rig, particles.positions)
        self.centres = rig.project(observations.rig, particles.positions)
        self.hessian_diagonal = np.empty((count, 4), np.float32)
        self.seen = np.empty((count, views), bool)
        known = (observations.flags, self.centres, observations.psf.norms(self.parameters), self.jacobians)
        in_pieces(_hessian_diagonal, count, *known, self.hessian_diagonal, self.seen)
        del known  # the norms are as large as the next array
        self.correlations = np.empty((views, count, 3), np.float32)

    def keep(self, rows: np.ndarray) -> None:
        """Forget all particles but these."""
        by_view = [(array, 1) for array in (self.parameters, self.centres, self.correlations)]
        by_particle = [(array, 0) for array in (self.jacobians, self.hessian_diagonal, self.seen)]
        kept = thread_map(lambda pair: pair[0].take(rows, pair[1]), by_view + by_particle)
        self.parameters, self.centres, self.correlations, self.jacobians, self.hessian_diagonal, self.seen = kept

    def __call__(self, positions: np.ndarray, intensities: np.ndarray) -> NegativeGradient:
        """Draw particles at (n, exposures, 3) positions with (n,) intensities, and compare them with the images."""
        observations = self.observations
        rig.project(observations.rig, positions, self.centres)

        def compare(view: int) -> float:
            residual = self.residual[view]
            drawn = (self.centres[view], self.parameters[view], intensities)
            np.copyto(residual, observations.images[view])
            observations.psf.subtract(residual, *drawn)
            squares = mask_and_square(residual, observations.flags[view])
            observations.psf.correlate(residual, *drawn, self.correlations[view])
            return squares

        value = sum(thread_map(compare, range(len(self.residual)))) / 2
        by_position = np.empty_like(positions)
        by_intensity = np.empty_like(intensities)
        in_pieces(_chain_rule, len(intensities), self.correlations, self.jacobians, by_position, by_intensity)
        return NegativeGradient(value, by_position, by_intensity)


@kernel
def _chain_rule(
    start: int, stop: int, correlations: np.ndarray, jacobians: np.ndarray, by_position: np.ndarray,
    by_intensity: np.ndarray,
) -> None:  # fmt: skip
    """by_position = sum over cameras of J^T <residual, dh/dcentre>, and by_intensity = sum of <residual, h>."""
    cameras = jacobians.shape[1]
    for n in span(start, stop):
        brighter = np.float32(0)
        for t in range(by_position.shape[1]):
            x = np.float32(0)
            y = np.float32(0)
            z = np.float32(0)
            for k in span(0, cameras):
                view = np.uint64(t * cameras) + k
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
    out: np.ndarray, seen: np.ndarray,
) -> None:  # fmt: skip
    """By an axis: the sum over cameras of |dh/dx|^2 J_x^2 + |dh/dy|^2 J_y^2. By the intensity: the sum of |h|^2."""
    views = len(norms)
    cameras = jacobians.shape[1]
    for n in span(start, stop):
        for m in range(4):
            out[n, m] = _LEAST_CURVATURE
        for view in range(views):
            column = int(clamp(centres[view, n, 0] + 0.5, 0, flags.shape[2] - 1))
            row = int(clamp(centres[view, n, 1] + 0.5, 0, flags.shape[1] - 1))
            seen[n, view] = flags[view, row, column] != MASKED
            norm = norms[view, n, 0] * np.float32(1 if seen[n, view] else _RIM_SHARE)
            k = view % cameras
            share = norm * np.float32(cameras / views)  # the mean over the exposures
            for axis in range(3):
                out[n, axis] += share * (
                    norms[view, n, 1] * jacobians[n, k, 0, axis] ** 2
                    + norms[view, n, 2] * jacobians[n, k, 1, axis] ** 2
                )
            out[n, 3] += norm
