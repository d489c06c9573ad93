"""When a measurement is significant, and smooth trends that are kept only where they are."""

from __future__ import annotations

import numpy as np

MAD_TO_SIGMA = 1.4826  # a normal distribution's standard deviation over its median absolute deviation

# The levels of significance, in standard deviations or standard errors.
ABOVE_NOISE = 3.0  # chance passes it once in a thousand trials: enough for what a later step tests again
SIGNIFICANT = 5.0  # once in 3 million, which is about how many places a volume has: enough to report a thing
CLEAR_PEAK = 6.0  # once in 10^9, so that no pixel of a whole recording does

# How many of a thing are looked at, where all would take long. The mean of n is good to 1 / sqrt(n) of their spread.
SAMPLE = 2000  # to 2 %
SMALL_SAMPLE = 400  # to 5 %, for what costs a search or a solve each

SAMPLES_PER_TERM = 30  # of a fit; with fewer, a term would follow single particles
RIDGE = 1e-3  # of the samples' weight; it keeps a fit defined when they fill only part of the volume
DAMPING = 0.75  # of a step of the imaging: the particles are held still in it, and will take up some of the error too

_LEAST_CHI_SQUARE = 6.0  # chi-square per term; noise gives 1, and more when neighbouring samples share their errors
_SMALLEST_TREND = 1e-4  # mean square: a trend of 0.01 px or 1 % is not worth its cost, however significant


def thinned(values: np.ndarray, most: int = SAMPLE) -> np.ndarray:
    """Return an even choice of at most so many of the values, along their first axis."""
    return values[:: 1 + len(values) // most]


def smooth_trend(terms: np.ndarray, values: np.ndarray, weights: np.ndarray, always_varies: bool = False) -> np.ndarray:
    """The (t, channels) coefficients of the weighted least-squares fit of (n, channels) values.

    `terms` (n, t) is the basis at the samples, with the constant first, and `weights` is (n,). A channel gets
    only its mean, unless the other terms explain significantly more of it or `always_varies` is set.
    """
    count = terms.shape[1]
    weights = weights / max(weights.mean(), 1e-30)
    constant = np.zeros((count, values.shape[1]))
    constant[0] = weights @ values / len(values)
    if np.count_nonzero(weights) < SAMPLES_PER_TERM * count:
        return constant
    weighted = terms * weights[:, None]
    deviations = values - constant[0]
    right_side = weighted.T @ deviations
    trend = np.linalg.solve(weighted.T @ terms + RIDGE * len(terms) * np.eye(count), right_side)
    explained = (trend * right_side).sum(axis=0)
    significant = explained > _LEAST_CHI_SQUARE * count * (weights @ deviations**2) / len(deviations)
    significant &= explained > _SMALLEST_TREND * len(deviations)
    return constant + trend * (significant | always_varies)
