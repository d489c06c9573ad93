"""The share of the particles that a solve has missed, by the artificial star test of crowded-field photometry.

Known particles, the probes, are drawn into the images. Each is like one that was found, and lies near it. They are then
sought, fitted and judged as all others were. If a particle of intensity c is recovered with the probability p(c), each
reported one stands for 1 / p(c):

    missed share = 1 - n / sum of 1 / p(c_i)

Particles that are far fainter than any that was found do not count, and nor do those that no cameras see.
"""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from jointpiv.compute.neighbours import nearest
from jointpiv.compute.statistics import SAMPLE
from jointpiv.compute.threads import thread_map
from jointpiv.energy.descent import descend
from jointpiv.energy.fit import Fit
from jointpiv.energy.observations import SKIN, Observations
from jointpiv.energy.state import ParticleState
from jointpiv.flow.seeding import occupied_spacing
from jointpiv.imaging.haze import with_haze_and_noise
from jointpiv.particles.clusters import find_clusters
from jointpiv.particles.decoys import LIKELIEST_GHOST
from jointpiv.particles.proposals import propose
from jointpiv.particles.pruning import distinct, pruned
from jointpiv.particles.selection import ghost_probabilities, select
from jointpiv.reconstruction.schedule import SETTLING
from jointpiv.reconstruction.solution import Solution

_PROBES = (60, 600)  # the fewest give a share to 6 % at worst, and the most to 2 %
_PER_PROBE = 10  # particles; more probes would crowd the images noticeably
_FOR_ONE_BATCH = 2000  # particles; fewer get a second batch of probes, as one lost probe would be half a percent
_FOUND = 1.0  # voxels: a particle that is further off lies beside its own images
_AROUND = 3.0  # voxels around a probe in which proposals are kept; the solve has already tried those elsewhere
_LEAST_RECOVERED = 0.25  # a smaller p is extrapolated, so a particle stands for at most three that are missed
_WINNERS_CURSE = 1.27  # deviations: the mean of a normal error among the quarter of the particles that it favours most
_STEEPEST = 10.0  # of the log odds by the log intensity: noise alone spreads the threshold that much
_FIRST_STEPS = 3  # in which the neighbours take up most of what they can of a probe's light
_STEPS = 8  # at most, with all particles free


def missed_share(solution: Solution, reported: ParticleState, rows: np.ndarray, sparsity: str) -> float:
    """Return the share, from 0 to 1. `reported` are the selected particles, with the fit's intensities and `rows`."""
    fit = solution.fit
    # The sparsity term has dimmed them, and will dim the probes too. But noise has favoured the faint ones that were
    # found, which are those that count here.
    dimming = np.maximum(fit.gradient.by_intensity[rows] / fit.data.hessian_diagonal[rows, 3], 0)
    favour = 1 - _WINNERS_CURSE / fit.significances[rows]
    reported = replace(reported, intensities=(reported.intensities + dimming) * favour)
    batches = [_probes(solution, reported, seed) for seed in range(1 + (len(reported) < _FOR_ONE_BATCH))]
    recovered = [nearest(probes.first_positions, _found(solution, probes, sparsity), _FOUND) >= 0 for probes in batches]
    logs = np.log(np.concatenate([probes.intensities for probes in batches]))
    chances = _recovery(logs, np.concatenate(recovered), np.log(reported.intensities))
    return float(1 - 1 / np.mean(1 / np.maximum(chances, _LEAST_RECOVERED)))


def unreported_light(fit: Fit, reported: ParticleState, least: float = 0.0) -> float:
    """The share of the light in the volume that the fit gives to particles above `least` which are not reported.

    Missed particles are on the whole no brighter than the found ones, so at least this share is missed. In overcrowded
    images their light is shared out among ghosts. The residual is then clean, and a probe is found in it too easily.
    """
    particles = fit.particles
    counted = fit.observations.volume.grown(SKIN).contains(particles.first_positions) & ~particles.decoys
    light = particles.intensities[counted & (particles.intensities > least)].sum(dtype=float)
    return float(1 - reported.intensities.sum(dtype=float) / max(light, 1e-30))


