"""Smooth tracks through noisy positions, and their derivatives.

The smoothed positions z minimise  sum of w (z - x)^2 + lambda * sum of (third differences of z)^2.  That is the
likeliest path if the jerk is white noise, and lambda is the one that makes the measured positions likeliest.
All tracks lie end to end in one array, one row per frame, so one banded solve serves them all.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from jointpiv.compute.threads import thread_map

_JERK = np.array([-1.0, 3, -3, 1])  # the third difference
_BEND = np.array([1.0, -2, 1])  # the second
_LEAST_BEND = 1e-6  # settles the tracks that are too short for a third difference
# Trials of lambda, from no smoothing to about one parabola over a whole chunk.
_STIFFNESSES = 10.0 ** np.arange(-2, 4.1, 0.5)
_SAMPLE = 8000  # rows that choose the stiffness: plenty for one number
_OUTLIER = 3.0  # robust deviations, beyond which a position is more likely another particle than noise
_MEAN_PER_MEDIAN = 2.2  # of the square of a normal variable
_WINDOW = 5  # rows per derivative: the fewest that are centred and exact for a jerk


def smooth(positions: np.ndarray, weights: np.ndarray, lengths: np.ndarray) -> list[np.ndarray]:
    """(n, 3) smoothed positions, velocities and accelerations, in the positions' unit and in frames; and the (n,)
    variance of those positions, over that of a measured one of weight 1.

    The (n, 3) positions are tracks of the given `lengths`, end to end. Their (n,) weights are 0 in a gap.
    """
    place = np.arange(len(positions)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    length = np.repeat(lengths, lengths)
    jerk, bend = (_band(stencil, length - place) for stencil in (_JERK, _BEND))
    usual = np.repeat(lengths >= np.median(length) if len(length) else lengths > 0, lengths)
    sample = usual & (np.repeat(np.arange(len(lengths)), lengths) % (1 + usual.sum() // _SAMPLE) == 0)
    freedom = np.count_nonzero(weights[sample]) - 3 * np.count_nonzero(place[sample] == 0)

    def along(axis: int) -> tuple[np.ndarray, np.ndarray]:
        values = positions[:, axis].astype(float)
        if freedom <= 0:
            penalty = jerk + _LEAST_BEND * bend
            return _solve(values, weights, penalty)[0], _variances(weights, penalty, place)
        stiffness = _likeliest(values[sample], weights[sample], jerk[:, sample], bend[:, sample], int(freedom))
        penalty = stiffness * jerk + _LEAST_BEND * bend
        squares = weights * (_solve(values, weights, penalty)[0] - values) ** 2
        usual_square = _MEAN_PER_MEDIAN * np.median(squares[sample & (weights > 0)]) + 1e-12
        robust = weights / np.sqrt(1 + squares / (_OUTLIER**2 * usual_square))
        return _solve(values, robust, penalty)[0], _variances(weights, penalty, place)

    smoothed, variances = (
        np.stack(components, axis=1) for components in zip(*thread_map(along, range(3)), strict=True)
    )
    return [smoothed, *_derivatives(smoothed, place, length), variances.mean(axis=1)]


def _variances(weights: np.ndarray, penalty: np.ndarray, place: np.ndarray) -> np.ndarray:
    """(n,) the diagonal of (W + penalty)^-1. Tracks do not interact, so one solve gives a column for each of them."""
    factor = _factor(weights, penalty)
    variances = np.zeros(len(weights))
    for row in range(place.max(initial=-1) + 1):
        variances += (place == row) * linalg.cho_solve_banded((factor, True), 1.0 * (place == row), check_finite=False)
    return variances


def _band(stencil: np.ndarray, remaining: np.ndarray) -> np.ndarray:
    """D^T D as (4, n) lower bands, where D applies the stencil wherever it fits into the rest of a track."""
    band = np.zeros((4, len(remaining)))
    fits = np.flatnonzero(remaining >= len(stencil))
    for a, b in zip(*np.triu_indices(len(stencil)), strict=True):
        band[b - a, fits + a] += stencil[a] * stencil[b]
    return band


def _factor(weights: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    system = penalty.copy()
    system[0] += weights
    return linalg.cholesky_banded(system, overwrite_ab=True, lower=True, check_finite=False)


def _solve(values: np.ndarray, weights: np.ndarray, penalty: np.ndarray) -> tuple[np.ndarray, float]:
    """The smoothed values, and the log of the system's determinant."""
    factor = _factor(weights, penalty)
    return linalg.cho_solve_banded((factor, True), weights * values, check_finite=False), 2 * np.log(factor[0]).sum()


def _likeliest(values: np.ndarray, weights: np.ndarray, jerk: np.ndarray, bend: np.ndarray, freedom: int) -> float:
    """The lambda with the highest marginal likelihood, at the likeliest size of the noise."""
    differences = jerk[0].sum() / (_JERK @ _JERK)

    def cost(stiffness: float) -> float:
        smoothed, determinant = _solve(values, weights, stiffness * jerk + _LEAST_BEND * bend)
        misfit = weights @ (smoothed - values) ** 2 + stiffness * np.sum(jerk[3, :-3] ** 2 * np.diff(smoothed, 3) ** 2)
        return determinant - differences * np.log(stiffness) + freedom * np.log(misfit + 1e-12)

    return float(min(_STIFFNESSES, key=cost))


def _derivatives(values: np.ndarray, place: np.ndarray, length: np.ndarray) -> list[np.ndarray]:
    """The first and second derivative of the polynomial through the five rows around each, or as many as it has."""
    weights = np.zeros((2, _WINDOW + 1, _WINDOW, _WINDOW))
    for size in range(2, _WINDOW + 1):
        for at in range(size):
            inverse = np.linalg.inv(np.vander(np.arange(size) - at, increasing=True))
            weights[0, size, at, :size] = inverse[1]
            weights[1, size, at, :size] = 2 * inverse[2] if size > 2 else 0
    size = np.minimum(length, _WINDOW)
    at = place - np.clip(place - _WINDOW // 2, 0, length - size)
    derivatives = np.zeros((2, *values.shape), np.float32)
    for slot in range(_WINDOW):
        near = values.take(np.arange(len(values)) - at + slot, axis=0, mode="clip") - values
        derivatives += weights[:, size, at, slot, None] * near
    return list(derivatives)
