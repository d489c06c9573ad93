"""Methods that reconstruct each exposure alone (iterative particle reconstruction), and find the motion afterwards."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.energy import residual
from jointpiv.energy.descent import descend
from jointpiv.energy.state import ParticleState
from jointpiv.flow.estimator import COARSE, FlowEstimator
from jointpiv.flow.from_points import fit_through
from jointpiv.outputs import Particles, Result
from jointpiv.particles.merging import mutually_nearest
from jointpiv.progress import Progress
from jointpiv.reconstruction.joint import start_rounds
from jointpiv.reconstruction.loop import Rounds
from jointpiv.reconstruction.problem import Problem
from jointpiv.reconstruction.result import particles_result, with_flow
from jointpiv.reconstruction.start import new_estimate, vote_for_flow
from jointpiv.recording.frames import Frames
from jointpiv.settings import Settings

_WARPS = 4
_STEPS = 10
_MATCH_RADII = (0.25, 0.2, 0.2, 0.15)  # particle spacings
_ROUGH_VARIANCE = 0.04  # voxels^2


def solve_sequentially(
    frames: Frames, problem: Problem, settings: Settings, start: Particles | None, progress: Progress
) -> Result:
    """The paper's "IPR sequential": the first particles are fixed, and the flow moves them onto the second images."""
    first, result = _reconstruct(frames, problem, 0, settings, start, progress.part(0, 0.4))
    if frames.exposures == 1:
        return result
    second, other = _reconstruct(frames, problem, 1, settings, None, progress.part(0.4, 0.8))
    estimate = _voted(problem, settings, result.particles, other.particles)
    cloud = first.cloud[first.cloud.intensities > result.report.chosen["threshold"] * first.monitor.typical]
    points = cloud.first_positions
    tiles = residual.mean_squares(second.observations.images) / 100
    fit = None
    observations = replace(
        second.observations, domain=second.observations.domain.grown(estimate.longest(estimate.domain) + 2)
    )
    for warp in range(_WARPS):
        progress(0.8 + 0.1 * warp / _WARPS, "moving the particles")
        moved = ParticleState.of((points + estimate.flow(points))[:, None], cloud.intensities, observations.cameras)
        fit = descend(observations, moved, None, settings.sparsity, _STEPS, tiles, fit)
        found = fit.cloud.intensities > 0.5 * cloud.intensities
        moves = (fit.cloud.first_positions - points)[found]
        if warp < _WARPS - 1:
            estimate.fit(points[found], moves, np.full(len(moves), _ROUGH_VARIANCE), COARSE, 15)
    fit_through(estimate, points[found], moves, progress.part(0.9, 1))
    velocities = estimate.flow(problem.units.to_voxels(result.particles.positions)).astype(float) * problem.units.speed
    return with_flow(result, estimate, replace(result.particles, velocities=velocities))


def solve_by_matching(
    frames: Frames, problem: Problem, settings: Settings, start: Particles | None, progress: Progress
) -> Result:
    """Two-frame 3D-PTV: only particles that find a partner in the second exposure's cloud are reported."""
    _, result = _reconstruct(frames, problem, 0, settings, start, progress.part(0, 0.45))
    if frames.exposures == 1:
        return result
    _, other = _reconstruct(frames, problem, 1, settings, None, progress.part(0.45, 0.9))
    estimate = _voted(problem, settings, result.particles, other.particles)
    here, there = (problem.units.to_voxels(each.particles.positions).astype(np.float32) for each in (result, other))
    for radius in _MATCH_RADII:
        a, b = mutually_nearest(here + estimate.flow(here), there, radius * estimate.spacing)
        estimate.fit(here[a], there[b] - here[a], np.full(len(a), _ROUGH_VARIANCE), COARSE, 15)
    fit_through(estimate, here[a], there[b] - here[a], progress.part(0.9, 1))
    velocities = (other.particles.positions[b] - result.particles.positions[a]) / problem.units.dt
    return with_flow(result, estimate, replace(result.particles[a], velocities=velocities))


def _reconstruct(
    frames: Frames, problem: Problem, exposure: int, settings: Settings, start: Particles | None, progress: Progress
) -> tuple[Rounds, Result]:
    observations = problem.observations.at_exposure(exposure)
    if exposure:  # by then, particles have left the volume
        margin = 0.04 * observations.volume.size.min()
        observations = replace(
            observations, domain=observations.domain.grown(margin), volume=observations.volume.grown(margin)
        )
    alone = replace(problem, observations=observations)
    rounds = start_rounds(alone, settings, start, progress.part(0, 0.1))
    return rounds, particles_result(frames, alone, rounds, rounds.run(progress.part(0.1, 1)))


def _voted(problem: Problem, settings: Settings, first: Particles, second: Particles) -> FlowEstimator:
    estimate = new_estimate(problem, settings)
    vote_for_flow(
        estimate, *(np.c_[problem.units.to_voxels(each.positions), np.ones(len(each))] for each in (first, second))
    )
    return estimate
