"""Whether each particle shows as two points, as a soap bubble does, judged by the images' autocorrelation.

Two Gaussians that are the step d apart have the autocorrelation  2 g(r) + g(r - d) + g(r + d),  with
g(r) = exp(-r^2 / (2 sigma^2)). Any one spot, however long or tilted, has a single hill instead.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import fft, optimize

_SIDE = 512  # pixels of the image's middle, which give the autocorrelation to a few parts in a thousand
_LAGS = 10  # pixels to either side: the widest pair that can be drawn
_ROUND = 0.1  # of the autocorrelation; if a quarter turn changes it by less, it shows no pair
_RESOLVED = 1.7  # sigmas apart: the dip between two points is then 8 % deep, and below 1.4 there is none
_CLEARLY_BETTER = 0.5  # of the single hill's squared error, which has as many parameters
_CLOSE_ENOUGH = 1e-3  # of the squared error: the step between the points is then right to a hundredth of a pixel
_MOST_TRIALS = 100  # two points that are there take a few dozen


def glare_points(image: np.ndarray) -> tuple[float, np.ndarray] | None:
    """The points' sigma and the (2,) step in x and y between them, in pixels; or None if particles show as one."""
    correlation = _autocorrelation(image)
    x, y = np.meshgrid(np.arange(-_LAGS, _LAGS + 1), np.arange(-_LAGS, _LAGS + 1))
    lags = (x != 0) | (y != 0)  # white noise adds to the lag of zero only
    turned = np.rot90(correlation)
    if np.linalg.norm((correlation - turned)[lags]) <= _ROUND * np.linalg.norm(correlation[lags]):
        return None
    values = correlation[lags] / np.abs(correlation[lags]).max()
    x = x[lags]
    y = y[lags]

    def two_points(p: np.ndarray) -> np.ndarray:
        hills = [np.exp(-((x - side * p[1]) ** 2 + (y - side * p[2]) ** 2) / (2 * p[0] ** 2)) for side in (-1, 0, 0, 1)]
        return np.sum(hills, axis=0)

    def one_spot(p: np.ndarray) -> np.ndarray:
        return np.exp(-((p[0] * x + p[1] * y) ** 2) - (p[2] * y) ** 2)

    def fitted(model: Callable[[np.ndarray], np.ndarray], start: list[float]) -> optimize.OptimizeResult:
        def errors(p: np.ndarray) -> np.ndarray:
            terms = np.c_[model(p), np.ones(len(x))]  # the constant is what a smooth background adds
            return terms @ np.linalg.lstsq(terms, values, rcond=None)[0] - values

        return optimize.least_squares(errors, start, method="lm", ftol=_CLOSE_ENOUGH, max_nfev=_MOST_TRIALS)

    farthest = np.argmax((correlation - turned)[lags])
    pair = fitted(two_points, [1.0, x[farthest], y[farthest]])
    spot = fitted(one_spot, [0.5, 0.0, 0.5])
    sigma = abs(pair.x[0])
    resolved = _RESOLVED * sigma < np.linalg.norm(pair.x[1:]) < _LAGS
    return (sigma, pair.x[1:]) if resolved and pair.cost < _CLEARLY_BETTER * spot.cost else None


def _autocorrelation(image: np.ndarray) -> np.ndarray:
    """(21, 21) of the image's middle, with the lag of zero in the centre."""
    top, left = (max(0, (count - _SIDE) // 2) for count in image.shape)
    sample = image[top : top + _SIDE, left : left + _SIDE]
    shape = [fft.next_fast_len(count + _LAGS, real=True) for count in sample.shape]
    power = np.abs(fft.rfft2(sample - sample.mean(), shape)) ** 2
    lags = np.arange(-_LAGS, _LAGS + 1)
    return fft.irfft2(power, shape)[np.ix_(lags, lags)].astype(float)
