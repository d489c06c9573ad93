"""The data term (the paper's equation 4): half the squared difference between images and rendered particles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.cameras import rig
from jointpiv.compute.jit import kernel, span
from jointpiv.compute.threads import in_pieces, thread_map
from jointpiv.energy.observations import Observations
from jointpiv.energy.state import ParticleState
from jointpiv.psf import gaussian_kernels as blobs


class NegativeGradient(NamedTuple):
    """The data term's value at a point, and minus its gradient.

    by_position   (n, exposures, 3), divided by the particle's intensity
    by_intensity  (n,)
    """

    value: float
    by_position: np.ndarray
    by_intensity: np.ndarray


class DataTerm:
    """The data term near one cloud, whose blob shapes and camera Jacobians it holds fixed.

    After a call, `residual` (views, rows, columns), `centres` (views, n, 2) and `moments` (views, n, 3)
    belong to the point that was given. `curvature` (n, 4) is the Gauss-Newton diagonal: for x, y and z
    at one exposure, divided by the squared intensity, and for the intensity.
    """

    def __init__(self, observations: Observations, cloud: ParticleState, residual: np.ndarray | None = None) -> None:
        self.observations = observations
        self.residual = np.empty_like(observations.images) if residual is None else residual
        self.shapes = observations.psf.shapes(cloud)
        self.jacobians = rig.jacobians(observations.rig, cloud.positions)
        self.centres = rig.project(observations.rig, cloud.positions)
        self.moments = np.empty((len(observations.images), len(cloud), 3), np.float32)
        self.curvature = np.empty((len(cloud), 4), np.float32)
        self.seen = np.empty((len(cloud), len(observations.images)), bool)
        in_pieces(
            _curvature,
            len(cloud),
            observations.state,
            self.centres,
            self.shapes,
            self.jacobians,
            self.curvature,
            self.seen,
        )

    def keep(self, rows: np.ndarray) -> None:
        """Forget all particles but these."""
        by_view = [(each, 1) for each in (self.shapes, self.centres, self.moments)]
        by_particle = [(each, 0) for each in (self.jacobians, self.curvature, self.seen)]
        kept = thread_map(lambda pair: pair[0].take(rows, pair[1]), by_view + by_particle)
        self.shapes, self.centres, self.moments, self.jacobians, self.curvature, self.seen = kept

    def __call__(self, positions: np.ndarray, intensities: np.ndarray) -> NegativeGradient:
        rig.project(self.observations.rig, positions, self.centres)

        def compare(view: int) -> float:
            residual = self.residual[view]
            drawn = (self.centres[view], self.shapes[view], intensities)
            np.copyto(residual, self.observations.images[view])
            blobs.subtract_gaussians(residual, *drawn)
            square = blobs.mask_and_square(residual, self.observations.state[view])
            blobs.correlate_gaussians(residual, *drawn, 1, self.moments[view])
            return square

        value = sum(thread_map(compare, range(len(self.residual)))) / 2
        slope = NegativeGradient(value, np.empty_like(positions), np.empty_like(intensities))
        in_pieces(_chain_rule, len(intensities), self.moments, self.jacobians, slope.by_position, slope.by_intensity)
        return slope


@kernel
def _chain_rule(
    start: int, stop: int, moments: np.ndarray, jacobians: np.ndarray, by_position: np.ndarray, by_intensity: np.ndarray
) -> None:
    cameras = jacobians.shape[1]
    for n in span(start, stop):
        brighter = np.float32(0)
        for t in range(by_position.shape[1]):
            x = y = z = np.float32(0)
            for k in span(0, cameras):
                view = np.uint64(t * cameras) + k
                right = moments[view, n, 1]
                down = moments[view, n, 2]
                brighter += moments[view, n, 0]
                x += right * jacobians[n, k, 0, 0] + down * jacobians[n, k, 1, 0]
                y += right * jacobians[n, k, 0, 1] + down * jacobians[n, k, 1, 1]
                z += right * jacobians[n, k, 0, 2] + down * jacobians[n, k, 1, 2]
            by_position[n, t, 0] = x
            by_position[n, t, 1] = y
            by_position[n, t, 2] = z
        by_intensity[n] = brighter


@kernel
def _curvature(
    start: int, stop: int, state: np.ndarray, centres: np.ndarray, shapes: np.ndarray, jacobians: np.ndarray,
    out: np.ndarray, seen: np.ndarray,
) -> None:  # fmt: skip
    views = len(shapes)
    cameras = jacobians.shape[1]
    for n in span(start, stop):
        for m in range(4):
            out[n, m] = 1e-6
        for view in range(views):
            column = min(max(int(centres[view, n, 0] + 0.5), 0), state.shape[2] - 1)
            row = min(max(int(centres[view, n, 1] + 0.5), 0), state.shape[1] - 1)
            seen[n, view] = state[view, row, column] != blobs.MASKED
            gain = shapes[view, n, 0]
            sharp_x = shapes[view, n, 1]
            sharp_y = shapes[view, n, 2]
            # A blob whose centre is hidden may still show its rim.
            norm = np.float32(np.pi / 2 if seen[n, view] else np.pi / 8) * gain * gain / np.sqrt(sharp_x * sharp_y)
            k = view % cameras
            share = norm * np.float32(cameras / views)
            for axis in range(3):
                out[n, axis] += share * (
                    sharp_x * jacobians[n, k, 0, axis] ** 2 + sharp_y * jacobians[n, k, 1, axis] ** 2
                )
            out[n, 3] += norm
