"""Tracking one stretch of a recording: forwards, and then backwards over the first frames."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, Protocol

from jointpiv.errors import InputError, ReconstructionError, error_context
from jointpiv.progress import Progress
from jointpiv.recording.frames import Frames
from jointpiv.settings import Settings
from jointpiv.tracking.segment import Segment, segment_of
from jointpiv.tracking.tracker import Frame, Tracker

_LONGEST_CHUNK = 32  # pairs
_OVERLAP = 4  # pairs at either end, so that a stretch's own are smoothed from both sides
_MENDED = 3
_MOST_MENDED = 12  # frames
_HISTORY = 5  # frames


class Pairs(Protocol):
    def __getitem__(self, pair: int, /) -> Frames: ...


class Failure(NamedTuple):
    pair: int
    error: InputError | ReconstructionError


def chunks_of(pairs: range) -> list[range]:
    """They depend on the pairs alone, so the number of processes that share them never changes a result."""
    count = -(-len(pairs) // _LONGEST_CHUNK)
    return [pairs[len(pairs) * n // count : len(pairs) * (n + 1) // count] for n in range(count)]


def with_overlap(chunk: range, pairs: range) -> range:
    return range(max(chunk.start - _OVERLAP, pairs.start), min(chunk.stop + _OVERLAP, pairs.stop))


def track_chunk(
    recording: Pairs, own: range, reach: range, settings: Settings, progress: Progress
) -> Iterator[Segment | Failure]:
    """Each pair in `own` is in a segment, or has a failure. Where the tracks are lost, a pair is solved afresh."""
    pair = reach.start
    while pair < own.stop:
        done = (pair - reach.start) / (len(reach) + 4)
        try:
            opening = recording[pair]
            with error_context(opening.source):
                tracker = Tracker(opening, settings, progress.part(done, done + 4 / (len(reach) + 4)))
        except (InputError, ReconstructionError) as error:
            if pair in own:
                yield Failure(pair, error)
            pair += 1
            continue
        first = pair
        frames = list(tracker.opening)
        while (pair := pair + 1) < reach.stop:
            progress(
                (pair + 4 - reach.start) / (len(reach) + 4), f"frame {pair + 1}, {len(frames[-1].ids):,} particles"
            )
            if (frame := _stepped(tracker, recording, pair, 1)) is None:
                break
            frames.append(frame)
        if pair > own.start:
            _mend(tracker, frames, recording, first, progress)
            yield segment_of(frames, first, own, tracker)


def _stepped(tracker: Tracker, recording: Pairs, pair: int, exposure: int) -> Frame | None:
    with suppress(InputError):  # it is reported when that pair is solved afresh
        return tracker.step(recording[pair].exposure(exposure))
    return None


def _mend(tracker: Tracker, frames: list[Frame], recording: Pairs, first: int, progress: Progress) -> None:
    """Solve the first frames again, from the tracks that the later ones have made sure of."""
    settled = next((n for n, frame in enumerate(frames[:_MOST_MENDED]) if n > 1 and frame.report.reliable), 0)
    count = min(max(settled + 1, _MENDED), len(frames) - 2)
    if count < 2:  # half of a pair cannot be mended: the other half has its particles too
        return
    tracker.turn_back(frames[count : count + _HISTORY])
    mended = []
    for number in reversed(range(count)):
        progress(0.0, f"frame {first + number}, backwards")
        if (frame := _stepped(tracker, recording, first + number, 0)) is None:
            return
        mended.append(frame)
    frames[:count] = reversed(mended)
