"""Making sure that the cameras agree before a solve: refusing mismatched ones, and correcting moved ones."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

from jointpiv.cameras.camera import Camera
from jointpiv.progress import Progress
from jointpiv.reconstruction.mismatches import refuse_copies, refuse_out_of_step, refuse_swapped_or_misframed
from jointpiv.reconstruction.optics import Optics
from jointpiv.reconstruction.problem import Problem, build_problem
from jointpiv.recording.frames import Frames
from jointpiv.selfcal.correction import MISALIGNED
from jointpiv.selfcal.disparity import find_correction
from jointpiv.selfcal.shake import shake_between_exposures
from jointpiv.settings import Settings

_log = logging.getLogger(__name__)


def prepare_problem(
    frames: Frames, settings: Settings, progress: Progress, cameras: Sequence[Camera] | None = None,
    optics: Optics | None = None,
) -> Problem:  # fmt: skip
    """The problem, with any large error of its cameras corrected.

    `cameras` may stand in for the frames' own, and `optics` are what another pair of the recording has taught.
    """
    progress(0.0, "cleaning the images")
    problem = build_problem(frames, cameras or frames.cameras, settings)
    problem = align_cameras(frames, optics.applied_to(problem) if optics else problem, settings, progress)[0]
    problem.agreement.free_memory()
    if settings.self_calibration == "off" or frames.exposures == 1:
        return problem
    shifts = problem.cropping.shifts
    shake = shake_between_exposures(problem.observations, problem.correction, shifts, problem.agreement.is_aligned)
    if shake is not None:
        _log.info("cameras: they shook by up to %.2f px between the exposures", abs(shake).max())
    return replace(problem, observations=replace(problem.observations, shake=shake))


def align_cameras(frames: Frames, problem: Problem, settings: Settings, progress: Progress) -> tuple[Problem, bool]:
    """The problem with any large error of its cameras corrected, and whether they are now seen to agree."""
    observations = problem.observations
    _log.info(
        "images: sigma %.2f px, binned by %d, noise %.3f of a peak, particles about %.1f voxels apart",
        *(observations.psf.sigma, problem.cropping.binning, observations.noise.max(), problem.particle_spacing),
    )
    progress(0.5, "checking the cameras")
    if frames.check_timing:
        refuse_copies(frames, problem)
    if problem.agreement.is_aligned:
        return problem, True
    refuse_swapped_or_misframed(frames, problem)
    correction = None
    if settings.self_calibration != "off":
        progress(0.7, "self-calibrating")
        correction = find_correction(observations, problem.correction)
    if frames.check_timing:
        refuse_out_of_step(problem, None if correction is None else correction.rig)
    if correction is None:
        _log.info("cameras: they do not visibly agree, and no correction was found")
        return problem, False
    largest = abs(correction.at(observations.volume.lattice(3))).mean(axis=0).max()
    _log.info("cameras: the disparity histograms show errors of up to %.2f px", largest)
    if largest <= MISALIGNED:  # the solve measures so small an error better
        return problem, True
    return replace(problem, correction=correction, observations=replace(observations, rig=correction.rig)), True
