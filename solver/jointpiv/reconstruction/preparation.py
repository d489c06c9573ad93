"""Making sure that the cameras agree before a solve: refusing swapped ones, and correcting moved ones."""

from __future__ import annotations

from dataclasses import replace

from jointpiv.cameras.coverage import seen_share
from jointpiv.errors import InputError
from jointpiv.progress import Progress
from jointpiv.reconstruction.problem import Problem, build_problem
from jointpiv.recording.frames import Frames
from jointpiv.recording.survey import clean_frames
from jointpiv.selfcal.agreement import CameraAgreement
from jointpiv.selfcal.disparity import find_misalignment
from jointpiv.settings import Settings

_SOLVER_COPES = 0.5  # pixels: smaller errors are left to the solve, which measures them better


def prepare_problem(frames: Frames, settings: Settings, progress: Progress) -> Problem:
    progress(0.0, "cleaning the images")
    seen = seen_share(frames.cameras, [each.shape for each in frames.images], frames.volume)
    cleaned = clean_frames(frames)
    problem = build_problem(frames, cleaned, frames.cameras, settings, seen)
    progress(0.5, "checking the cameras")
    if CameraAgreement(problem.observations).is_aligned():
        return replace(problem, agreed=True)
    refuse_swapped(problem)
    if settings.self_calibration == "off":
        return problem
    progress(0.7, "self-calibrating")
    misalignment = find_misalignment(problem.observations)
    if misalignment is None:
        return problem
    if abs(misalignment.at(problem.observations.volume.lattice(3))).mean(axis=0).max() > _SOLVER_COPES:
        problem = build_problem(frames, cleaned, problem.corrected_cameras(misalignment), settings, seen)
    return replace(problem, agreed=True)


def refuse_swapped(problem: Problem) -> None:
    order = CameraAgreement(problem.observations).better_order(problem.shifts)
    if order is not None:
        moved = [k for k, other in enumerate(order) if k != other]
        listing = ", and ".join(f"camera {k + 1}'s images fit camera {order[k] + 1}'s calibration" for k in moved)
        raise InputError(f"the cameras are swapped: {listing}. Pair each camera's images with its own calibration.")
