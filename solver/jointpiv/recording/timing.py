"""Faults of timing that only the motion shows: a frame that was lost, stored twice, or stored out of order.

A step from one image to the next is judged by the steps around it. They must be steady, so that a flow that starts,
stops or swings raises no alarm.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum

import numpy as np

from jointpiv.recording.changes import Bands, change, exceeds

_REACH = 3  # steps to either side; most of them are still sound if one frame is bad
_ALIKE = 1.4  # changes within this factor are of equal steps: they grow with the square, so speeds differ by a fifth
_CONTRAST = 1.5  # of two steps' change over one's; at a scale with less, lengths cannot be told apart
_NEARLY_TWO = 0.65  # of the way from one step's change to two steps': a step 1.5 to 1.7 times as long
_CLEARLY_LONGER = 2.2  # times the usual change, where no two steps can be had for comparison
_ABRUPT = 2.0  # a step must stand out from the steady ones by this power of their own spread
_GOES_ON = 0.9  # of a step's change, that it and the next make together at least; saturated changes scatter by a tenth
_NO_STEP = 0.2  # of the usual change: what noise and compression leave between copies


class Fault(Enum):
    """What is wrong with a step. A double frame is LONG if the step to the next or the last one is shorter.

    BACKWARDS means that one of its images has changed places with its neighbour. UNEVEN is EVERY_SECOND_LONG, but
    less clearly: it proves nothing by itself.
    """

    NONE = 0
    UNEVEN = 1
    REPEATED = 2
    LONG = 3
    EVERY_SECOND_LONG = 4
    BACKWARDS = 5


Images = Callable[[int], Bands | None]  # by their distance from a step's first image; None where there is none


def fault_in_series(images: Images) -> Fault:
    """Return any fault in the step from image 0 to image 1 of a time series."""
    own = _change(images, 0, 1)
    nearest = [each for n in (-1, 1) if (each := _change(images, n, n + 1)) is not None]
    if own is None or not any((exceeds(own, other, _ALIKE) | exceeds(other, own, _ALIKE)).any() for other in nearest):
        return Fault.NONE
    if any(_is_backwards(images, step) for step in (-1, 0, 1)):
        return Fault.BACKWARDS
    steps = {n: each for n in range(-_REACH, _REACH + 1) if n and (each := _change(images, n, n + 1)) is not None}
    faults = [_fault_at_scale(images, scale, own, steps) for scale in range(len(own))]
    found = max((fault for fault in faults if fault is not None), key=lambda fault: fault.value, default=Fault.NONE)
    return Fault.NONE if found is Fault.LONG and Fault.NONE in faults else found


def fault_in_double_frame(images: Images) -> Fault:
    """Return any fault in the double frame of images 0 and 1."""
    own = _change(images, 0, 1)
    between = [each for n in (-1, 1) if (each := _change(images, n, n + 1)) is not None]
    longer = own is not None and any(exceeds(own, other, _CLEARLY_LONGER).any() for other in between)
    return Fault.LONG if longer else Fault.NONE


def _change(images: Images, first: int, second: int) -> np.ndarray | None:
    one = images(first)
    other = one and images(second)
    return None if one is None or other is None else change(one, other)


def _is_backwards(images: Images, step: int) -> bool:
    """Whether images `step` and `step + 1` are exchanged: each is then one step from the other's outer neighbour."""
    own = _change(images, step, step + 1)
    pairs = [(step - 1, step + 1), (step, step + 2), (step - 1, step), (step + 1, step + 2)]
    changes = [each for pair in pairs if (each := _change(images, *pair)) is not None]
    if own is None or len(changes) < len(pairs):
        return False
    short = np.array([own, *changes[:2]]).sum(axis=2)
    long = [exceeds(change, own, _CLEARLY_LONGER) for change in changes[2:]]
    return bool(np.all([short.max(axis=0) < _ALIKE * short.min(axis=0), *long], axis=0).any())


def _fault_at_scale(images: Images, scale: int, own: np.ndarray, steps: dict[int, np.ndarray]) -> Fault | None:
    """None if this scale cannot tell. NONE if it shows well that the step is not long."""

    def across(first: int, last: int) -> list[float]:
        return [] if (each := _change(images, first, last)) is None else [each[scale].sum()]

    size = own[scale].sum()
    sizes = {n: change[scale].sum() for n, change in steps.items()}
    usual = sorted(sizes.values())[(len(sizes) - 1) // 2]
    steady = {n: change for n, change in sizes.items() if usual / _ALIKE < change < usual * _ALIKE}
    others = [change for n, change in sizes.items() if n not in steady]
    sides = [side for side in (-1, 1) if 2 * side in steps]
    if len(steady) < max(2, len(steps) / 2) or not all(any(n * side > 0 for n in steady) for side in sides):
        return None
    jump = (max(steady.values()) / min(steady.values())) ** _ABRUPT
    doubles = [change for n in steady if n + 1 in steady for change in across(n, n + 2)]
    straight = bool(doubles) and min(doubles) > max(_CONTRAST * usual, max(doubles) / _ALIKE)

    if size < _NO_STEP * usual / jump:
        goes_on = all(change > _CONTRAST * usual for change in across(-1, 2))
        alone = len(others) <= 1 and all(other > usual for other in others)  # the next step may make up for it
        clear = all(exceeds(steps[n], own, 1)[scale] for n in steady)
        return Fault.REPEATED if straight and goes_on and alone and clear else None

    if straight and min(doubles) > _CLEARLY_LONGER * usual and 2 * size < usual + min(doubles):
        return Fault.NONE

    # Other frames may be lost too, and one may be a copy. But an image that was merely jolted leads nowhere.
    unlike = [other for other in others if not size / _ALIKE < other < size * _ALIKE]
    if (
        len(unlike) > 1
        or any(_NO_STEP * usual < change < size for change in unlike)
        or size < jump * max(steady.values())
    ):
        return None
    if any(change < _GOES_ON * size for change in across(-1, 1) + across(0, 2)):
        return None
    if not all(exceeds(own, steps[n], _ALIKE)[scale] for n in steady):
        return None
    if doubles:
        return Fault.LONG if straight and size - usual > _NEARLY_TWO * (np.median(doubles) - usual) else None
    if unlike or not all(n in steady for n in steps if n % 2):
        return None
    return Fault.EVERY_SECOND_LONG if size > _CLEARLY_LONGER * usual else Fault.UNEVEN
