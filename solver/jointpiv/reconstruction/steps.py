"""The steps of the loop. Each changes the state as a plan says, and none knows the phase.

A step that concerns the flow does nothing for a single exposure, which has none.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv import limits
from jointpiv.energy import descent, residual
from jointpiv.energy.fit import Step
from jointpiv.energy.state import ParticleState
from jointpiv.flow.seeding import mean_spacing
from jointpiv.images.estimates import FAINTEST_TRACER
from jointpiv.imaging import refining
from jointpiv.imaging.domain import search_box
from jointpiv.imaging.haze import with_haze_and_noise
from jointpiv.imaging.streaks import with_streaks
from jointpiv.imaging.view_gains import with_view_gains
from jointpiv.linking import rematching
from jointpiv.linking.pairing import likeliest_pairing
from jointpiv.linking.relinking import relinked
from jointpiv.particles import proposals, selection
from jointpiv.particles.clusters import cluster_radius, find_clusters
from jointpiv.particles.decoys import LIKELIEST_GHOST, ghost_share
from jointpiv.particles.large import fitted_as_one
from jointpiv.particles.pruning import distinct, pruned, untried
from jointpiv.psf.streaks import StreakedPsf
from jointpiv.reconstruction.phases import drift, flow_is_moving, ghosts_are_few, was_crowded
from jointpiv.reconstruction.state import Plan, State
from jointpiv.selfcal.refinement import refined_correction, refined_shake

_GHOSTS_ABOUND = 0.67  # share of the significant particles that are accepted; a right solution has nearly all
_FEWEST_FOR_BOX = 200  # tracers; fewer do not show where the fluid is lit
_MOST_FAILED_REMATCHES = 2  # a later round has found more of the particles, and a third has nothing new


def descend(state: State, plan: Plan) -> None:
    """Take the particles' block of the energy, and join the parts of large particles."""
    flow = state.flow
    limits.check_candidate_count(len(state.particles))
    vars(state).pop("fit", None)  # the descent with all proposals is where the memory peaks
    state.fit = descent.descend(
        state.observations.resized(state.width),
        state.particles,
        flow.coupling(plan.variance_share) if flow else state.start.prior,
        state.settings.sparsity,
        plan.iterations,
        state.mean_squares,
        smoothness=flow.estimator.model.smoothness if flow else 0.0,
        lipschitz=state.lipschitz,
        buffer=state.buffer,
        sparsity_share=plan.sparsity_share,
        all_steps=was_crowded(state.rounds),
    )
    state.particles = state.fit.particles
    state.lipschitz = state.fit.lipschitz
    state.clusters = find_clusters(state.particles, state.cluster_radius)
    for energy, count in state.fit.history:
        state.history.append((len(state.rounds) + 1, Step(energy.relative_to(state.initial_energy), count)))


def follow_residual(state: State, _: Plan) -> None:
    """Let the energy's weights follow the residual."""
    state.mean_squares = state.fit.mean_squares


def tighten_weights(state: State, _: Plan) -> None:
    """Let the energy's weights follow the residual only where it has fallen, so that no term can grow by them."""
    state.mean_squares = np.minimum(state.mean_squares, state.fit.mean_squares)


def set_width(state: State, plan: Plan) -> None:
    """Blur or sharpen the images from now on, as far as their PSF allows."""
    width = state.observations.feasible_width(plan.width)
    if width > 1:
        levels = state.settings.pyramid_levels - 1
        width **= max(levels - len(state.rounds), 0) / max(levels, 1)
    is_stale = width != state.width and len(state.rounds) > 0
    state.width = width
    if is_stale:  # the last residual is that of other images
        for step in (descend, follow_residual, accept_bright):
            step(state, replace(plan, iterations=1))


def measure_clusters(state: State, _: Plan) -> None:
    """Find the distance within which particles are parts of one, and join them by it."""
    fit = state.fit
    parts = fit.particles[fit.are_significant & fit.are_inside & ~fit.particles.decoys]
    # The first guess counts only clear peaks, which in dim images are few of the particles.
    spacing = min(state.start.particle_spacing, mean_spacing(len(parts), state.observations.domain))
    radius = cluster_radius(spacing, parts.first_positions, parts.intensities > FAINTEST_TRACER * state.typical)
    if radius != state.cluster_radius:
        state.cluster_radius = radius
        state.clusters = find_clusters(fit.particles, radius)


