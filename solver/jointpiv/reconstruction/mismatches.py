"""Refusing images that belong to other calibrations, other pixels or other moments, with the remedy for each."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from jointpiv.cameras.camera import is_mirrored
from jointpiv.cameras.rig import Rig
from jointpiv.errors import InputError
from jointpiv.images.binning import binned
from jointpiv.reconstruction.problem import Problem, build_problem
from jointpiv.recording.changes import is_copy
from jointpiv.recording.frames import Frames, Pairs
from jointpiv.recording.recording import numbers_apart
from jointpiv.recording.survey import clean_frames
from jointpiv.selfcal.mismatch import better_framing, cameras_ahead
from jointpiv.settings import Settings

_MOST_STEPS = 4  # frames that are tried, besides any that the files' numbers suggest; each costs a look at the cameras
_CAUSES = {
    "swap_xy": "gives the row first",
    "flip_x": "is mirrored from left to right",
    "flip_y": "counts rows from the bottom",
}


def refuse_copies(frames: Frames, problem: Problem) -> None:
    """Raise an InputError if a camera's second image repeats even the noise of its first."""
    for k, exposures in enumerate(frames.images if not problem.observations.background_free else (), 1):
        if is_copy(exposures):
            raise InputError(
                f"camera {k}'s two images are identical: a frame was stored twice. Give those of two moments."
            )


def refuse_swapped(problem: Problem) -> None:
    """Raise an InputError that names the right pairing, if the images clearly fit other cameras' calibrations."""
    if message := _swapped(problem):
        raise InputError(message)


def refuse_swapped_or_misframed(frames: Frames, problem: Problem) -> None:
    """Raise an InputError if the calibrations clearly fit once swapped, flipped or binned. It names the keys.

    In a symmetric rig the two look alike. Then both are named: the flip first, if the calibrations are mirrored.
    """
    causes = [cause for cause in (_swapped(problem), _misframed(frames, problem)) if cause]
    if causes:
        mirrored = any(is_mirrored(camera, frames.volume) for camera in problem.cameras)
        raise InputError(" Or else ".join(causes[::-1] if mirrored else causes))


def _swapped(problem: Problem) -> str:
    order = problem.agreement.better_order
    if order is None:
        return ""
    moved = [k for k, other in enumerate(order) if k != other]
    listing = ", and ".join(f"camera {k + 1}'s images fit camera {order[k] + 1}'s calibration" for k in moved)
    return f"the cameras are swapped: {listing}. Pair each camera's images with its own calibration."


def _misframed(frames: Frames, problem: Problem) -> str:
    cleaned = [binned(camera, problem.cropping.binning) for camera in clean_frames(frames)]
    if (found := better_framing(problem.observations, problem.cropping, cleaned)) is None:
        return ""
    cameras, framing = found
    flips = [key for key in _CAUSES if getattr(framing, key)]
    cause = " and ".join(map(_CAUSES.__getitem__, flips)) or "was made with another binning"
    keys = [f"binning = {framing.binning[0]:g}"] if framing.binning else [f"{key} = true" for key in flips]
    whose, whom = (f"camera {cameras[0] + 1}'s", "that") if len(cameras) == 1 else ("each camera's", "each")
    return (
        f"{whose} calibration does not fit its images, as it {cause}. "
        f"Give {whom} camera {' and '.join(keys)} or, if it has that already, take it out."
    )


def refuse_out_of_step(problem: Problem, corrected: Rig | None, steps: int = 1) -> None:
    """Raise an InputError if some cameras' first images belong to the others' second ones, `steps` frames later."""
    observations = problem.observations
    if observations.exposures == 1 or not (ahead := cameras_ahead(observations, problem.cropping.shifts, corrected)):
        return
    behind = [k for k in range(observations.cameras) if k not in ahead]
    few, way, key, images = (
        (ahead, "ahead of", "lost_before", [0] * steps)
        if len(ahead) <= len(behind)
        else (behind, "behind", "extra_images", list(range(steps)))
    )
    who = f"camera {few[0] + 1} is" if len(few) == 1 else f"cameras {' and '.join(str(k + 1) for k in few)} are"
    raise InputError(
        f"the cameras are out of step: {who} {steps} frame{'s' * (steps > 1)} {way} the others, as when a frame is "
        f"lost or stored twice. If that is so from the start, give {'it' if len(few) == 1 else 'each'} "
        f"{key} = {images}; else give the image at which it begins. If they are in step, set check_timing = false."
    )


def refuse_far_out_of_step(recording: Pairs, pair: int, frames: Frames, problem: Problem, settings: Settings) -> None:
    """`refuse_out_of_step` for several frames, by the pairs after this one or, at the end, before it."""
    if problem.agreement.is_aligned or frames.double_frame or frames.exposures == 1 or not frames.check_timing:
        return
    for steps in sorted({*range(2, _MOST_STEPS + 1), *numbers_apart(recording)} - {1}):
        if (apart := _across(recording, pair, frames, steps, settings)) is not None:
            refuse_out_of_step(apart, problem.correction.rig if apart.cropping == problem.cropping else None, steps)


def _across(recording: Pairs, pair: int, frames: Frames, steps: int, settings: Settings) -> Problem | None:
    """The problem of two images `steps` frames apart, one of which is this pair's. None if there are none."""
    for first in (pair, pair - steps + 1)[: 1 + (pair + 1 >= steps)]:
        with suppress(InputError, IndexError):  # a bad image is reported when its own pair is solved
            early, late = (frames if n == pair else recording[n] for n in (first, first + steps - 1))
            images = [np.stack([a[0], b[1]]) for a, b in zip(early.images, late.images, strict=True)]
            return build_problem(replace(frames, images=images), frames.cameras, settings)
    return None
