"""The joint solve: particles and flow from one energy."""

from __future__ import annotations

from jointpiv.flow.estimator import FlowEstimator
from jointpiv.outputs import Particles, Result
from jointpiv.progress import Progress
from jointpiv.reconstruction.loop import minimise
from jointpiv.reconstruction.optics import Optics
from jointpiv.reconstruction.problem import Problem
from jointpiv.reconstruction.result import particles_result, with_flow
from jointpiv.reconstruction.schedule import PAIR
from jointpiv.reconstruction.solution import Solution
from jointpiv.reconstruction.start import pair_start
from jointpiv.reconstruction.visibility import with_unseen_blanked
from jointpiv.recording.frames import Frames
from jointpiv.settings import Settings


def solve_jointly(
    frames: Frames, problem: Problem, settings: Settings, given: Particles | None, progress: Progress
) -> Result:
    """The particles and, with two exposures, the flow. `given` particles take the place of the first proposals."""
    return solve_and_learn(frames, problem, settings, given, progress)[0]


def solve_and_learn(
    frames: Frames, problem: Problem, settings: Settings, given: Particles | None, progress: Progress
) -> tuple[Result, Optics | None]:
    """Return the joint solve's result and, if that is reliable, the optics that it has learnt."""
    solution, estimator = reconstruct(problem, settings, given, progress)
    result = particles_result(problem, solution, settings, frames.double_frame)
    if estimator is not None:
        result = with_unseen_blanked(with_flow(result, estimator, problem.grid, problem.units, settings), frames)
    return result, Optics.of(problem, solution) if result.report.reliable else None


def reconstruct(
    problem: Problem, settings: Settings, given: Particles | None, progress: Progress
) -> tuple[Solution, FlowEstimator | None]:
    """Run the loop, and return where it ends before any particle is selected. A single exposure has no flow."""
    # The start gets no name here, so that the loop can free its proposals.
    solution = minimise(
        pair_start(problem, settings, given, progress.part(0, 0.15)), PAIR, settings, progress.part(0.15, 1)
    )
    return solution, None if solution.flow is None else solution.flow.estimator