def accept_bright(state: State, _: Plan) -> None:
    """Take the bright clusters for tracers, as the sparsity term presses the ghosts down."""
    state.accepted = _are_bright(state)
    targets, decoys = np.bincount(state.clusters.particles.decoys[state.accepted], minlength=2)
    state.ghost_probabilities = np.where(
        state.accepted, ghost_share(targets, decoys, state.start.decoy_stride or 1), 1.0
    )


def accept_unlike_decoys(state: State, _: Plan) -> None:
    """Take the clusters for tracers that are unlikely to be ghosts."""
    residuals = state.flow.relative_residuals(state.clusters.particles) if state.flow else None
    stride = state.start.decoy_stride
    state.ghost_probabilities = selection.ghost_probabilities(state.fit, state.clusters, stride, residuals)
    state.accepted = state.ghost_probabilities < LIKELIEST_GHOST


def place_large_particles(state: State, _: Plan) -> None:
    """Fit each tracer as one particle, if many are drawn in parts."""
    particles = state.clusters.particles
    rows = np.flatnonzero(state.accepted & ~particles.decoys)
    coupling = state.flow.coupling() if state.flow else state.start.prior
    positions = particles.positions.copy()
    positions[rows] = fitted_as_one(state.fit, particles[rows], state.cluster_radius, coupling)
    state.clusters = state.clusters._replace(particles=replace(particles, positions=positions))


def prune(state: State, plan: Plan) -> None:
    """Remove the particles that gain less than the margin, and merge two that stand for one."""
    fit = state.fit
    kept = fit.signal_to_noise >= plan.margin
    state.particles = pruned(state.particles[kept], fit.image_noise[kept], fit.observations, plan.merging)


def propose(state: State, plan: Plan) -> None:
    """Add proposals from the residual images, and decoys."""
    state.particles = (state.particles + _proposals(state, plan)).in_memory_order()


def propose_untried(state: State, plan: Plan) -> None:
    """Add only the proposals that have not failed before, or whose surroundings have changed since."""
    new, state.tried = untried(_proposals(state, plan), state.tried)
    state.particles = (state.particles + new).in_memory_order()


def narrow_search(state: State, _: Plan) -> None:
    """Where ghosts abound, seek only around the tracers: a light sheet may fill a small part of the volume."""
    points = state.tracers.particles.first_positions
    abound = len(points) < _GHOSTS_ABOUND * np.count_nonzero(_are_significant(state))
    if len(points) >= _FEWEST_FOR_BOX and (abound or state.proposal_domain):
        state.proposal_domain = search_box(state.observations.domain, points, state.start.particle_spacing)
        inside = state.proposal_domain.contains(state.particles.first_positions)
        state.particles = replace(state.particles, intensities=state.particles.intensities * inside)


def mend_links(state: State, _: Plan) -> None:
    """Pair anew the images of particles that only two cameras see, and mend links that lead to another's image."""
    fit = state.fit
    bright = np.flatnonzero((fit.particles.intensities > FAINTEST_TRACER * state.typical) & ~fit.particles.decoys)
    state.particles = likeliest_pairing(state.particles, fit, bright, state.flow.estimator if state.flow else None)
    if state.flow:
        state.particles = relinked(state.particles, fit, state.flow.estimator.flow)


def fit_flow(state: State, plan: Plan) -> None:
    """Take the flow's block of the energy, unless the flow is at rest and the tracers have hardly changed since."""
    is_moving = flow_is_moving(state.rounds)
    if state.flow and (is_moving or drift(state.rounds[state.flow_round :]) >= plan.flow.refit_after):
        chooses_prior = is_moving or drift(state.rounds[state.prior_round :]) >= plan.flow.prior_after
        state.flow.step(state.fit, state.tracers, state.typical, plan.flow, chooses_prior)
        state.flow_round = len(state.rounds)
        if chooses_prior:
            state.prior_round = state.flow_round


def forget_flow(state: State, _: Plan) -> None:
    """Make the flow and its prior due, as the tracers are now chosen in another way."""
    state.flow_round = 0
    state.prior_round = 0


def follow_flow(state: State, plan: Plan) -> None:
    """Under a rigid tie, move the particles with the flow that has just been fitted."""
    if state.flow and not state.flow.elastic:
        descend(state, plan)
        accept_unlike_decoys(state, plan)


