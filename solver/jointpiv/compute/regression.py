"""Smooth trends in noisy measurements, kept only where they are significant."""

from __future__ import annotations

import numpy as np

_FEWEST_FOR_TREND = 300  # 30 samples for each of a quadratic's ten terms
_LEAST_CHI_SQUARE = 6.0  # chi-square per term; noise gives 1, and more when neighbouring samples share their errors
_SMALLEST_TREND = 1e-4  # mean square: a trend of 0.01 px or 1 % is not worth its cost, however significant
_RIDGE = 1e-3  # per sample; keeps the fit defined when the samples fill only part of the volume


def smooth_trend(terms: np.ndarray, values: np.ndarray, weights: np.ndarray, always_varies: bool = False) -> np.ndarray:
    """The (t, channels) coefficients of the weighted least-squares fit of (n, channels) values.

    `terms` (n, t) is the basis at the samples, with the constant first, and `weights` is (n,). A channel gets
    only its mean, unless the other terms explain significantly more of it or `always_varies` is set.
    """
    count = terms.shape[1]
    weights = weights / max(weights.mean(), 1e-30)
    constant = np.zeros((count, values.shape[1]))
    constant[0] = weights @ values / len(values)
    if np.count_nonzero(weights) < _FEWEST_FOR_TREND:
        return constant
    weighted = terms * weights[:, None]
    deviations = values - constant[0]
    right_side = weighted.T @ deviations
    trend = np.linalg.solve(weighted.T @ terms + _RIDGE * len(terms) * np.eye(count), right_side)
    explained = (trend * right_side).sum(axis=0)
    significant = explained > _LEAST_CHI_SQUARE * count * (weights @ deviations**2) / len(deviations)
    significant &= explained > _SMALLEST_TREND * len(deviations)
    return constant + trend * (significant | always_varies)
