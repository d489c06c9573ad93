"""The flow and its material acceleration at each frame, fitted to the tracks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.compute.cells import sort_into_cells
from jointpiv.energy.descent import outlier_variances
from jointpiv.flow.estimator import COARSE, FINE, FlowEstimator
from jointpiv.flow.from_points import fit_through
from jointpiv.outputs import Particles, Result
from jointpiv.particles.merging import residual_against_neighbour
from jointpiv.progress import Progress
from jointpiv.reconstruction.grids import GridSpec
from jointpiv.reconstruction.result import with_flow
from jointpiv.settings import Settings
from jointpiv.tracking.store import StoredSegment
from jointpiv.units import Units
from jointpiv.volume import Volume

_ITERATIONS = 14
_CHANGE = 0.5  # accelerations are scaled to differ as much between neighbours as a typical flow does
_CHOOSE_EVERY = 8  # frames


class Fields:
    """Each frame's fit starts from the last one's. A segment's are therefore always made in order, from its first."""

    def __init__(self, segment: StoredSegment, layout: GridSpec, dt: float, settings: Settings) -> None:
        self.segment = segment
        self._layout = layout
        self._settings = settings
        self._units = Units(layout.volume.centre, segment.voxel, dt)
        self._done = 0
        self._domain = self._units.box(Volume(*segment.bounds))
        self._spacing = float(np.prod(self._domain.size) / max(len(segment.particles(segment.pairs[0])), 1)) ** (1 / 3)
        self._flow, self._acceleration, self._gain = *self._at_rest(), 1.0

    def added_to(self, result: Result, pair: int, progress: Progress) -> Result:
        """A pair's result, with its flow."""
        number = self.segment.pairs.index(pair)
        if number < self._done - 1:
            self._done = 0
        while self._done <= number:
            progress(self._done / (number + 1), "fitting the flow")
            self._advance(self.segment.particles(self.segment.pairs[self._done]))
            self._done += 1
        result = with_flow(result, self._flow)
        if result.particles.accelerations is None or result.flow is None:
            return result
        field = self._acceleration.flow.on_grid(self._flow.volume, self._layout.shape)
        field *= np.float32(self._units.speed / self._units.dt / self._gain)
        return replace(result, flow=replace(result.flow, acceleration=field))

    def _at_rest(self) -> tuple[FlowEstimator, FlowEstimator]:
        free = Settings(divergence="none", smoothness=self._settings.smoothness)
        flow, acceleration = (
            FlowEstimator(each, self._units, self._layout, self._domain, self._spacing)
            for each in (self._settings, free)
        )
        return flow, acceleration

    def _advance(self, particles: Particles) -> None:
        if not self._done:
            self._flow, self._acceleration = self._at_rest()
        points = self._units.to_voxels(particles.positions).astype(np.float32)
        order = sort_into_cells(points, 2 * self._spacing).order
        points = points[order]
        particles = particles[order]
        self._fit(self._flow, points, np.asarray(particles.velocities) / np.float32(self._units.speed), FINE)
        if particles.accelerations is not None and len(points) > 1:
            accelerations = particles.accelerations * np.float32(self._units.dt / self._units.speed)
            if not self._done:
                self._gain = _CHANGE / max(float(np.linalg.norm(np.diff(accelerations, axis=0), axis=1).mean()), 1e-3)
            self._fit(self._acceleration, points, accelerations * np.float32(self._gain), COARSE)

    def _fit(self, estimate: FlowEstimator, points: np.ndarray, values: np.ndarray, grid: float) -> None:
        if not self._done:
            fit_through(estimate, points, values, Progress(), grid)
            return
        if self._done % _CHOOSE_EVERY == 1 + (self._done > 1):
            estimate.choose(points, values)
        outlying = outlier_variances(
            residual_against_neighbour(points, values - estimate.flow(points), 2 * estimate.spacing)
        )
        estimate.fit(points, values, estimate.smoothness.scatter**2 + outlying, estimate.useful(grid), _ITERATIONS)
