"""Trying again where the loop has found the particles, but has paired them by chance."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from jointpiv.energy.fit import Fit
from jointpiv.flow.first_guess import FARTHEST_REACH, USUAL_REACH
from jointpiv.flow.local.matching import is_confirmed, matched
from jointpiv.flow.strays import STRAY, is_coherent
from jointpiv.particles.clusters import Clusters
from jointpiv.particles.proposals import unlinked_candidates
from jointpiv.particles.selection import LEAST_SIGNIFICANCE
from jointpiv.reconstruction.convergence import BRIGHT, ConvergenceMonitor
from jointpiv.reconstruction.flow_block import FlowBlock

_log = logging.getLogger(__name__)

_LONE = 0.3  # of a typical intensity: a point of the residual that is this bright in all cameras is seldom a ghost
_FEWEST_GAINED = 10  # links, as many as one seed has
_LEAST_GAIN = 0.1  # of the unmatched particles; chance links fewer
_MOST_FAILURES = 2  # a later round has found more of the particles, and a third has nothing new


class Rematching:
    """Gives a `flow` block's estimator a new start, for as long as that finds links which it did not know."""

    def __init__(self, flow: FlowBlock) -> None:
        self._flow = flow
        self._failures = 0

    def attempt(self, fit: Fit, clusters: Clusters, monitor: ConvergenceMonitor) -> bool:
        """Whether the flow has changed. It takes all clear `clusters`, as a wrong link keeps one from belief."""
        estimator = self._flow.estimator
        if self._failures >= _MOST_FAILURES or not (estimator.may_adapt and self._flow.elastic):
            return False
        particles = clusters.particles
        clear = (fit.significances[clusters.brightest] > LEAST_SIGNIFICANCE) & ~particles.decoys
        particles = particles[clear & (particles.intensities > BRIGHT * monitor.typical)]
        unmatched = np.count_nonzero(estimator.unmatched(particles.first_positions, particles.displacements))
        if unmatched < _FEWEST_GAINED:
            return False
        spacing = estimator.particle_spacing
        sure = np.flatnonzero(is_coherent(particles.first_positions, particles.displacements, spacing))
        lone = unlinked_candidates(replace(fit.observations, images=fit.residual), _LONE * monitor.typical, 1)
        first, second = (np.r_[particles.positions[:, t], lone[t][:, :3]].astype(float) for t in range(2))
        reaches = (self._flow.longest,) if self._flow.longest else (USUAL_REACH, FARTHEST_REACH)
        rows, partners = matched(estimator.local_model, first, second, np.c_[sure, sure], reaches).T
        points = first[rows]
        displacements = second[partners] - points
        missed = np.linalg.norm(displacements - estimator.flow(points), axis=1) > STRAY * spacing
        if np.count_nonzero(missed) >= _FEWEST_GAINED:
            missed &= is_confirmed(estimator.local_model, points, displacements)
        gained = np.count_nonzero(missed)
        _log.info("%d particles were unmatched, and %d links were found that the flow had missed", unmatched, gained)
        if gained < max(_FEWEST_GAINED, _LEAST_GAIN * unmatched):
            self._failures += 1
            return False
        estimator.start_locally(points, displacements)
        return True
