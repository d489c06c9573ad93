"""Solving many pairs of one recording, whose optics are learnt once and then only refined."""

from __future__ import annotations

import logging
from contextlib import suppress

from jointpiv.errors import InputError, ReconstructionError, error_context
from jointpiv.outputs import Result
from jointpiv.progress import Progress
from jointpiv.reconstruction.joint import solve_and_learn
from jointpiv.reconstruction.mismatches import refuse_far_out_of_step
from jointpiv.reconstruction.optics import Optics
from jointpiv.reconstruction.preparation import prepare_problem
from jointpiv.reconstruction.problem import Problem
from jointpiv.recording.frames import Frames, Pairs
from jointpiv.settings import Settings

_log = logging.getLogger(__name__)


class PairSolver:
    """Every pair starts from what the `first` one teaches, and from no other.

    So a result does not depend on the order of the pairs, on the number of processes, or on a run being resumed.
    """

    def __init__(self, recording: Pairs, settings: Settings, first: int) -> None:
        self._recording = recording
        self._settings = settings
        self._first = first
        self._has_learnt = False
        self._optics: Optics | None = None

    def solve(self, pair: int, progress: Progress, frames: Frames | None = None) -> Result:
        """One pair's joint solve, of `frames` if they have been read. Once one is done, others may run at once."""
        optics = self.optics_for(pair, progress)
        self._has_learnt = True
        frames = frames or self._recording[pair]
        with error_context(frames.source):
            problem = self.prepared(pair, frames, optics, progress.part(0, 0.05))
            result, learnt = solve_and_learn(frames, problem, self._settings, None, progress.part(0.05, 1))
        if pair == self._first:
            self._optics = learnt
        return result

    def prepared(self, pair: int, frames: Frames, optics: Optics | None, progress: Progress) -> Problem:
        """The problem of a pair's `frames`. Before its cameras teach others, they must be seen to be in step."""
        problem = prepare_problem(frames, self._settings, progress, optics=optics)
        if optics is None:
            refuse_far_out_of_step(self._recording, pair, frames, problem, self._settings)
        return problem

    def optics_for(self, pair: int, progress: Progress) -> Optics | None:
        """What a pair starts from. The first is solved for it if need be; if that fails, each pair learns its own."""
        if pair == self._first:
            return None
        if not self._has_learnt:
            _log.info("pair %d, for the optics", self._first)
            with suppress(InputError, ReconstructionError):  # it is reported when that pair itself is solved
                self.solve(self._first, progress.part(0, 0))
        return self._optics
