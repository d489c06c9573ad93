"""The flow and its material acceleration at each frame, fitted to the tracks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.compute.cells import sort_into_cells
from jointpiv.flow.debris import is_debris
from jointpiv.flow.estimator import COARSE, FINE, TYPICAL_CHANGE, FlowEstimator
from jointpiv.flow.grid import GridSpec
from jointpiv.flow.seeding import mean_spacing
from jointpiv.outputs import Particles, Result
from jointpiv.progress import Progress
from jointpiv.reconstruction.result import with_flow
from jointpiv.settings import Settings
from jointpiv.tracking.store import StoredSegment
from jointpiv.units import Units
from jointpiv.volume import Volume

_ITERATIONS = 14  # per frame; it starts from the last frame's flow, and so needs a third of a fresh fit's
_LEAST_CHANGE = 1e-3  # voxels per frame^2 between neighbours: the tracks' own noise, which is not worth magnifying

# The prior is chosen on a segment's first frame, and again from its third on, where the tracks are smoothed from
# both sides. It changes slowly, and choosing it costs as much as a fit.
_FIRST_SMOOTHED = 2
_CHOOSE_EVERY = 8  # frames


class SegmentFlows:
    """Each frame's fit starts from the last one's. A segment's are therefore always made in order, from its first."""

    def __init__(self, segment: StoredSegment, grid: GridSpec, dt: float, settings: Settings) -> None:
        self.segment = segment
        self._grid = grid
        self._settings = settings
        self._units = Units(grid.volume.centre, segment.voxel, dt)
        self._geometry = grid.geometry(self._units)
        self._domain = self._units.box(Volume(*segment.bounds))
        self._spacing = mean_spacing(len(segment.particles(segment.pairs[0])), self._domain)
        self._restart()

    def added_to(self, result: Result, pair: int, progress: Progress) -> Result:
        """A pair's result with its flow, and the flow's acceleration if the particles have one."""
        number = self.segment.pairs.index(pair)
        if number < self._fitted - 1:
            self._restart()
        while self._fitted <= number:
            progress(self._fitted / (number + 1), "fitting the flow")
            self._fit_frame(self.segment.particles(self.segment.pairs[self._fitted]))
            self._fitted += 1
        result = with_flow(result, self._velocity, self._grid, self._units, self._settings)
        if result.particles.accelerations is None or result.flow is None:
            return result
        volume = self._units.box(self._grid.volume)
        field = self._acceleration.flow_for(volume, self._grid.spacing / self._units.voxel).on_grid(
            volume, self._grid.shape
        )
        field *= np.float32(self._units.speed / self._units.dt / self._acceleration_scale)
        return replace(result, flow=replace(result.flow, acceleration=field))

    def _restart(self) -> None:
        settings = self._settings
        fixed_length = self._units.length(settings.smoothness)
        self._velocity = FlowEstimator(
            self._domain, self._spacing, settings.prior, settings.divergence, fixed_length, self._geometry
        )
        # The acceleration is mostly a pressure gradient, so it has divergence.
        self._acceleration = FlowEstimator(self._domain, self._spacing, "spectral", "none", fixed_length)
        self._acceleration_scale = 1.0
        self._fitted = 0

    def _fit_frame(self, particles: Particles) -> None:
        points = self._units.to_voxels(particles.positions).astype(np.float32)
        order = sort_into_cells(points, 2 * self._spacing).order  # so that consecutive points are neighbours
        order = order[~is_debris(points, np.asarray(particles.velocities) / self._units.speed)[order]]
        points = points[order]
        particles = particles[order]
        self._fit(self._velocity, points, np.asarray(particles.velocities) / np.float32(self._units.speed), FINE)
        if particles.accelerations is not None and len(points) > 1:
            accelerations = particles.accelerations * np.float32(self._units.dt / self._units.speed)
            if not self._fitted:
                change = float(np.linalg.norm(np.diff(accelerations, axis=0), axis=1).mean())
                self._acceleration_scale = TYPICAL_CHANGE / max(change, _LEAST_CHANGE)
            self._fit(self._acceleration, points, accelerations * np.float32(self._acceleration_scale), COARSE)

    def _fit(self, estimator: FlowEstimator, points: np.ndarray, values: np.ndarray, grid: float) -> None:
        if not self._fitted:
            estimator.fit_robustly(points, values, Progress(), grid)
            return
        if self._fitted % _CHOOSE_EVERY == _FIRST_SMOOTHED:
            estimator.fit_hyperparameters(points, values)
        estimator.follow(points, values, grid, _ITERATIONS)
