"""The flow and its material acceleration, fitted to the tracks at one frame. Lengths are in voxels, times in frames."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.flow.estimator import TYPICAL_CHANGE, FlowEstimator
from jointpiv.flow.field import Flow
from jointpiv.flow.model import COARSE, FINE, Effort
from jointpiv.progress import Progress
from jointpiv.volume import Volume

_ITERATIONS = 14  # per frame; it starts from the last frame's flow, and so needs a third of a fresh fit's
_LEAST_CHANGE = 1e-3  # voxels per frame^2 between neighbours: the tracks' own noise, which is not worth magnifying

# The prior is chosen on the first frame, and again from the third on, where the tracks are smoothed from
# both sides. It changes slowly, and choosing it costs as much as a fit.
_FIRST_SMOOTHED = 2
_CHOOSE_EVERY = 8  # frames


class Motion(NamedTuple):
    """The tracks at one frame: (n, 3) float32 `points`, `velocities` and any `accelerations`, and their (n,) `ids`.

    Consecutive points are neighbours.
    """

    points: np.ndarray
    velocities: np.ndarray
    accelerations: np.ndarray | None
    ids: np.ndarray

    def of_rows(self, rows: np.ndarray) -> Motion:
        """Return the motion of some of the tracks."""
        accelerations = None if self.accelerations is None else self.accelerations[rows]
        return Motion(self.points[rows], self.velocities[rows], accelerations, self.ids[rows])


class FrameFit:
    """Each frame's fit starts from the last one's. `velocity` is an estimator that has fitted nothing yet."""

    def __init__(self, velocity: FlowEstimator, fixed_length: float | None) -> None:
        self.velocity = velocity
        self.frames = 0
        # The acceleration is mostly a pressure gradient, so it has divergence.
        self._acceleration = FlowEstimator(velocity.domain, velocity.particle_spacing, "spectral", "none", fixed_length)
        self._scale = 1.0

    def advance(self, motion: Motion) -> None:
        """Fit the next frame."""
        self._fit(self.velocity, motion.points, motion.velocities, FINE)
        if motion.accelerations is not None and len(motion.points) > 1:
            if not self.frames:
                change = float(np.linalg.norm(np.diff(motion.accelerations, axis=0), axis=1).mean())
                self._scale = TYPICAL_CHANGE / max(change, _LEAST_CHANGE)
            self._fit(self._acceleration, motion.points, motion.accelerations * np.float32(self._scale), COARSE)
        self.frames += 1

    def accelerations_at(self, points: np.ndarray) -> np.ndarray:
        """(n, 3) at (n, 3) points."""
        return self._acceleration.model.at(points) / np.float32(self._scale)

    def acceleration_for(self, box: Volume, spacing: np.ndarray) -> Flow:
        """The acceleration in a box, with all the detail that a grid of (3,) `spacing` can show."""
        scaled = self._acceleration.flow_for(box, spacing)
        return scaled.with_coefficients(scaled.spline.coefficients / np.float32(self._scale))

    def _fit(self, estimator: FlowEstimator, points: np.ndarray, values: np.ndarray, grid: float) -> None:
        if not self.frames:
            estimator.fit_robustly(points, values, Progress(), grid)
            return
        if self.frames % _CHOOSE_EVERY == _FIRST_SMOOTHED:
            estimator.fit_hyperparameters(points, values)
        estimator.follow(points, values, Effort(grid, _ITERATIONS, steps=1))