def _probes(solution: Solution, reported: ParticleState, seed: int) -> ParticleState:
    """Copies of some particles, each moved by about their spacing, and as far off the flow as its model is."""
    observations = solution.fit.observations
    flow = solution.flow
    rng = np.random.default_rng(seed)
    count = int(np.clip(len(reported) // _PER_PROBE, *_PROBES))
    # Half of them are from the faintest quarter, where p changes most.
    ranks = (len(reported) * rng.random(4 * count) ** 2).astype(int)
    models = reported[np.argsort(reported.intensities, kind="stable")[ranks]]
    spacing = occupied_spacing(reported.first_positions, observations.volume)
    moves = rng.uniform(-spacing, spacing, (len(models), 3)).astype(np.float32)
    positions = models.positions + moves[:, None]
    if flow is not None:
        field = flow.estimator.flow
        positions[:, 1] += field(models.first_positions + moves) - field(models.first_positions)
    inside = observations.volume.contains(positions[:, 0])
    if observations.geometry is not None:
        inside &= ~observations.geometry.in_solid(positions[:, 0])
    return replace(models, positions=positions)[np.flatnonzero(inside)[:count]]


def _found(solution: Solution, probes: ParticleState, sparsity: str) -> np.ndarray:
    """(m, 3) positions that would be reported, had the images shown the probes too: those near them, and some others.

    As with any faint particle, the neighbours take up part of a probe's light before it is sought.
    """
    flow = solution.flow
    guidance, coupling = (None, None) if flow is None else (flow.guidance(), flow.coupling())
    shown = _with_probes(solution.fit.observations, probes)
    whole = descend(shown, solution.fit.particles, coupling, sparsity, _FIRST_STEPS, solution.fit.mean_squares)
    proposals = propose(shown, whole.residual, solution.fit.median_rms, 0, False, guidance, near=probes.positions)
    new = distinct(proposals[nearest(proposals.first_positions, probes.first_positions, _AROUND) >= 0])
    new = replace(new, intensities=new.intensities / np.float32(shown.cameras))  # each camera has proposed them
    alone = replace(shown, images=whole.residual)
    mean_squares = solution.fit.mean_squares
    for _ in range(2):  # the first run lets the proposals of one probe meet, and the second fits what they merge into
        fitted = descend(alone, distinct(new), coupling, sparsity, SETTLING.iterations, mean_squares)
        new = pruned(fitted.particles, fitted.image_noise, alone, SETTLING.merging)
    del alone, fitted  # its residual is as large as the images
    whole = descend(shown, whole.particles + new, coupling, sparsity, _STEPS, mean_squares, buffer=whole.residual)
    if not shown.background_free:  # a probe's own light adds to the noise under it
        shown = replace(shown, haze=copy(shown.haze), weights=copy(shown.weights))  # the solution keeps its own
        shown = with_haze_and_noise(shown, whole, finds_dirt=True)
        whole = descend(shown, whole.particles, coupling, sparsity, _STEPS, whole.mean_squares, buffer=whole.residual)
    clusters = find_clusters(whole.particles, solution.cluster_radius)
    residuals = flow.relative_residuals(clusters.particles) if flow else None
    kept = ghost_probabilities(whole, clusters, solution.decoy_stride, residuals) < LIKELIEST_GHOST
    is_near = nearest(clusters.particles.first_positions, probes.first_positions, _FOUND) >= 0
    kept &= is_near | (np.arange(len(kept)) % (1 + len(kept) // SAMPLE) == 0)
    return select(whole, clusters.of_rows(kept), 1, solution.scatter, None).particles.first_positions


def _with_probes(observations: Observations, particles: ParticleState) -> Observations:
    """Return the observations with these particles drawn into a copy of their images."""
    images = observations.images.copy()
    centres = observations.project(particles.positions)
    parameters = observations.psf.parameters(particles.positions, particles.view_gains)
    intensities = -particles.intensities
    thread_map(
        lambda v: observations.psf.subtract(images[v], centres[v], parameters[v], intensities), range(len(images))
    )
    return replace(observations, images=images)


def _recovery(logs: np.ndarray, recovered: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """p at some `wanted` log intensities, by a logistic regression of the probes' (m,) `logs` and outcomes."""
    if recovered.all():
        return np.ones(len(wanted))
    terms = np.c_[np.ones(len(logs)), logs - logs.mean()]
    signs = np.where(recovered, 1, -1)
    weights = optimize.minimize(
        lambda w: np.logaddexp(0, -signs * (terms @ w)).sum() + (w[1] / _STEEPEST) ** 2 / 2, [0, 0]
    ).x
    return special.expit(weights[0] + weights[1] * (wanted - logs.mean()))
