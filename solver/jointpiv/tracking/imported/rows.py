"""Tracks as a file holds them, and the frames that their times stand for."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jointpiv.errors import InputError
from jointpiv.recording.numbering import numbers_of

IDS_PER_FILE = 2**32  # where each file counts its tracks anew, the next file's are raised by this
_UNEVEN = 0.2  # of a step: more than a clock's jitter, or a time's last digit


class Rows(NamedTuple):
    """(n,) `ids` and `stamps`, and (n, 3) `positions` in world units. A stamp is a time if `timed`, or else a frame."""

    ids: np.ndarray
    stamps: np.ndarray
    positions: np.ndarray
    timed: bool


class Clock(NamedTuple):
    """For each distinct stamp in `stamps`: its time in `times`, and its count of `steps` of `dt` after the first."""

    stamps: np.ndarray
    times: np.ndarray
    steps: np.ndarray
    dt: float


def whole_numbers(values: np.ndarray, what: str) -> np.ndarray:
    """(n,) int64, or an InputError that names `what` they are."""
    if len(odd := values[(values != np.round(values)) | ~(np.abs(values) < 2**53)]):
        raise InputError(f"{odd[0]:g} is no whole number, and so no {what}. Check the order of the columns.")
    return values.astype(np.int64)


def frames_in_names(files: Sequence[Path]) -> list[float] | None:
    """Each file's frame number, or None if their names do not differ in one whole number."""
    numbers = numbers_of(files)
    return None if numbers is None or any(number % 1 for number in numbers) else list(map(float, numbers))


def clock_of(stamps: np.ndarray, timed: bool, dt: float | None) -> Clock:
    """For distinct, ascending stamps. `dt` is the time per frame number, and replaces the step of any times."""
    if len(stamps) < 2:
        raise InputError("it has tracks at fewer than two times. Give a time-resolved series.")
    gaps = np.diff(stamps)
    ratios = gaps / np.quantile(gaps, 0.5, method="lower")
    if (uneven := (np.abs(ratios - ratios.round()) > _UNEVEN) | (ratios < 0.5)).any():
        before, after = stamps[uneven.argmax() :][:2]
        raise InputError(
            f"its frames are not evenly spaced, as between {before:.9g} and {after:.9g}. Give a time-resolved series, "
            "with enough digits in its times."
        )
    steps = np.r_[0, np.cumsum(ratios.round())]
    step = float((stamps[-1] - stamps[0]) / steps[-1])
    if not timed:
        return Clock(stamps, stamps * (dt or 1.0), steps, step * (dt or 1.0))
    return Clock(stamps, stamps[0] + steps * dt if dt else stamps, steps, dt or step)
