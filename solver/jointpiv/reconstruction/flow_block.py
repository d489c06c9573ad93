"""The flow's part in the loop: it holds the particles, guides the proposals, and is fitted to the particles in turn."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jointpiv.energy.coupling import FlowCoupling, flow_variances
from jointpiv.energy.fit import Fit
from jointpiv.energy.state import ParticleState
from jointpiv.flow.estimator import FlowEstimator
from jointpiv.flow.model import Effort
from jointpiv.linking.strays import is_debris
from jointpiv.particles.clusters import Clusters
from jointpiv.particles.proposals import Guidance

_BOTH_EXPOSURES = 3.0  # a displacement has two positions' variance, and overlapping images add half as much again


class FlowPlan(NamedTuple):
    """How the flow is fitted.

    effort        how far the fit goes
    relaxation    the factor on the step; above 1, the particles also count by their brightness
    refit_after   the `drift` of the tracers since the last fit, below which the flow is left as it is
    prior_after   the same for choosing the prior
    amid_ghosts   whether many particles are ghosts; the prior then follows the brighter half, and keeps its length
    """

    effort: Effort
    relaxation: float = 1.0
    refit_after: float = 0.0
    prior_after: float = np.inf
    amid_ghosts: bool = False


@dataclass(frozen=True)
class FlowBlock:
    """`elastic` is whether particles may differ from the flow, and `longest` any limit on their motion, in voxels."""

    estimator: FlowEstimator
    elastic: bool
    longest: float | None

    def coupling(self, variance_share: float = 1.0) -> FlowCoupling:
        """Return what holds the particles to the current flow.

        With a `variance_share` below 1 they are held more tightly, and everywhere alike. That suits a crowd of ghosts,
        whose local scatter misleads.
        """
        estimator = self.estimator
        scatter = estimator.scatter
        at = estimator.scatter_at if variance_share == 1 else lambda points: np.full(len(points), scatter, np.float32)
        return FlowCoupling(estimator.flow, at if self.elastic else None, variance_share)

    def guidance(self) -> Guidance:
        """What gives proposals their second position."""
        return Guidance(self.estimator.flow, self.longest, self.elastic)

    def relative_residuals(self, particles: ParticleState) -> np.ndarray:
        """Return the (n,) square of each particle's difference from the flow, in units of their median."""
        squares = np.square(particles.displacements - self.estimator.flow(particles.first_positions)).sum(axis=1)
        return squares / (np.median(squares) + 1e-9) if len(squares) else squares

    def step(self, fit: Fit, tracers: Clusters, typical: float, plan: FlowPlan, chooses_prior: bool) -> None:
        """Fit the flow to the `tracers`, among which the `typical` intensity is given.

        The displacements are eliminated along with it: each counts as what the images alone would make it, with the
        variance that they leave. Held fixed, they would hand the old flow back, and a rigid tie would never move.
        So this step is elastic under any setting.
        """
        particles, rows = tracers.of_rows(
            ~is_debris(tracers.particles.first_positions, tracers.particles.displacements)
        )
        points = particles.first_positions
        targets = particles.displacements + fit.gauss_newton_correction(rows)
        position_variances = fit.position_variances(rows)
        noise = _BOTH_EXPOSURES * position_variances
        if chooses_prior and len(rows):
            sure = fit.significances[rows] >= np.quantile(fit.significances[rows], 0.5 if plan.amid_ghosts else 0)
            known = 0.0 if plan.amid_ghosts else 2 * float(np.median(position_variances))
            self.estimator.fit_hyperparameters(points[sure], targets[sure], plan.amid_ghosts, known)
        variances = flow_variances(self.estimator.scatter, fit.residual_rms[rows])
        variances = variances + self.estimator.outlier_variances(points, targets)
        variances += noise
        if plan.relaxation > 1:  # the faint ones are mostly ghosts, which only hand the old flow back
            variances *= (typical / particles.intensities) ** 2
            targets += (plan.relaxation - 1) * (targets - self.estimator.flow(points))
        self.estimator.fit(points, targets, variances, plan.effort, noise)
