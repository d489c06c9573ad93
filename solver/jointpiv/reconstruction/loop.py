"""The outer loop (the paper's figure 2): propose from the residual, minimise the energy, and prune."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv import limits
from jointpiv.energy import residual
from jointpiv.energy.descent import Fit, FlowCoupling, descend
from jointpiv.energy.observations import Observations
from jointpiv.energy.state import ParticleState
from jointpiv.flow.estimator import COARSE, FINE, MEDIUM, FlowEstimator
from jointpiv.particles.clusters import Clusters, cluster_radius, find_clusters
from jointpiv.particles.merging import residual_against_neighbour
from jointpiv.progress import Progress
from jointpiv.psf.gaussian_kernels import WIDEST
from jointpiv.reconstruction import imaging as imaging_step
from jointpiv.reconstruction import population
from jointpiv.reconstruction.convergence import BRIGHT, ConvergenceMonitor
from jointpiv.reconstruction.domain import occupied_domain
from jointpiv.selfcal.correction import CameraCorrection
from jointpiv.settings import Settings

_STEPS = 16
_CALM_STEPS = 12
_LAST_STEPS = 6  # of the particles, per round
_FLOW_STEPS = 7
_LAST_FLOW_STEPS = 30
_BOTH_EXPOSURES = 3.0  # a displacement has two positions' variance, and overlaps add to it


class Rounds:
    """The solver's state. `estimate` is None for a single exposure, which has no flow."""

    def __init__(
        self,
        observations: Observations,
        cloud: ParticleState,
        estimate: FlowEstimator | None,
        settings: Settings,
        spacing: float,
    ) -> None:
        self.observations = observations
        self.estimate = estimate
        self.settings = settings
        self.cloud = population.distinct(cloud[cloud.intensities > 0])
        self.monitor = ConvergenceMonitor(observations)
        self.misalignment = CameraCorrection(observations)
        self._fit: Fit | None = None
        self._body_radius = cluster_radius(spacing)
        self._tiles = residual.mean_squares(observations.images)
        self._whole = residual.energy(self._tiles)
        self.iterations: list[tuple[int, float, int]] = []

    def run(self, progress: Progress) -> Fit:
        """Iterate until the particles settle, stop improving, or the rounds run out."""
        for number in range(self.settings.max_rounds):
            count = len(self.monitor.bright)
            progress(0.9 * self.monitor.share_done, f"round {number + 1}" + (f", {count:,} particles" if count else ""))
            fit = self._round(number)
            if number > self.settings.pyramid_levels and self.monitor.finished:
                break
        progress(0.9, "polishing")
        self.cloud = population.survivors(self.cloud, fit, self.observations)
        fit = self._descend(self.observations, _LAST_STEPS)
        self._update_flow(fit, self.clusters(fit), True, FINE, _LAST_FLOW_STEPS)
        return self._descend(self.observations, _LAST_STEPS) if self.settings.tie == "rigid" else fit

    def unexplained(self, fit: Fit) -> float:
        """The data term, as a share of its value with no particles."""
        return residual.energy(fit.tiles) / self._whole

    def clusters(self, fit: Fit) -> Clusters:
        return find_clusters(fit.cloud, self._body_radius)

    def _round(self, number: int) -> Fit:
        monitor = self.monitor
        blur = self._blur(number)
        observations = self.observations.blurred(blur) if blur > 1 else self.observations
        if self._fit is not None:
            fit = self._descend(observations, 1) if self._blur(number - 1) > 1 else self._fit
            self.cloud = population.replenished(self.cloud, fit, observations, monitor, number, self.estimate)
        limits.refuse_above(len(self.cloud) / 8, limits.MOST_PARTICLES, "particles", "Solve the volume in parts.")
        fit = self._descend(observations, _CALM_STEPS if number and monitor.calm else _STEPS)
        clusters = self.clusters(fit)
        afresh = not monitor.almost_settled
        monitor.take(clusters.cloud, self.unexplained(fit), max(0.5, self._body_radius / 2))
        self._update_flow(
            fit, clusters, number % 2 == 0, MEDIUM if monitor.almost_settled else COARSE, _FLOW_STEPS, afresh
        )
        if blur == 1:
            self._learn_imaging(fit)
        return fit

    def _blur(self, number: int) -> float:
        """The pyramid: from the widest blob that can be drawn down to the true one."""
        levels = self.settings.pyramid_levels
        widest = max(min(WIDEST / self.observations.psf.sigmas.max(), 1.5), 1.0)
        return widest ** (1 - number / (levels - 1)) if number < levels - 1 else 1.0

    def _descend(self, observations: Observations, steps: int) -> Fit:
        """The particles' block."""
        tie = None
        if self.estimate is not None:
            tie = FlowCoupling(
                self.estimate.flow, None if self.settings.tie == "rigid" else self.estimate.smoothness.scatter
            )
        self._fit = fit = descend(observations, self.cloud, tie, self.settings.sparsity, steps, self._tiles, self._fit)
        self.cloud = fit.cloud
        self._tiles = fit.tiles
        self.iterations += fit.iterations(len(self.monitor.changes) + 1, self._whole)
        return fit

    def _update_flow(
        self, fit: Fit, clusters: Clusters, choose: bool, grid: float, iterations: int, afresh: bool = False
    ) -> None:
        """The flow's block: the displacements move with the flow, in the data term's own metric."""
        if self.estimate is None:
            return
        bright = clusters.cloud.intensities > BRIGHT * self.monitor.typical
        which = clusters.brightest[bright]
        cloud = clusters.cloud[bright]
        points = cloud.first_positions
        targets = cloud.displacements + fit.untying(which)
        if choose:
            sure = np.flatnonzero(cloud.intensities > 0.5 * self.monitor.typical)
            self.estimate.choose(
                points.take(sure, 0), targets.take(sure, 0), keep_length=not self.monitor.almost_settled
            )
        misses = residual_against_neighbour(points, targets - self.estimate.flow(points), 2 * self.estimate.spacing)
        tie = FlowCoupling(self.estimate.flow, self.estimate.smoothness.scatter)
        variances = tie.variances(misses, fit.levels[which]) + _BOTH_EXPOSURES * fit.position_variances(which)
        self.estimate.fit(points, targets, variances, grid, iterations, afresh)

    def _learn_imaging(self, fit: Fit) -> None:
        settled = self.monitor.almost_settled
        misalignment = self.misalignment if self.settings.self_calibration == "auto" else None
        keep_widths = bool(self.settings.blob_size) or not settled
        which = imaging_step.calibration_sample(fit, self.monitor.typical)
        self.observations = observations = imaging_step.refine_imaging(fit, which, keep_widths, misalignment)
        if not observations.background_free:
            self._whole = residual.energy(residual.mean_squares(observations.images))
        if settled:
            self.observations = replace(observations, domain=occupied_domain(observations, self.monitor.bright))
            self.cloud = imaging_step.with_flicker(fit, which)
