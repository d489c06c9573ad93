"""The moments that all cameras have stored, and the pairs that they make."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jointpiv.errors import InputError
from jointpiv.recording.experiment import Experiment
from jointpiv.recording.film_clocks import OVERRULE, check_periods
from jointpiv.recording.listing import Listing, on_one_scale

_MOST_SHORTER = 0.1  # of a film, by which another may end sooner; more suggests another frame rate, or another run
_MOST_NAMED = 5  # gaps in a warning


class Pair(NamedTuple):
    """The numbers of its `images` among those that all cameras have, its `time`, and the time `dt` between them."""

    images: tuple[int, ...]
    time: float
    dt: float


class Timeline:
    """The images that all cameras have, and the `pairs` of them.

    images     for each camera, its ImageRef of each common moment
    positions  for each camera, (moments,) the place of those among all that it stored
    lacking    by number, the pairs of a time series that stand for missing frames, so that no track goes across;
               and the cameras that lack them
    gaps       those of these pairs that cannot be mended, as no camera stored the frames or their loss is declared
    series     whether the images are one time series, and not separate sets of exposures
    marked     whether names or pages tell those exposures apart
    warnings   on the frames that are missing
    numbers_apart  the moments by which the files' first numbers differ, where the files were paired in their order
    """

    def __init__(self, listings: Sequence[Listing], experiment: Experiment) -> None:
        self._exposures = min(listing.exposures for listing in listings)
        self._stride = experiment.stride if self._exposures == 1 else 1
        self.series = self._exposures == 1
        self.marked = all(listing.marked for listing in listings)
        if self.series:
            check_periods([listing.period for listing in listings], experiment.dt, experiment.units.time)
        own, self.numbers_apart, self.warnings = _aligned(listings)
        self._moments = functools.reduce(np.intersect1d, own)
        rows = [np.searchsorted(moments, self._moments) for moments in own]
        if len(self._moments) < min(2, max(map(len, own))):
            raise _unequal(listings)
        self.images = [[listing.images[n] for n in row.tolist()] for listing, row in zip(listings, rows, strict=True)]
        self.positions = [listing.positions[row] for listing, row in zip(listings, rows, strict=True)]
        self.lacking: dict[int, list[int]] = {}
        self.pairs = self._in_series(experiment, own) if self.series else self._in_sets(experiment)
        declared = {k for k, files in enumerate(experiment.cameras) if files.lost_before}
        self.gaps = frozenset(
            pair for pair, cameras in self.lacking.items() if len(cameras) == len(own) or declared.issuperset(cameras)
        )
        self.warnings += _missing(listings, own, self._exposures)

    def beside(self, image: int, steps: int) -> int | None:
        """The image so many steps of a pair later, or None if there is none."""
        moment = self._moments[image] + steps * self._stride
        found = int(np.searchsorted(self._moments, moment))
        return found if found < len(self._moments) and self._moments[found] == moment else None

    def _in_series(self, experiment: Experiment, own: list[np.ndarray]) -> list[Pair]:
        stride = experiment.stride
        dt = stride * experiment.dt
        if len(self._moments) == 1:
            return [Pair((0,), 0.0, experiment.dt)]
        steps, rests = np.divmod(self._moments - self._moments[0], stride)
        used = np.flatnonzero(rests == 0)
        sound = np.flatnonzero(np.diff(steps[used]) == 1)
        if not len(sound):
            raise InputError(
                f"a stride of {stride} leaves no pair of its {len(self._moments)} images. Give a smaller stride."
                if stride > 1
                else "no two consecutive frames were stored by all cameras. Restore the missing images."
            )
        used = used[sound[0] : sound[-1] + 2]
        for pair in np.flatnonzero(np.diff(steps[used]) > 1).tolist():
            start, stop = self._moments[used[pair : pair + 2]]
            stored = [np.ptp(np.searchsorted(moments, [start, stop])) for moments in own]
            self.lacking[pair] = [k for k, count in enumerate(stored) if count < stop - start]
        times = (steps[used] * dt).tolist()
        return [Pair(images, time, dt) for images, time in zip(itertools.pairwise(used.tolist()), times, strict=False)]

    def _in_sets(self, experiment: Experiment) -> list[Pair]:
        intervals = experiment.pulse_intervals or (experiment.dt,)
        delays = [0.0, *itertools.accumulate(intervals)]
        period = experiment.pair_interval or (2 * delays[-1] if len(intervals) > 1 and delays[-1] >= 1 else 1.0)
        if len(intervals) > 1 and period <= delays[-1]:
            raise InputError(f"pair_interval is {period:g}, but the four pulses take {delays[-1]:g}. Give more.")
        shots, pulses = np.divmod(self._moments, self._exposures)
        whole = (np.diff(self._moments) == 1) & (np.diff(shots) == 0) & (shots[1:] % experiment.stride == 0)
        if not whole.any():
            raise InputError(
                f"its {len(shots)} images cannot be double frames. Restore the missing files, "
                "or check the key 'sequence'."
            )
        return [
            Pair((n, n + 1), int(shots[n]) * period + delays[pulses[n]], intervals[pulses[n]])
            for n in np.flatnonzero(whole).tolist()
        ]


def is_time_resolved(times: Sequence[float], dt: float, double_frame: bool, gaps: bool = False) -> bool:
    """Whether there are several pairs, at these `times`, and each starts with the last one's second image.

    The times may jump only if the recording has `gaps`, where frames were lost.
    """
    if len(times) < 2 or double_frame:
        return False
    return (
        abs(times[1] - times[0] - dt) < dt / 2 if gaps else abs(times[-1] - times[0] - (len(times) - 1) * dt) < dt / 2
    )


def _aligned(listings: Sequence[Listing]) -> tuple[list[np.ndarray], set[int], list[str]]:
    """Each camera's moments on one scale; and, if their numbers leave that in doubt, by how much and a warning.

    Films count from the trigger. Numbered files count alike, or each camera's from a start of its own: whichever
    leaves more moments that all of them have.
    """
    own = [listing.moments for listing in listings]
    scaled = on_one_scale(listings)
    if scaled is None:
        lengths = (
            [moments[-1] for moments in own],
            [listing.count for listing in listings],
        )  # as mended, and as stored
        if all(max(length) - min(length) > max(2, _MOST_SHORTER * max(length)) for length in lengths):
            raise _unequal(listings)
        return own, set(), []
    numberings = [listing.numbering for listing in scaled if listing.numbering]
    earliest = min(start for start, _ in numberings)
    later = [min(round(float(start - earliest) / step), 2**53) for start, step in numberings]
    by_number = [listing.moments + late for listing, late in zip(scaled, later, strict=True)]
    counted, numbered = (len(functools.reduce(np.intersect1d, numbers)) for numbers in (own, by_number))
    are_films = all(listing.is_film for listing in listings)
    if are_films and numbered < min(2, counted):
        starts = ", ".join(f"{start}" for start, _ in numberings)
        raise InputError(
            f"the films share no two frames: they start at the frames {starts}. Save the same range from each camera. "
            f"{OVERRULE}"
        )
    if are_films or numbered >= counted:
        return by_number, set(), []
    firsts = ", ".join(listing.images[0].path.name for listing in listings)
    doubt = (
        f"the cameras' images start with different numbers ({firsts}), and are paired in their order. "
        "If a camera began late, give it lost_before = [0]."
    )
    return own, {abs(late - later[0]) for late in later} - {0}, [doubt] * (2 * numbered > counted)


def _unequal(listings: Sequence[Listing]) -> InputError:
    listing = ", ".join(f"camera {k} has {len(listing.images)}" for k, listing in enumerate(listings, 1))
    return InputError(
        f"the cameras have unequal numbers of frames: {listing}. Restore the missing images, or narrow the patterns."
    )


def _missing(listings: Sequence[Listing], own: list[np.ndarray], exposures: int) -> list[str]:
    """A warning that says which camera lacks frames, and where."""
    first = min(moments[0] for moments in own) // exposures * exposures
    end = -(-(max(moments[-1] for moments in own) + 1) // exposures) * exposures
    alike: dict[bytes, list[int]] = {}
    for k, moments in enumerate(own):
        alike.setdefault(moments.tobytes(), []).append(k)
    parts = []
    for cameras in alike.values():
        images = listings[cameras[0]].images
        lost = np.diff(np.r_[first - 1, own[cameras[0]], end]) - 1
        gaps = np.flatnonzero(lost)
        named = [f"{lost[n]} after {images[n - 1]}" if n else f"{lost[n]} at the start" for n in gaps[:_MOST_NAMED]]
        named += [f"more in {len(gaps) - _MOST_NAMED} places"] * (len(gaps) > _MOST_NAMED)
        numbers = ", ".join(str(k + 1) for k in cameras)
        who = (
            "all cameras lack"
            if len(alike) == 1
            else f"cameras {numbers} lack"
            if cameras[1:]
            else f"camera {numbers} lacks"
        )
        parts += [f"{who} {', '.join(named)}"] * bool(named)
    return [f"frames are missing: {'; '.join(parts)}. The pairs that need them are left out."] * bool(parts)
