"""Solving one pair of a recording, whose optics are learnt once, from its reference pair, and then only refined.

Every pair starts from what the recording's first pair teaches, and from no other. So a result does not depend on which
pairs are solved, on their order, on the number of processes, or on whether the shell, Python or ParaView asks for it.
"""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jointpiv.errors import InputError, ReconstructionError, error_context
from jointpiv.outputs import Result, with_units
from jointpiv.progress import Progress
from jointpiv.reconstruction.joint import solve_and_learn
from jointpiv.reconstruction.mismatches import refuse_far_out_of_step
from jointpiv.reconstruction.optics import Optics
from jointpiv.reconstruction.preparation import prepare_problem
from jointpiv.reconstruction.problem import Problem
from jointpiv.recording.frames import Frames, Pairs, ReferencePair
from jointpiv.settings import Settings

_log = logging.getLogger(__name__)


def solve_pair(
    frames: Frames, settings: Settings, progress: Progress, recording: Pairs | None = None, pair: int = 0,
    problem: Problem | None = None,
) -> Result:  # fmt: skip
    """The joint solve of `frames`. Once one pair of a recording is done, others may run at once.

    If they are known to be this `pair` of a `recording`, its other pairs can show that the cameras are out of step.
    The `problem` is what `prepare_pair` has given, if that was called.
    """
    with error_context(frames.source):
        problem = problem or prepare_pair(frames, settings, progress.part(0, 0.05), recording, pair)
        result, learnt = solve_and_learn(frames, problem, settings, None, progress.part(0.05, 1))
    if (reference := _reference_of(frames)) and _is_itself(reference, frames):
        reference.optics[settings, recording is None] = learnt
    return with_units(result, frames.units)


def prepare_pair(
    frames: Frames, settings: Settings, progress: Progress, recording: Pairs | None = None, pair: int = 0
) -> Problem:
    """The problem that `solve_pair` solves. Before its cameras teach others, they must be seen to be in step."""
    optics = _optics_for(frames, settings, progress.part(0, 0), recording)
    problem = prepare_problem(frames, settings, progress, optics=optics)
    if optics is None and recording is not None:
        refuse_far_out_of_step(recording, pair, frames, problem, settings)
    return problem


class WithReference:
    """Any sequence of pairs, each of which then has the first as its reference, as those of a Recording do."""

    def __init__(self, pairs: Pairs) -> None:
        self._pairs = pairs
        self._references: list[ReferencePair | None] = []

    def __getitem__(self, pair: int) -> Frames:
        if not self._references:
            try:
                self._references.append(ReferencePair(replace(self._pairs[0], reference=None)))
            except InputError:  # it is reported when that pair itself is asked for
                self._references.append(None)
        return replace(self._pairs[pair], reference=self._references[0])


def _optics_for(frames: Frames, settings: Settings, progress: Progress, recording: Pairs | None) -> Optics | None:
    """What a pair starts from. The reference is solved for it if need be; if that fails, each pair learns its own."""
    reference = _reference_of(frames)
    if reference is None or _is_itself(reference, frames):
        return None
    if (key := (settings, recording is None)) not in reference.optics:
        _log.info("pair 0, for the optics")
        with suppress(InputError, ReconstructionError):  # it is reported when that pair itself is solved
            solve_pair(replace(reference.frames, reference=reference), settings, progress, recording)
    optics: Optics | None = reference.optics.setdefault(key, None)
    return optics


def _reference_of(frames: Frames) -> ReferencePair | None:
    """Their reference, unless they have since been given other cameras, another volume or other exposures."""
    if (reference := frames.reference) is None:
        return None

    def view(each: Frames) -> list[object]:
        corners = each.volume.lattice(2)
        pixels = [np.nan_to_num(camera.project(corners)).tolist() for camera in each.cameras]
        return [corners.tolist(), pixels, [images.shape for images in each.images]]

    return reference if view(reference.frames) == view(frames) else None


def _is_itself(reference: ReferencePair, frames: Frames) -> bool:
    pairs = zip(reference.frames.images, frames.images, strict=True)
    return all(np.array_equal(one, other, equal_nan=True) for one, other in pairs)
