"""The flow's part in the loop: it holds the particles, guides the proposals, and is fitted to the particles in turn."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jointpiv.energy.coupling import FlowCoupling, flow_variances
from jointpiv.energy.fit import Fit
from jointpiv.energy.state import ParticleState
from jointpiv.flow.debris import is_debris
from jointpiv.flow.estimator import FlowEstimator
from jointpiv.particles.clusters import Clusters
from jointpiv.particles.proposals import Guidance
from jointpiv.reconstruction.convergence import ConvergenceMonitor

_SURE = 0.5  # of a typical intensity: hardly a ghost is this bright, and a few would spoil the choice of prior
_BOTH_EXPOSURES = 3.0  # a displacement has two positions' variance, and overlapping images add half as much again

# While ghosts are being thinned out. They scatter widely about the flow, and a tie as loose as that lets them slide
# onto any light, so it is kept at a third of their scatter. Held so, the particles show only part of the flow's error.
_THINNING_VARIANCE = 1 / 9
_OVER_RELAXATION = 1.8  # of the flow's step; from 2 on, an error that is shown in full would grow


@dataclass(frozen=True)
class FlowBlock:
    """`elastic` is whether particles may differ from the flow, and `longest` any limit on their motion, in voxels."""

    estimator: FlowEstimator
    elastic: bool
    longest: float | None

    def coupling(self, evenly: bool = False, thinning: bool = False) -> FlowCoupling:
        """What holds the particles to the current flow. `evenly` suits a crowd of ghosts, whose scatter misleads."""
        estimator = self.estimator
        scatter = estimator.scatter
        at = (lambda points: np.full(len(points), scatter, np.float32)) if evenly else estimator.scatter_at
        return FlowCoupling(estimator.flow, at if self.elastic else None, _THINNING_VARIANCE if thinning else 1.0)

    def guidance(self) -> Guidance:
        """What gives proposals their second position."""
        return Guidance(self.estimator.flow, self.longest, self.elastic)

    def strays(self, particles: ParticleState) -> np.ndarray:
        """(n,) the square of each particle's difference from the flow, in units of their median."""
        squares = np.square(particles.displacements - self.estimator.flow(particles.first_positions)).sum(axis=1)
        return squares / (np.median(squares) + 1e-9) if len(squares) else squares

    def step(
        self, fit: Fit, tracers: Clusters, monitor: ConvergenceMonitor, grid: float, iterations: int, *,
        choose_prior: bool, afresh: bool = False,
    ) -> None:  # fmt: skip
        """Fit the flow to the `tracers`, on a `grid` in particle spacings.

        The displacements are eliminated along with it: each counts as what the images alone would make it, with the
        variance that they leave. Held fixed, they would hand the old flow back, and a rigid tie would never move.
        So this step is elastic under any setting.
        """
        particles, rows = tracers.of_rows(
            ~is_debris(tracers.particles.first_positions, tracers.particles.displacements)
        )
        points = particles.first_positions
        targets = particles.displacements + fit.gauss_newton_correction(rows)
        if choose_prior:
            sure = np.flatnonzero(particles.intensities > _SURE * monitor.typical)
            keep_length = not monitor.trusted
            self.estimator.fit_hyperparameters(points.take(sure, 0), targets.take(sure, 0), keep_length)
        variances = flow_variances(self.estimator.scatter, fit.residual_rms[rows])
        variances = variances + self.estimator.outlier_variances(points, targets)
        noise = _BOTH_EXPOSURES * fit.position_variances(rows)
        variances += noise
        if monitor.thinning:  # the faint ones are mostly ghosts, which only hand the old flow back
            variances *= (monitor.typical / particles.intensities) ** 2
            targets += (_OVER_RELAXATION - 1) * (targets - self.estimator.flow(points))
        self.estimator.fit(points, targets, variances, grid, iterations, afresh, noise)
