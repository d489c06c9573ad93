"""Where the loop starts. For a pair that is a first flow, and the first proposals or the user's own particles."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from jointpiv.compute.filters import box_mean
from jointpiv.energy.coupling import PositionPrior
from jointpiv.energy.observations import SHARPENING, Observations
from jointpiv.energy.state import ParticleState
from jointpiv.errors import InputError, ReconstructionError
from jointpiv.flow.estimator import FlowEstimator
from jointpiv.flow.model import COARSE, Effort
from jointpiv.images.estimates import FAINTEST_TRACER
from jointpiv.linking.first_guess import voted_flow
from jointpiv.outputs import Particles
from jointpiv.particles.decoys import decoy_stride
from jointpiv.particles.proposals import SHARE, Guidance, propose, unlinked_candidates
from jointpiv.particles.pruning import distinct
from jointpiv.progress import Progress
from jointpiv.psf.streaks import Motion
from jointpiv.reconstruction.flow_block import FlowBlock
from jointpiv.reconstruction.problem import Problem
from jointpiv.selfcal.correction import CameraCorrection
from jointpiv.settings import Settings
from jointpiv.volume import Volume

_VOTER_DEPTHS = 3  # per peak; true votes grow with the depths, but chance ones with their square
_FIRST_RMS = 10 * FAINTEST_TRACER  # so that the bold effort's floor is the voters' too

# In crowded images the best depths are ghosts where the light is thickest, and the volume's corners get no votes. So if
# the small windows agree far less than the large ones, the vote is repeated on sharpened images less their local mean.
_CLEAR_VOTES = 0.8
_CROWD_SIDE = 31  # pixels: hundreds of particle images
_CROWD_SHARE = 0.7  # of that mean; a faint particle between bright ones lies a little below it
_BRIGHTEST_PART = 0.9  # quantile of the image, which leaves out a reflection

_OUTSIDE = 2.0  # voxels beyond the domain; a given particle this close is drawn in by the first step
_OWN_INTENSITIES = (0.02, 5.0)  # a median outside this range is on another tool's scale, which says nothing here
_START_VARIANCE = 0.1  # voxels^2: a third of a voxel, as the velocities may be a voted flow's
_START_ITERATIONS = 3  # the fresh start does the work, and the first round fits again


@dataclass(frozen=True)
class Start:
    """Where the loop begins. Lengths are in voxels.

    correction        the one that the observations' rig has
    flow              for two exposures; its estimator is improved in place
    motion            for one exposure: how the particles move, if streaks along that are to be measured
    prior             for one exposure: where the particles are expected, if anywhere
    mean_squares      the `local_mean_square` that the residual is expected to have; by default the images' own
    proposal_domain   where new particles are sought; by default the whole domain
    first_turn        chooses the camera that proposes first
    decoy_stride      the peaks per one that proposes decoys; None for no decoys
    is_gaussian       as in `Problem`
    cluster_radius    within which particles are taken for parts of one, if that is known
    """

    observations: Observations
    particles: ParticleState
    correction: CameraCorrection
    particle_spacing: float
    flow: FlowBlock | None = None
    motion: Motion | None = None
    prior: PositionPrior | None = None
    mean_squares: np.ndarray | None = None
    proposal_domain: Volume | None = None
    first_turn: int = 0
    decoy_stride: int | None = None
    is_gaussian: bool = False
    cluster_radius: float | None = None


def new_estimator(problem: Problem, settings: Settings) -> FlowEstimator:
    """A flow at rest over the problem's domain, with the prior that the settings ask for."""
    fixed_length = problem.units.length(settings.smoothness)
    domain = problem.observations.domain
    geometry = problem.observations.geometry
    return FlowEstimator(domain, problem.particle_spacing, settings.prior, settings.divergence, fixed_length, geometry)


def voted_estimator(problem: Problem, settings: Settings, voters: list[np.ndarray] | None = None) -> FlowEstimator:
    """A first flow from both exposures' (n, 4) rows of x, y, z and weight, or else from the images' own candidates."""
    observations = problem.observations

    def voted(rows: list[np.ndarray]) -> tuple[FlowEstimator, float]:
        estimator = new_estimator(problem, settings)
        longest = problem.units.length(settings.max_displacement)
        guess, clarity = voted_flow(
            rows[0], rows[1], estimator.prior, estimator.domain, estimator.particle_spacing, longest
        )
        estimator.start_from(guess)
        return estimator, clarity

    estimator, clarity = voted(voters or unlinked_candidates(observations, FAINTEST_TRACER, _VOTER_DEPTHS))
    if voters or clarity >= _CLEAR_VOTES or not _are_crowded(observations):
        return estimator
    sharp = observations.resized(observations.feasible_width(SHARPENING))
    detail = replace(sharp, images=sharp.images - _CROWD_SHARE * box_mean(sharp.images, _CROWD_SIDE))
    with suppress(ReconstructionError):
        other, its_clarity = voted(unlinked_candidates(detail, (1 - _CROWD_SHARE) * FAINTEST_TRACER, _VOTER_DEPTHS))
        return other if its_clarity > clarity else estimator
    return estimator


