"""Tracking one chunk of a recording: forwards, and then backwards over the first frames."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jointpiv.errors import InputError, ReconstructionError, error_context
from jointpiv.progress import Progress
from jointpiv.reconstruction.pairs import prepare_pair
from jointpiv.recording.frames import Pairs
from jointpiv.settings import SHORTEST_CHUNK, Settings
from jointpiv.tracking.active import MEMORY
from jointpiv.tracking.lost_frames import is_reversed, long_steps, lost_frame_message, step_length
from jointpiv.tracking.segment import Segment, TrackedRun, segment_of
from jointpiv.tracking.tracker import TrackedFrame, Tracker

_log = logging.getLogger(__name__)

_OVERLAP = 4  # pairs at either end, so that a chunk's own are smoothed from both sides
_OPENING_COST = 4  # frames that take as long as the opening pair; for the progress bar

# Frames that are solved again backwards: at least the opening pair and the first predicted one, which had no
# history, and at most as many as a crowded start may take to settle.
_FEWEST_BACKWARDS = 3
_MOST_BACKWARDS = 12


class Failure(NamedTuple):
    """A pair that could not be solved, and why."""

    pair: int
    error: InputError | ReconstructionError


def chunks_of(pairs: range, longest: int) -> list[range]:
    """The pairs in chunks of this length, and the rest. No cut moves if pairs are added, or with the processes."""
    return [pairs[start : start + longest] for start in range(0, len(pairs), longest)]


def with_overlap(chunk: range, pairs: range) -> range:
    """The pairs that are tracked for a chunk: its own, and those of `pairs` just before and after.

    A short last chunk reaches further back, so that it has as many frames as the shortest that may be asked for.
    """
    stop = min(chunk.stop + _OVERLAP, pairs.stop)
    return range(max(min(chunk.start - _OVERLAP, stop - SHORTEST_CHUNK - 2 * _OVERLAP), pairs.start), stop)


def track_chunk(
    recording: Pairs, core: range, padded: range, settings: Settings, progress: Progress
) -> Iterator[Segment | Failure]:
    """Track the `padded` pairs, and yield each of the `core` ones in a segment or as a failure.

    Where the tracks are lost, a pair is solved afresh and begins a new segment.
    A pair in which the particles show that a frame was lost is a failure, and no track goes across it.
    """
    outcomes = list(_runs(recording, core, padded, settings, progress))
    yield from (outcome for outcome in outcomes if isinstance(outcome, Failure))
    runs = [outcome for outcome in outcomes if isinstance(outcome, TrackedRun)]
    lost = long_steps({pair: length for run in runs if run.check_timing for pair, length in _step_lengths(run).items()})
    for run in runs:
        last = run.first + len(run.frames) - 1
        cuts = sorted(pair for pair in lost if run.first <= pair < last)
        for pair in (pair for pair in cuts if pair in core):
            yield Failure(pair, InputError(": ".join(filter(None, (run.source, lost_frame_message(lost[pair]))))))
        for before, stop in itertools.pairwise([run.first - 1, *cuts, last]):
            if max(before + 1, core.start) < min(stop, core.stop):
                frames = run.frames[before + 1 - run.first : stop + 1 - run.first]
                yield segment_of(run._replace(frames=frames, first=before + 1), core, settings.threshold)


def _step_lengths(run: TrackedRun) -> dict[int, float]:
    """The `step_length` of each pair that has one, in world units. Its sign changes where the particles turn back."""
    lengths = {}
    sign = 1
    last_ids = np.empty(0, int)
    last_steps = np.empty((0, 3))
    for pair, (one, other) in enumerate(itertools.pairwise(run.frames), run.first):
        ids, here, there = np.intersect1d(one.ids, other.ids, return_indices=True)
        sure = one.detections.accepted[here] & ~one.detections.decoys[here]
        points = one.detections.positions[here[sure]]
        steps = other.detections.positions[there[sure]] - points
        if length := step_length(points, steps):
            _, now, then = np.intersect1d(ids[sure], last_ids, return_indices=True)
            sign *= -1 if is_reversed(points[now], steps[now], last_steps[then]) else 1
            lengths[pair] = sign * length * run.units.voxel
            last_ids = ids[sure]
            last_steps = steps
    return lengths


def _runs(
    recording: Pairs, core: range, padded: range, settings: Settings, progress: Progress
) -> Iterator[TrackedRun | Failure]:
    """The frames through which the tracks were followed, and the core's failures."""
    pair = padded.start
    work = len(padded) + _OPENING_COST
    while pair < core.stop:
        _log.info("pair %d, solved afresh", pair)
        part = progress.part((pair - padded.start) / work, (pair - padded.start + _OPENING_COST) / work)
        try:
            opening = recording[pair]
            with error_context(opening.source):
                problem = prepare_pair(opening, settings, part.part(0, 0.05), recording, pair)
                tracker = Tracker(opening, problem, settings, part.part(0.05, 1))
        except (InputError, ReconstructionError) as error:
            if pair in core:
                yield Failure(pair, error)
            pair += 1
            continue
        first = pair
        frames = list(tracker.opening)
        while (pair := pair + 1) < padded.stop:
            done = (pair - padded.start + _OPENING_COST) / work
            progress(done, f"frame {pair + 1}, {len(frames[-1].ids):,} particles")
            if (frame := _stepped(tracker, recording, pair, 1)) is None:
                break
            frames.append(frame)
        if pair > core.start:
            _backward_pass(tracker, frames, recording, first, progress)
        yield TrackedRun(
            frames, first, problem.units, opening.volume, tracker.present, opening.source, opening.check_timing
        )


def _stepped(tracker: Tracker, recording: Pairs, pair: int, exposure: int) -> TrackedFrame | None:
    _log.info("frame %d, %s", pair + exposure, "forwards" if exposure else "backwards")
    with suppress(InputError):  # it is reported when that pair is solved afresh
        return tracker.step(recording[pair].exposure(exposure))
    return None


def _backward_pass(
    tracker: Tracker, frames: list[TrackedFrame], recording: Pairs, first: int, progress: Progress
) -> None:
    """Solve the first frames again, from the tracks that the later ones have made sure of, and replace them."""
    reliable = (n for n, frame in enumerate(frames[:_MOST_BACKWARDS]) if n > 1 and frame.report.reliable)
    count = min(max(next(reliable, 0) + 1, _FEWEST_BACKWARDS), len(frames) - 2)
    if count < 2:  # the opening pair's two frames share their particles, so both are replaced or neither
        return
    tracker.turn_back(frames[count : count + MEMORY])
    replacements = []
    for number in reversed(range(count)):
        progress(0.0, f"frame {first + number}, backwards")
        if (frame := _stepped(tracker, recording, first + number, 0)) is None:
            return
        replacements.append(frame)
    frames[:count] = reversed(replacements)