def rematch(state: State, _: Plan) -> None:
    """Match the particles again where they are linked by chance, and go over to local priors if they suit better."""
    flow = state.flow
    if flow is None:
        return
    failures = sum(not succeeded for _, succeeded in state.rematches)
    if failures < _MOST_FAILED_REMATCHES and flow.estimator.may_adapt and flow.elastic:
        clear = state.clusters.particles[_are_significant(state) & _are_bright(state)]
        succeeded = rematching.rematch(flow.estimator, state.fit, clear, state.typical, flow.longest)
        if succeeded is not None:
            state.rematches.append((len(state.rounds), succeeded))
    flow.estimator.adapt()


def refine_cameras(state: State, _: Plan) -> None:
    """Refine the cameras, their shake and their gains."""
    _refine_optics(state, learns_shape=False)


def refine_optics(state: State, _: Plan) -> None:
    """Refine the cameras, their shake, their gains, and the PSF's shape unless the settings fix it."""
    _refine_optics(state, learns_shape=not state.settings.blob_size)


def refine_streaks(state: State, _: Plan) -> None:
    """Measure how far the particles move during an exposure, and draw them along the current flow.

    If one flow has shown no streaks, they are sought again only under the next.
    """
    motion = state.flow.estimator.flow if state.flow else state.start.motion
    is_new = not state.flow or state.flow_round == len(state.rounds)
    if (
        motion
        and (is_new or isinstance(state.observations.psf, StreakedPsf))
        and len(rows := refining.sample_rows(state.fit, state.tracers.brightest))
    ):
        sample = refining.calibration_sample(state.fit, rows)
        state.observations = replace(
            state.observations, psf=with_streaks(state.observations.psf, state.fit, sample, motion)
        )


def refine_view_gains(state: State, _: Plan) -> None:
    """Give each particle its brightness in each view."""
    if len(rows := refining.sample_rows(state.fit, state.tracers.brightest)):
        state.particles = with_view_gains(state.fit, rows)


def find_shadows(state: State, _: Plan) -> None:
    """Find the shadows of undeclared bodies. Once they have proved false, they are not sought again."""
    tracers = state.tracers.brightest
    if state.may_carve and len(tracers) >= _FEWEST_FOR_BOX:
        shadows = refining.undeclared_shadows(state.fit, tracers)
        state.may_carve = len(shadows.views) > 0 or len(state.observations.shadows.views) == 0
        state.observations = replace(state.observations, shadows=shadows)


def refine_noise(state: State, _: Plan) -> None:
    """Take the haze and the pixels' weights from the residual."""
    _refine_noise(state, finds_dirt=False)


def refine_noise_and_dirt(state: State, _: Plan) -> None:
    """Refine the noise, and count light as noise if both exposures leave it at the same pixels."""
    _refine_noise(state, finds_dirt=True)


def _are_bright(state: State) -> np.ndarray:
    return state.clusters.particles.intensities > FAINTEST_TRACER * state.typical


def _are_significant(state: State) -> np.ndarray:
    return state.fit.are_significant[state.clusters.brightest] & ~state.clusters.particles.decoys


def _proposals(state: State, plan: Plan) -> ParticleState:
    start = state.start
    fit = state.fit
    observations = state.observations if state.width == 1 else fit.observations
    searched = replace(observations, domain=state.proposal_domain or observations.domain)
    guidance = state.flow.guidance() if state.flow else None
    kinds = [proposals.TRUE_RIG, start.decoy_stride] if start.decoy_stride else [proposals.TRUE_RIG]
    is_clear = observations.weights is None and plan.width == 1 and ghosts_are_few(state.rounds)
    is_bold = plan.is_bold and not is_clear
    turn = start.first_turn + len(state.rounds)
    return distinct(proposals.propose(searched, fit.residual, fit.median_rms, turn, is_bold, guidance, kinds))


def _refine_optics(state: State, learns_shape: bool) -> None:
    fit = state.fit
    if not len(rows := refining.sample_rows(fit, state.tracers.brightest)):
        return
    sample = refining.calibration_sample(fit, rows)
    observations = refining.with_refined_psf(state.observations, sample, learns_shape, state.start.is_gaussian)
    if state.settings.self_calibration == "auto":
        state.correction = refined_correction(state.correction, fit, rows, sample.weights)
        observations = replace(observations, rig=state.correction.rig, shake=refined_shake(fit, rows, sample.weights))
    state.observations = observations


def _refine_noise(state: State, finds_dirt: bool) -> None:
    if not state.observations.background_free:
        state.observations = with_haze_and_noise(state.observations, state.fit, finds_dirt)
        state.initial_energy = residual.half_sum_of_squares(residual.local_mean_square(state.observations.images))
