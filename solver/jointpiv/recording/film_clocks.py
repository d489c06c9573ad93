"""What films say of their own timing: which frames they hold, which they have lost, and the time between them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jointpiv.errors import InputError
from jointpiv.images.formats import film_clock
from jointpiv.recording.numbering import whole_steps
from jointpiv.world_units import TIMES

_MOST_PARTS = 100  # of one film; more files are separate exposures
_USUAL_UNITS = ("s", "ms", "us")  # of a dt
_SAME_STEP = 0.01  # a clock is surer than this, and a dt of three digits is as close

OVERRULE = "If the films' headers are wrong, set check_timing = false."


class FilmTiming(NamedTuple):
    """`moments` and `numbering` are as in a `Listing`. The `period` is that of one moment in seconds, if known."""

    moments: np.ndarray
    numbering: tuple[Decimal, float] | None
    period: float | None


def film_timing(paths: Sequence[Path]) -> FilmTiming | None:
    """The timing of all pages of one camera's film, which may be in parts. None if the files do not give it."""
    clocks = []
    with suppress(InputError):  # a damaged file is reported when its pair is read
        clocks = [film_clock(path) for path in paths] if len(paths) <= _MOST_PARTS and film_clock(paths[0]) else []
    parts = [clock for clock in clocks if clock]
    if not parts or len(parts) < len(paths):
        return None
    numbers = [part.numbers for part in parts if part.numbers is not None]
    counted = whole_steps(np.diff(np.concatenate(numbers))) if len(numbers) == len(parts) else None
    times = [part.times for part in parts if part.times is not None]
    timed = whole_steps(np.concatenate(list(map(np.diff, times)))) if len(times) == len(parts) else None
    if timed is None:
        return counted and FilmTiming(counted[0], (Decimal(int(numbers[0][0])), counted[1]), None)
    # Within a part the stamps show the lost frames, and between two parts the numbers do.
    lengths = np.array(list(map(len, times)))
    steps = np.ones(lengths.sum() - 1, np.int64) if counted is None else np.diff(counted[0])
    steps[np.delete(np.arange(len(steps)), np.cumsum(lengths)[:-1] - 1)] = np.diff(timed[0])
    numbering = counted and (Decimal(int(numbers[0][0])), counted[1])
    return FilmTiming(np.r_[0, np.cumsum(steps)], numbering, timed[1] if parts[0].is_real else None)


def check_periods(periods: Sequence[float | None], dt: float, unit: str = "") -> None:
    """Raise an InputError if the cameras' periods in seconds contradict each other, or the `dt` of their series.

    If its `unit` is not named, it may be any usual one, and a `dt` of 1 asks for velocities per frame.
    """
    known = {k: period for k, period in enumerate(periods, 1) if period}
    if not known:
        return
    if max(known.values()) > (1 + _SAME_STEP) * min(known.values()):
        listing = ", ".join(f"camera {k}'s has {1 / period:.6g}" for k, period in known.items())
        raise InputError(
            f"the films differ in their frames a second: {listing}. Give films of one frame rate. {OVERRULE}"
        )
    period = float(np.median(list(known.values())))
    seconds = [TIMES[name] for name in ([unit] if unit else _USUAL_UNITS)]
    if (unit or dt != 1) and not any(abs(dt * second / period - 1) < _SAME_STEP for second in seconds):
        right = period / seconds[0]
        raise InputError(
            f"dt is {dt:g}, but the films have {1 / period:.6g} frames a second. Set dt = {right:.6g} or, if the "
            f'light was pulsed in pairs, sequence = "double-frame". {OVERRULE}'
        )
