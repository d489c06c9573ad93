"""The proposal stage: candidate particles with a first velocity, before any minimising."""

from __future__ import annotations

import numpy as np

from jointpiv.energy.state import ParticleState
from jointpiv.flow.estimator import FlowEstimator
from jointpiv.flow.first_guess import first_flow
from jointpiv.outputs import Particles
from jointpiv.particles.proposals import Proposer
from jointpiv.progress import Progress
from jointpiv.reconstruction import population
from jointpiv.reconstruction.problem import Problem
from jointpiv.settings import Settings

_VOTER_FLOOR = 0.25
_VOTER_DEPTHS = 3
_FIRST_LEVEL = 2.5  # nothing is explained yet


def new_estimate(problem: Problem, settings: Settings) -> FlowEstimator:
    return FlowEstimator(settings, problem.units, problem.layout, problem.observations.domain, problem.spacing)


def vote_for_flow(estimate: FlowEstimator, first: np.ndarray, second: np.ndarray) -> None:
    given = estimate.settings.max_displacement
    reach = given / estimate.units.voxel if given else None
    estimate.flow = first_flow(first, second, estimate.smoothness.prior, estimate.domain, estimate.spacing, reach)


def voted_estimate(problem: Problem, settings: Settings) -> FlowEstimator:
    estimate = new_estimate(problem, settings)
    vote_for_flow(
        estimate,
        *Proposer(problem.observations, problem.observations.images, 0).each_exposure(_VOTER_FLOOR, _VOTER_DEPTHS),
    )
    return estimate


def first_proposals(problem: Problem, settings: Settings, progress: Progress) -> Particles:
    observations = problem.observations
    estimate = None
    if observations.exposures == 2:
        progress(0.0, "finding a first flow")
        estimate = voted_estimate(problem, settings)
    progress(0.7, "proposing particles")
    cloud = population.propose(observations, observations.images, _FIRST_LEVEL, 0, True, estimate)
    return as_particles(problem, cloud)


def as_particles(problem: Problem, cloud: ParticleState) -> Particles:
    velocities = cloud.displacements.astype(float) * problem.units.speed if cloud.positions.shape[1] == 2 else None
    return Particles(problem.units.to_world(cloud.first_positions), velocities, cloud.intensities)