def _are_crowded(observations: Observations) -> bool:
    """Whether the mean light somewhere reaches the voters' floor, so that every line of sight passes it by chance."""
    return bool(np.quantile(box_mean(observations.images[0], _CROWD_SIDE)[::4, ::4], _BRIGHTEST_PART) > FAINTEST_TRACER)


def first_proposals(problem: Problem, settings: Settings, progress: Progress) -> Particles:
    """Candidates from the images themselves, in world units. With two exposures they have a first velocity."""
    observations = problem.observations
    guidance = None
    if observations.exposures == 2:
        progress(0.0, "finding a first flow")
        flow = voted_estimator(problem, settings).flow
        guidance = Guidance(flow, problem.units.length(settings.max_displacement), settings.tie == "elastic")
    progress(0.7, "proposing particles")
    proposals = propose(observations, observations.images, _FIRST_RMS, 0, True, guidance)
    velocities = proposals.displacements.astype(float) * problem.units.speed if guidance else None
    return Particles(problem.units.to_world(proposals.first_positions), velocities, proposals.intensities)


def pair_start(problem: Problem, settings: Settings, given: Particles | None, progress: Progress) -> Start:
    """The loop's start at the `given` particles, or else at the first proposals.

    The proposals take the same way as a user's particles, through world units and a flow fitted to their
    velocities. That costs little, and makes Proposals followed by Solve give exactly what Solve gives alone.
    """
    observations = problem.observations
    if given is None or not len(given):
        given = first_proposals(problem, settings, progress)
    points = problem.units.to_voxels(np.asarray(given.positions, float)).astype(np.float32)
    inside = observations.domain.grown(_OUTSIDE).contains(points)
    if len(points) and not inside.any():
        raise InputError("none of the starting particles lies in the volume. Give them in the calibration's units.")
    given = given[inside]
    points = points[inside]

    positions = points[:, None]
    flow = None
    if observations.exposures == 2:
        estimator, displacements = _first_motion(problem, settings, points, given.velocities)
        positions = np.stack([points, points + displacements], axis=1)
        flow = FlowBlock(estimator, settings.tie == "elastic", problem.units.length(settings.max_displacement))
    particles = ParticleState.of(positions, starting_intensities(given), observations.cameras)
    stride = decoy_stride(np.prod(observations.volume.size) / problem.particle_spacing**3)
    guidance = None if flow is None else flow.guidance()
    decoys = propose(observations, observations.images, _FIRST_RMS, 0, True, guidance, [stride])
    particles = distinct(particles[particles.intensities > 0] + decoys)
    return Start(
        observations,
        particles,
        problem.correction,
        problem.particle_spacing,
        flow=flow,
        decoy_stride=stride,
        is_gaussian=problem.is_gaussian,
    )


def starting_intensities(given: Particles) -> np.ndarray:
    """(n,) the particles' own intensities if they are on our scale, and else a cautious one for all."""
    low, high = _OWN_INTENSITIES
    if given.intensities is not None and len(given) and low < np.median(given.intensities) < high:
        return given.intensities
    return np.full(len(given), SHARE)


def _first_motion(
    problem: Problem, settings: Settings, points: np.ndarray, velocities: np.ndarray | None
) -> tuple[FlowEstimator, np.ndarray]:
    """A flow and the points' (n, 3) displacements: from their world velocities, or else from votes."""
    if velocities is None:
        estimator = voted_estimator(problem, settings)
        return estimator, estimator.flow(points)
    estimator = new_estimator(problem, settings)
    displacements = (velocities / problem.units.speed).astype(np.float32)
    per_particle = len(points) * problem.particle_spacing**3 / np.prod(problem.observations.domain.size)
    some = slice(None, None, 1 + int(per_particle))  # as many as there are true particles, which sets the grid
    variances = np.full(len(points[some]), _START_VARIANCE)
    estimator.restart()
    estimator.fit(points[some], displacements[some], variances, Effort(COARSE, _START_ITERATIONS))
    return estimator, displacements
