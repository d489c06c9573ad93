"""What the names of a camera's files say: their numbers or times, the gaps in those, and which are second exposures."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?(e[+-]?\d{1,2})?", re.ASCII)
_DIGITS = re.compile(r"[0-9]+")
_ENDS = 16  # names at either end of a long list; if they differ in one number alone, so do all
_JITTER = 0.25  # of a step: times in names are rounded, or come from a computer's clock
_FEWEST_REGULAR = 0.4  # of the steps; where every second one is long, as between double frames, half still are short


class Exposures(NamedTuple):
    """Files in two groups. They are `lettered` A and B or else numbered, and may stand `apart` in natural order."""

    firsts: list[Path]
    seconds: list[Path]
    lettered: bool
    apart: bool


def numbers_of(paths: Sequence[Path]) -> list[Decimal] | None:
    """The one number in which the names differ, with its sign and decimals. None if they differ in more.

    Where 1.9 and 1.10 may be decimals or a count after a dot, the reading with the fewest gaps is taken.
    """
    names = [str(path).casefold() for path in paths]
    if len(names) < 2:
        return None
    before = _common_start(names)
    after = _common_start([name[len(before) :][::-1] for name in names])[::-1].lstrip("0123456789")
    readings: list[tuple[float, int, list[Decimal]]] = []
    for number in (r"[0-9]*", r"([0-9]+[.,])?[0-9]*"):
        start = len(re.sub(rf"((?<=[=_/\\])-)?{number}$", "", before, count=1))
        middles = [name[start : len(name) - len(after)] for name in names]
        if all(map(_NUMBER.fullmatch, middles)):
            values = [Decimal(middle.replace(",", ".")) for middle in middles]
            steps = _differences(sorted(values))
            if steps.min() > 0:
                readings.append((round(steps.sum() / steps.min(), 6), len(readings), values))
    return min(readings)[2] if readings else None


def steps_of(numbers: Sequence[Decimal] | None) -> tuple[np.ndarray, float] | None:
    """How many steps each number lies after the first, and the size of a step. None unless they rise by whole steps."""
    return None if numbers is None else whole_steps(_differences(numbers))


def whole_steps(differences: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Return the (n,) whole steps from the first of n numbers, given their (n - 1,) differences."""
    if not len(differences) or differences.min() <= 0:
        return None
    shortest = differences < (1 + 2 * _JITTER) * differences.min()
    step = float(differences[shortest].mean())
    counts = np.rint(differences / step)
    whole = np.abs(differences / step - counts) <= _JITTER * counts
    if shortest.mean() < _FEWEST_REGULAR or not whole.all() or counts.sum() > 2**53:
        return None
    return np.r_[0, np.cumsum(counts)].astype(np.int64), step


def exposures_of(paths: Sequence[Path]) -> Exposures | None:
    """The files as first and second exposures, if an A and a B in their names or folders could say so.

    So could a number with two values that stands before the frame's, as in pulse1_0007 and pulse2_0007.
    """
    if len(paths) > 2 * _ENDS and numbers_of([*paths[:_ENDS], *paths[-_ENDS:]]):
        return None
    forms: dict[str, list[Path]] = defaultdict(list)
    for path in paths:
        forms[_DIGITS.sub("0", str(path).casefold())].append(path)
    lettered = len(forms) == 2 and len(set(map(len, forms))) == 1
    if lettered and [pair for pair in zip(*sorted(forms), strict=True) if pair[0] != pair[1]] == [("a", "b")]:
        firsts, seconds = (forms[form] for form in sorted(forms))
        return Exposures(firsts, seconds, True, len(firsts) > 1 and list(paths[:2]) == firsts[:2])
    if len(forms) != 1 or len(paths) < 4:
        return None
    fields = zip(*(_DIGITS.findall(str(path)) for path in paths), strict=True)
    varying = [field for field in fields if len(set(field)) > 1]
    if len(varying) != 2 or len(set(varying[0])) != 2 or len(set(varying[1])) > len(paths) // 2 + 1:
        return None
    firsts = [path for path, mark in zip(paths, varying[0], strict=True) if mark == varying[0][0]]
    return Exposures(firsts, list(paths[len(firsts) :]), False, True) if len(firsts) > 1 else None


def _common_start(names: list[str]) -> str:
    first = min(names)
    return first[: next((n for n, (a, b) in enumerate(zip(first, max(names), strict=False)) if a != b), len(first))]


def _differences(numbers: Sequence[Decimal]) -> np.ndarray:
    return np.diff(np.array(numbers, object)).astype(float)
