"""L-BFGS on float32 arrays (Nocedal 1980). scipy's keeps its history in float64, and passes over it on one thread."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from jointpiv.compute.jit import kernel, span
from jointpiv.compute.threads import in_pieces

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]

_MEMORY = 5  # steps, of two arrays each
_SUFFICIENT = 1e-4  # of the decrease that the slope promises: Armijo's usual share
_MOST_TRIALS = 8  # of a step's length; by then the decrease is below float32's round-off
_BLOCK = 1024  # values that are summed in float32


def descending(function: Function, start: np.ndarray) -> Iterator[np.ndarray]:
    """Ever lower points of a `function` that gives its value and gradient, and whose curvature is about 1.

    It ends when no step lowers the value.
    """
    x = start
    value, gradient = function(x)
    history: list[tuple[np.ndarray, np.ndarray, float]] = []
    scale = 1.0
    while True:
        step = _direction(gradient, history, scale)
        for _ in range(_MOST_TRIALS):
            slope = dot(step, gradient)
            trial = x + step
            lower, later = function(trial)
            if not slope < 0:
                return
            if lower <= value + _SUFFICIENT * slope:
                break
            parabola = -slope / (2 * (lower - value - slope)) if np.isfinite(lower) else 0.0
            step *= np.float32(np.clip(parabola, 0.02, 0.5))
        else:
            return
        change = np.subtract(later, gradient, out=gradient)
        if (curvature := dot(step, change)) > 0:
            history = [*history[1 - _MEMORY :], (step, change, curvature)]
            scale = curvature / dot(change, change)
        x = trial
        value = lower
        gradient = later
        yield x


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """The scalar product of two C-ordered float32 arrays."""
    return sum(in_pieces(_dot, first.size, first.reshape(-1), second.reshape(-1), grain=65536))


def _direction(gradient: np.ndarray, history: list[tuple[np.ndarray, np.ndarray, float]], scale: float) -> np.ndarray:
    """-H gradient, by the two-loop recursion."""
    direction = -gradient

    def add(factor: float, other: np.ndarray) -> None:
        in_pieces(_add, other.size, direction.reshape(-1), np.float32(factor), other.reshape(-1), grain=65536)

    shares = []
    for step, change, curvature in reversed(history):
        shares.append(dot(step, direction) / curvature)
        add(-shares[-1], change)
    direction *= np.float32(scale)
    for step, change, curvature in history:
        add(shares.pop() - dot(change, direction) / curvature, step)
    return direction


@kernel
def _dot(start: int, stop: int, first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for block in range(start, stop, _BLOCK):
        part = np.float32(0)
        for n in span(block, min(block + _BLOCK, stop)):
            part += first[n] * second[n]
        total += float(part)
    return total


@kernel
def _add(start: int, stop: int, values: np.ndarray, factor: float, other: np.ndarray) -> None:
    for n in span(start, stop):
        values[n] += factor * other[n]
