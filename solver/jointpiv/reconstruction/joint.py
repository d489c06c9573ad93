"""The joint solve: particles and flow from one energy."""

from __future__ import annotations

import numpy as np

from jointpiv.energy.state import ParticleState
from jointpiv.errors import InputError
from jointpiv.flow import estimator as flow_estimate
from jointpiv.outputs import Particles, Result
from jointpiv.progress import Progress
from jointpiv.reconstruction.loop import Rounds
from jointpiv.reconstruction.problem import Problem
from jointpiv.reconstruction.result import particles_result, with_flow
from jointpiv.reconstruction.start import first_proposals, new_estimate, voted_estimate
from jointpiv.recording.frames import Frames
from jointpiv.settings import Settings

_UNKNOWN_INTENSITY = 0.3
_START_VARIANCE = 0.1  # voxels^2


def solve_jointly(
    frames: Frames, problem: Problem, settings: Settings, start: Particles | None, progress: Progress
) -> Result:
    rounds = start_rounds(problem, settings, start, progress.part(0.0, 0.15))
    result = particles_result(frames, problem, rounds, rounds.run(progress.part(0.15, 1.0)))
    return result if rounds.estimate is None else with_flow(result, rounds.estimate)


def start_rounds(problem: Problem, settings: Settings, start: Particles | None, progress: Progress) -> Rounds:
    """The solver's state at the given particles, or at the first proposals."""
    observations = problem.observations
    if start is None or not len(start):
        start = first_proposals(problem, settings, progress)
    points = problem.units.to_voxels(np.asarray(start.positions, float)).astype(np.float32)
    inside = observations.domain.grown(2.0).contains(points)
    if len(points) and not inside.any():
        raise InputError("none of the starting particles lies in the volume. Give them in the calibration's units.")
    points = points[inside]
    intensities = (
        np.full(len(points), _UNKNOWN_INTENSITY) if start.intensities is None else np.asarray(start.intensities)[inside]
    )
    if len(points) and not 0.02 < np.median(intensities) < 5:  # another tool's scale says nothing here
        intensities = np.full(len(points), _UNKNOWN_INTENSITY)
    if observations.exposures == 1:
        return Rounds(
            observations,
            ParticleState.of(points[:, None], intensities, observations.cameras),
            None,
            settings,
            problem.spacing,
        )

    if start.velocities is None:
        estimate = voted_estimate(problem, settings)
        moves = estimate.flow(points)
    else:
        estimate = new_estimate(problem, settings)
        moves = (np.asarray(start.velocities)[inside] / problem.units.speed).astype(np.float32)
        some = slice(None, None, 1 + int(len(points) * problem.spacing**3 / np.prod(observations.domain.size)))
        estimate.fit(
            points[some], moves[some], np.full(len(points[some]), _START_VARIANCE), flow_estimate.COARSE, 3, afresh=True
        )
    return Rounds(
        observations,
        ParticleState.of(np.stack([points, points + moves], axis=1), intensities, observations.cameras),
        estimate,
        settings,
        problem.spacing,
    )
