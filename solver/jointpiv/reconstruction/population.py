"""Which particles go into the next round: the survivors of the last, and new ones from its residual."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.energy.descent import Fit
from jointpiv.energy.observations import Observations
from jointpiv.energy.state import ParticleState
from jointpiv.flow.estimator import FlowEstimator
from jointpiv.particles.merging import merged, split
from jointpiv.particles.proposals import SHARE, Proposer
from jointpiv.particles.splitting import find_twins
from jointpiv.reconstruction.convergence import ConvergenceMonitor
from jointpiv.volume import Volume

_BOLD = (5, 0.1)
_SPARING = (2, 0.4)  # depths per line of sight, and the least evidence in residual levels
_AMBIGUOUS_LEVEL = 0.05  # of the residual
_LOWEST_FLOOR = 0.003
_LINK_REACH = 32.0  # voxels
_DEAD = 0.01
_SAME_PROPOSAL = 1.3
_WIDEST_MERGE = 2.0  # voxels
_MERGE_TOLERANCE = (4.0, 0.015)
_TRACKED_TOLERANCE = (1.5, 0.045)  # in residual levels, and at least
_TWIN_SIGNIFICANCE = 3.0  # residual levels


def propose(
    observations: Observations,
    images: np.ndarray,
    level: float,
    turn: int,
    ambiguous: bool,
    estimate: FlowEstimator | None,
) -> ParticleState:
    """Proposals from (residual) images whose root mean square is about `level`.

    While the images are `ambiguous`, the true particles are found by offering many, and letting them compete.
    """
    depths, floor = _BOLD if ambiguous else _SPARING
    proposer = Proposer(observations, images, turn)
    floor = max(floor * level, _LOWEST_FLOOR)
    if estimate is None:
        return proposer.supported(floor, depths, None)
    longest = estimate.longest(observations.domain)
    given = estimate.settings.max_displacement
    reach = given / estimate.units.voxel if given else _LINK_REACH
    cloud = proposer.supported(floor, depths, estimate.flow, longest)
    if estimate.settings.tie == "elastic":
        cloud += proposer.linked(level, estimate.flow, longest, reach)
    return cloud[np.linalg.norm(cloud.displacements, axis=1) <= reach] if given else cloud


def replenished(
    cloud: ParticleState, fit: Fit, observations: Observations, monitor: ConvergenceMonitor, turn: int, estimate: FlowEstimator | None,
    sought: Volume | None = None,
) -> ParticleState:  # fmt: skip
    """A fit's cloud for the next round. A series has its new particles `sought` in a part of the domain."""
    ambiguous = monitor.many_faint or fit.level > max(_AMBIGUOUS_LEVEL, 3 * observations.noise.mean())
    searched = replace(observations, domain=sought or observations.domain)
    old = survivors(cloud, fit, observations, _TRACKED_TOLERANCE if sought else _MERGE_TOLERANCE)
    new = propose(searched, fit.data.residual, fit.level, turn, ambiguous, estimate)
    if monitor.calm:
        old, new = _with_twins(old, new, fit.level, observations.psf.sigma)
    return (old + distinct(new)).in_memory_order()


def distinct(proposals: ParticleState) -> ParticleState:
    """A particle that was proposed from both exposures, once."""
    return merged(proposals.in_memory_order(), _SAME_PROPOSAL)


def survivors(
    cloud: ParticleState, fit: Fit, observations: Observations, alike: tuple[float, float] = _MERGE_TOLERANCE
) -> ParticleState:
    """A fit's cloud without the particles that have faded or left the domain, and with split ones joined."""
    alive = (cloud.intensities > _DEAD) & observations.domain.grown(1.0).contains(cloud.first_positions)
    tolerance = np.maximum(alike[0] * fit.levels[alive], alike[1]) * observations.psf.sigma**2
    return merged(cloud[alive], _WIDEST_MERGE, tolerance)


def survivors_and_twins(cloud: ParticleState, fit: Fit, observations: Observations, floor: float) -> ParticleState:
    """The survivors of a single exposure's settled fit, where those above `floor` that are two have been halved."""
    parents, shifts = find_twins(fit, floor)
    others = replace(cloud, intensities=cloud.intensities.copy())
    others.intensities[parents] = 0
    return survivors(others, fit, observations, _TRACKED_TOLERANCE) + cloud[parents].halved(
        np.arange(len(parents)), shifts
    )


def _with_twins(
    cloud: ParticleState, proposals: ParticleState, level: float, sigma: float
) -> tuple[ParticleState, ParticleState]:
    """Split the particles that clear proposals show to be two. Returns the cloud, and the other proposals."""
    clear = np.flatnonzero(proposals.intensities > SHARE * _TWIN_SIGNIFICANCE * level)
    cloud, used = split(cloud, proposals.first_positions[clear], proposals.intensities[clear] / SHARE, sigma)
    return cloud, proposals[np.delete(np.arange(len(proposals)), clear[used])]
