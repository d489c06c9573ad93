"""Conjugate gradients on arrays of any shape.

Those of scipy 1.10, which Debian's ParaView brings, cannot run in two threads at once, as pairs side by side do.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]


def conjugate_gradients(
    operator: Operator, right: np.ndarray, preconditioner: Operator, tolerance: float, most_iterations: int
) -> np.ndarray:
    """x with A x = `right`, for a positive semidefinite A: the iterate with the least residual.

    It stops when the residual's norm has fallen to `tolerance` of its start.
    """
    x = np.zeros_like(right)
    best = x
    residual = right
    direction = np.zeros_like(right)
    before = np.inf
    least = _dot(right, right)
    enough = tolerance**2 * least
    for _ in range(most_iterations):
        if least <= enough:
            break
        preconditioned = preconditioner(residual)
        product = _dot(residual, preconditioned)
        direction = preconditioned + product / before * direction
        before = product
        change = operator(direction)
        if not (curvature := _dot(direction, change)) > 0:
            break
        x = x + product / curvature * direction
        residual = residual - product / curvature * change
        if (square := _dot(residual, residual)) < least:
            best = x
            least = square
    return best


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return float((first * second).sum(dtype=float))
