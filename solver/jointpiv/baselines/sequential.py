"""Methods that reconstruct each exposure alone (iterative particle reconstruction), and find the motion afterwards."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.compute.neighbours import mutually_nearest
from jointpiv.energy import residual
from jointpiv.energy.descent import descend
from jointpiv.energy.ipalm import FIRST_LIPSCHITZ
from jointpiv.energy.state import ParticleState
from jointpiv.flow.estimator import FlowEstimator
from jointpiv.flow.model import COARSE, Effort
from jointpiv.outputs import Particles, Result
from jointpiv.progress import Progress
from jointpiv.reconstruction.joint import reconstruct
from jointpiv.reconstruction.problem import Problem
from jointpiv.reconstruction.result import particles_result, with_flow
from jointpiv.reconstruction.solution import Solution
from jointpiv.reconstruction.start import voted_estimator
from jointpiv.recording.frames import Frames
from jointpiv.settings import Settings

# The voted flow is good to about a voxel. Each pass halves that, until the particles' own scatter is left.
_WARPS = 4
_MATCH_RADII = (0.25, 0.2, 0.2, 0.15)  # particle spacings: a chance partner is this close for 7 % to 1 % of them
_ROUGH_VARIANCE = 0.04  # voxels^2: loose, as the passes' links are partly wrong
_ROUGH_ITERATIONS = 15  # of conjugate gradients; enough for so loose a fit

_STEPS = 10  # of iPALM per warp, as for a tracked frame
_EXPECTED_RESIDUAL = 0.01  # of the images' mean square: the particles start near their places
_FOUND = 0.5  # of its first intensity; a particle that keeps less has missed its second image
_MARGIN = 2  # voxels beyond the flow's longest displacement, for its error
_LEAVING = 0.04  # of the volume's thinnest side: about a usual displacement, by which particles leave it


def solve_sequentially(
    frames: Frames, problem: Problem, settings: Settings, given: Particles | None, progress: Progress
) -> Result:
    """The paper's "IPR sequential": the first particles are fixed, and the flow moves them onto the second images."""
    first, result = _reconstruct(frames, problem, 0, settings, given, progress.part(0, 0.4))
    if frames.exposures == 1:
        return result
    second, other = _reconstruct(frames, problem, 1, settings, None, progress.part(0.4, 0.8))
    estimator = _voted(problem, settings, result.particles, other.particles)
    particles = first.tracers.particles
    points = particles.first_positions
    observations = second.fit.observations
    travel = estimator.flow.longest(estimator.domain) + _MARGIN
    observations = replace(observations, domain=observations.domain.grown(travel))
    mean_squares = _EXPECTED_RESIDUAL * residual.local_mean_square(observations.images)
    lipschitz = FIRST_LIPSCHITZ
    for warp in range(_WARPS):
        progress(0.8 + 0.1 * warp / _WARPS, "moving the particles")
        moved = ParticleState.of(
            (points + estimator.flow(points))[:, None], particles.intensities, observations.cameras
        )
        fit = descend(observations, moved, None, settings.sparsity, _STEPS, mean_squares, lipschitz=lipschitz)
        lipschitz = fit.lipschitz
        found = fit.particles.intensities > _FOUND * particles.intensities
        displacements = (fit.particles.first_positions - points)[found]
        if warp < _WARPS - 1:
            _fit_roughly(estimator, points[found], displacements)
    estimator.fit_robustly(points[found], displacements, progress.part(0.9, 1))
    return carried_by_flow(result, estimator, problem, settings)


def solve_by_matching(
    frames: Frames, problem: Problem, settings: Settings, given: Particles | None, progress: Progress
) -> Result:
    """Two-frame 3D-PTV: only particles that find a partner in the second exposure are reported."""
    _, result = _reconstruct(frames, problem, 0, settings, given, progress.part(0, 0.45))
    if frames.exposures == 1:
        return result
    _, other = _reconstruct(frames, problem, 1, settings, None, progress.part(0.45, 0.9))
    estimator = _voted(problem, settings, result.particles, other.particles)
    here = problem.units.to_voxels(result.particles.positions).astype(np.float32)
    there = problem.units.to_voxels(other.particles.positions).astype(np.float32)
    for radius in _MATCH_RADII:
        a, b = mutually_nearest(here + estimator.flow(here), there, radius * estimator.particle_spacing)
        _fit_roughly(estimator, here[a], there[b] - here[a])
    estimator.fit_robustly(here[a], there[b] - here[a], progress.part(0.9, 1))
    velocities = (other.particles.positions[b] - result.particles.positions[a]) / problem.units.dt
    result = replace(result, particles=replace(result.particles[a], velocities=velocities))
    return with_flow(result, estimator, problem.grid, problem.units, settings)


def carried_by_flow(result: Result, estimator: FlowEstimator, problem: Problem, settings: Settings) -> Result:
    """The result with the estimator's flow, where each particle has the flow's velocity."""
    units = problem.units
    velocities = estimator.flow(units.to_voxels(result.particles.positions)).astype(float) * units.speed
    result = replace(result, particles=replace(result.particles, velocities=velocities))
    return with_flow(result, estimator, problem.grid, units, settings)


def _reconstruct(
    frames: Frames, problem: Problem, exposure: int, settings: Settings, given: Particles | None, progress: Progress
) -> tuple[Solution, Result]:
    observations = problem.observations.at_exposure(exposure)
    if exposure:
        margin = _LEAVING * observations.volume.size.min()
        domain = observations.domain.grown(margin)
        observations = replace(observations, domain=domain, volume=observations.volume.grown(margin))
    alone = replace(problem, observations=observations)
    solution, _ = reconstruct(alone, settings, given, progress)
    return solution, particles_result(alone, solution, settings, frames.double_frame)


def _voted(problem: Problem, settings: Settings, *exposures: Particles) -> FlowEstimator:
    voters = [np.c_[problem.units.to_voxels(particles.positions), np.ones(len(particles))] for particles in exposures]
    return voted_estimator(problem, settings, voters)


def _fit_roughly(estimator: FlowEstimator, points: np.ndarray, displacements: np.ndarray) -> None:
    estimator.fit(points, displacements, np.full(len(points), _ROUGH_VARIANCE), Effort(COARSE, _ROUGH_ITERATIONS))
