"""The steps of the loop. Each changes the state as a plan says, and none knows the phase."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv import limits
from jointpiv.cameras.rig import depth_axis
from jointpiv.energy import descent, residual
from jointpiv.energy.fit import Step
from jointpiv.flow.seeding import mean_spacing
from jointpiv.imaging import refining
from jointpiv.imaging.domain import occupied_domain, tracers_box
from jointpiv.imaging.haze import with_haze_and_noise
from jointpiv.imaging.view_gains import with_view_gains
from jointpiv.linking import rematching
from jointpiv.linking.pairing import likeliest_pairing
from jointpiv.linking.relinking import relinked
from jointpiv.particles import proposals
from jointpiv.particles.clusters import cluster_radius, find_clusters
from jointpiv.particles.pruning import distinct, pruned
from jointpiv.particles.selection import LEAST_SIGNIFICANCE, believed
from jointpiv.particles.splitting import find_unresolved_pairs, halved
from jointpiv.psf.choice import refined_psf
from jointpiv.reconstruction.convergence import BRIGHT
from jointpiv.reconstruction.state import Plan, State
from jointpiv.selfcal.refinement import refined_correction, refined_shake

_SPLIT_FLOOR = 0.6  # of a typical intensity: each half is then still above BRIGHT
_GHOSTS_ABOUND = 0.67  # share of the significant particles that are believed; a right solution has nearly all
_FEWEST_FOR_BOX = 200  # tracers; fewer do not show where the fluid is lit
_MOST_FAILED_REMATCHES = 2  # a later round has found more of the particles, and a third has nothing new

# The images are ambiguous while the residual is above both: a sixth of the faintest tracers, and three times the noise.
_AMBIGUOUS_RMS = 0.05
_AMBIGUOUS_NOISE = 3.0


def descend(state: State, plan: Plan) -> None:
    """Take the particles' block of the energy."""
    flow = state.flow
    limits.check_candidate_count(len(state.particles))
    vars(state).pop("fit", None)  # the descent with all proposals is where the memory peaks
    state.fit = descent.descend(
        state.compared,
        state.particles,
        state.start.prior if flow is None else flow.coupling(plan.variance_share),
        state.settings.sparsity,
        plan.iterations,
        state.mean_squares,
        smoothness=0.0 if flow is None else flow.estimator.model.smoothness,
        lipschitz=state.lipschitz,
        buffer=state.buffer,
        sparsity_share=plan.sparsity_share,
    )
    state.particles = state.fit.particles
    state.mean_squares = state.fit.mean_squares
    state.lipschitz = state.fit.lipschitz
    number = len(state.monitor.changes) + 1
    for energy, count in state.fit.history:
        state.history.append((number, Step(energy.relative_to(state.initial_energy), count)))


def pair_anew(state: State, _: Plan) -> None:
    """Pair anew the images of the bright particles that only two cameras see."""
    fit = state.fit
    bright = np.flatnonzero((fit.particles.intensities > BRIGHT * state.monitor.typical) & ~fit.particles.decoys)
    state.particles = likeliest_pairing(state.particles, fit, bright, state.flow.estimator if state.flow else None)


def relink(state: State, _: Plan) -> None:
    """Mend the links that lead to another particle's image."""
    if state.flow is not None:
        state.particles = relinked(state.particles, state.fit, state.flow.estimator.flow)


def prune(state: State, plan: Plan) -> None:
    """Remove the faded particles, and merge two that stand for one."""
    state.particles = pruned(state.particles, state.fit.image_noise, state.compared, plan.merging)


def prune_and_split(state: State, plan: Plan) -> None:
    """Prune, and split the unresolved pairs. They are kept out of the merging, which would undo that."""
    fit = state.fit
    parents, shifts = find_unresolved_pairs(fit, _SPLIT_FLOOR * state.monitor.typical, plan.merging)
    others = np.delete(np.arange(len(state.particles)), parents)
    halves = halved(state.particles[parents], shifts)
    state.particles = pruned(state.particles[others], fit.image_noise[others], state.compared, plan.merging) + halves


def confine(state: State, _: Plan) -> None:
    """Remove the particles that lie outside the box of the tracers."""
    if state.proposal_domain:
        state.particles = state.particles[state.proposal_domain.contains(state.particles.first_positions)]


def owes_faint_search(state: State) -> bool:
    """Noisy images may stay ambiguous for good. Each camera still gets a turn to seek their faint particles."""
    possible = state.monitor.trusted and not state.observations.background_free
    return possible and state.unambiguous_searches < state.observations.cameras


def propose(state: State, _: Plan) -> None:
    """Add proposals from the residual images, and decoys."""
    fit = state.fit
    start = state.start
    ambiguous = state.monitor.many_faint and not state.monitor.mostly_found
    ambiguous |= bool(fit.median_rms > max(_AMBIGUOUS_RMS, _AMBIGUOUS_NOISE * state.compared.noise.mean()))
    ambiguous &= not (state.has_stalled and owes_faint_search(state))
    state.unambiguous_searches += not ambiguous
    searched = replace(state.compared, domain=state.proposal_domain or state.compared.domain)
    guidance = state.flow.guidance() if state.flow else None
    kinds = [proposals.TARGETS, start.decoy_stride] if start.decoy_stride else [proposals.TARGETS]
    turn = start.first_turn + state.number
    new = proposals.propose(searched, fit.residual, fit.median_rms, turn, ambiguous, guidance, kinds)
    state.particles = (state.particles + distinct(new)).in_memory_order()


