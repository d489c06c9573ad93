"""Trying again where the loop has found the particles, but has paired them by chance."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from jointpiv.energy.fit import Fit
from jointpiv.energy.state import ParticleState
from jointpiv.flow.estimator import FlowEstimator
from jointpiv.flow.field import USUAL_REACH
from jointpiv.flow.local.fit import Kriging
from jointpiv.flow.model import Measurements
from jointpiv.images.estimates import FAINTEST_TRACER
from jointpiv.linking.first_guess import FARTHEST_REACH
from jointpiv.linking.growing import is_confirmed, match_points
from jointpiv.linking.strays import STRAY, is_coherent, is_stray, is_unmatched
from jointpiv.particles.proposals import unlinked_candidates

_log = logging.getLogger(__name__)

_FEWEST_GAINED = 10  # links, as many as one seed has
_LEAST_GAIN = 0.1  # of the unmatched particles; chance links fewer


def rematch(
    estimator: FlowEstimator, fit: Fit, clear: ParticleState, typical: float, longest: float | None
) -> bool | None:
    """Give the estimator a new start from links that it did not know, and return whether there were enough of them.

    The answer is None if too few particles lie in unmatched regions to try. `clear` are the fit's bright particles,
    accepted or not, as a wrong link keeps one from being accepted. `longest` is any limit on the displacements.
    """
    points = clear.first_positions
    unmatched = np.count_nonzero(is_unmatched(points, is_stray(estimator, points, clear.displacements)))
    if unmatched < _FEWEST_GAINED:
        return None
    spacing = estimator.particle_spacing
    kriging = Kriging.under(estimator.assumptions)
    sure = np.flatnonzero(is_coherent(points, clear.displacements, STRAY * spacing, np.arange(len(points))))
    lone = unlinked_candidates(replace(fit.observations, images=fit.residual), FAINTEST_TRACER * typical, 1)
    first, second = (np.r_[clear.positions[:, t], lone[t][:, :3]].astype(float) for t in range(2))
    reaches = (longest,) if longest else (USUAL_REACH, FARTHEST_REACH)
    rows, partners = match_points(kriging, first, second, np.c_[sure, sure], reaches).T
    points = first[rows]
    displacements = second[partners] - points
    missed = np.linalg.norm(displacements - estimator.flow(points), axis=1) > STRAY * spacing
    if np.count_nonzero(missed) >= _FEWEST_GAINED:
        missed &= is_confirmed(kriging, points, displacements)
    gained = np.count_nonzero(missed)
    _log.info("%d particles were unmatched, and %d links were found that the flow had missed", unmatched, gained)
    if gained < max(_FEWEST_GAINED, _LEAST_GAIN * unmatched):
        return False
    estimator.use_patches(Measurements(points, displacements, np.zeros(len(points)), np.zeros(len(points))))
    return True
