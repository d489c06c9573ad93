"""A filter that makes particle images narrower, so that crowded ones overlap less."""

from __future__ import annotations

import numpy as np

_REACH = 3  # taps to either side; further ones are under a hundredth of the middle one
_PHASES = 8  # places of a particle within its pixel, over which the filter is fitted
_RIDGE = 1e-3  # the noise that is allowed for: 3 % of a peak. It bounds the gain on the finest detail


def narrowing_taps(sigma: float, factor: float) -> np.ndarray:
    """(7,) the taps t along one axis that minimise |t * g(sigma) - g(factor sigma)|^2 + ridge |t|^2.

    g is exp(-x^2 / sigma^2) on whole pixels, so the peak stays as it is.
    """
    x = np.arange(-3 * _REACH, 3 * _REACH, 1 / _PHASES)
    shifted = np.exp(-(((x[:, None] + np.arange(-_REACH, _REACH + 1)) / sigma) ** 2))
    normal = shifted.T @ shifted + _RIDGE * _PHASES * np.eye(2 * _REACH + 1)
    return np.linalg.solve(normal, shifted.T @ np.exp(-((x / (factor * sigma)) ** 2)))