def measure_clusters(state: State, _: Plan) -> None:
    """Find the distance within which particles are parts of one."""
    fit = state.fit
    parts = fit.particles[(fit.significances > LEAST_SIGNIFICANCE) & ~fit.particles.decoys]
    # The first guess counts only clear peaks, which in dim images are few of the particles.
    spacing = min(state.start.particle_spacing, mean_spacing(len(parts), state.compared.domain))
    state.radius = cluster_radius(spacing, parts.first_positions)


def forget_flow(state: State, _: Plan) -> None:
    """Make the flow's next fit start from rest, as one that was fitted to ghosts is not worth keeping."""
    if state.flow is not None:
        state.flow.estimator.restart()


def accepted(state: State) -> np.ndarray:
    """Return which of the clusters are significant and unlike the decoys."""
    strays = state.flow.strays(state.clusters.particles) if state.flow else None
    return believed(state.fit, state.clusters, state.start.decoy_stride, strays)


def take_bright(state: State, _: Plan) -> None:
    """Take the bright clusters for tracers."""
    particles = state.clusters.particles
    state.tracers = state.clusters.of_rows((particles.intensities > BRIGHT * state.monitor.typical) & ~particles.decoys)


def take_accepted(state: State, _: Plan) -> None:
    """Take the clusters that are unlike the decoys for tracers."""
    state.tracers = state.clusters.of_rows(accepted(state) & ~state.clusters.particles.decoys)


def narrow_search(state: State, _: Plan) -> None:
    """Where ghosts abound, seek only around the tracers: a light sheet may fill a small part of the volume."""
    count = len(state.tracers.brightest)
    state.monitor.tracers.append(count)
    clusters = state.clusters
    significant = (state.fit.significances[clusters.brightest] > LEAST_SIGNIFICANCE) & ~clusters.particles.decoys
    if count >= _FEWEST_FOR_BOX and (count < _GHOSTS_ABOUND * significant.sum() or state.proposal_domain):
        points = state.tracers.particles.first_positions
        state.proposal_domain = tracers_box(state.observations.domain, points, state.start.particle_spacing)


def fit_flow(state: State, plan: Plan) -> None:
    """Take the flow's block. Its prior changes slowly, and is chosen in every other round."""
    if state.flow is not None:
        state.flow.step(state.fit, state.tracers, state.monitor.typical, plan.flow, state.number % 2 == 0)


def rematch(state: State, _: Plan) -> None:
    """Match the particles again where they are linked by chance, and choose the flow's model."""
    flow = state.flow
    if flow is None:
        return
    if state.failed_rematches < _MOST_FAILED_REMATCHES and flow.estimator.may_adapt and flow.elastic:
        particles = state.clusters.particles
        typical = state.monitor.typical
        clear = (state.fit.significances[state.clusters.brightest] > LEAST_SIGNIFICANCE) & ~particles.decoys
        clear &= particles.intensities > BRIGHT * typical
        gained = rematching.rematch(flow.estimator, state.fit, particles[clear], typical, flow.longest)
        state.failed_rematches += gained is False
        if gained:
            state.monitor.reopen()
    flow.estimator.adapt()


def _refine(state: State, plan: Plan, learns_shape: bool, view_gains: bool) -> None:
    fit = state.fit
    observations = state.observations
    rows = refining.sample_rows(fit, state.tracers.brightest, state.monitor.typical)
    if state.widths.factor != 1 or state.number not in plan.imaging_rounds or len(rows) < refining.FEWEST_SAMPLES:
        return
    sample = refining.calibration_sample(fit, rows)
    if learns_shape and state.monitor.is_at_lowest and not state.settings.blob_size:
        psf = refined_psf(observations.psf, sample, observations.cameras, depth_axis(observations.rig))
    else:
        psf = observations.psf.refined(sample, keep_widths=True)
    if state.settings.self_calibration == "auto":
        state.correction = refined_correction(state.correction, fit, rows, sample.weights)
        observations = replace(observations, shake=refined_shake(fit, rows, sample.weights))
    state.observations = replace(observations, psf=psf, rig=state.correction.rig)
    if view_gains:
        state.particles = with_view_gains(fit, rows)


def refine_cameras(state: State, plan: Plan) -> None:
    """Refine the cameras and their gains."""
    _refine(state, plan, False, False)


def refine_gains(state: State, plan: Plan) -> None:
    """Refine the cameras, their gains, and each particle's view gains."""
    _refine(state, plan, False, True)


def refine_imaging(state: State, plan: Plan) -> None:
    """Refine those, and the shape of the PSF."""
    _refine(state, plan, True, True)


def refine_domain(state: State, _: Plan) -> None:
    """Shrink the domain to the tracers, and find the shadows of undeclared bodies."""
    if state.widths.factor != 1:
        return
    tracers = state.tracers.brightest
    observations = state.observations
    observations = replace(
        observations, domain=occupied_domain(observations, state.fit.particles.first_positions[tracers])
    )
    if state.carves and len(tracers) >= _FEWEST_FOR_BOX:
        shadows = refining.undeclared_shadows(state.fit, tracers)
        state.carves = bool(len(shadows.views) or not len(observations.shadows.views))
        observations = replace(observations, shadows=shadows)
    state.observations = observations


def refine_noise(state: State, _: Plan) -> None:
    """Take the haze and the pixels' weights from the residual."""
    if state.widths.factor == 1 and not state.observations.background_free:
        state.observations = with_haze_and_noise(state.observations, state.fit, state.monitor.mostly_found)
        state.initial_energy = residual.half_sum_of_squares(residual.local_mean_square(state.observations.images))


def join_clusters(state: State, _: Plan) -> None:
    """Join the parts of large particles."""
    state.clusters = find_clusters(state.fit.particles, state.radius)
