"""Filters that follow from a PSF: the matched filter, and one that makes particle images narrower."""

from __future__ import annotations

import functools

import numpy as np

from jointpiv.compute.filters import filtered
from jointpiv.compute.threads import thread_map
from jointpiv.images.cropping import BORDER
from jointpiv.psf.base import PointSpreadFunction

_REACH = 4  # pixels to either side; they hold two glare points or a ring
_CORE = 0.08  # of the peak; fainter pixels add little signal, and let in what is left of the neighbours
_OFF_CENTRE = 0.29  # pixels: a particle's root mean square distance from the nearest pixel's centre, per axis
_WEAKEST_TERM = 0.15  # of the strongest separable term; a weaker one adds a hundredth to the signal-to-noise ratio

_TAPS = 3  # taps to either side; further ones are under a hundredth of the middle one
_PHASES = 8  # places of a particle within its pixel, over which the filter is fitted
_RIDGE = 1e-3  # the noise that is allowed for: 3 % of a peak. It bounds the gain on the finest detail


def matched_filter(images: np.ndarray, psf: PointSpreadFunction, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(views, rows, columns) <image, h> / |h|^2, for the h at a (3,) point; and (views,) its factor on white noise."""
    centres = (2 * BORDER + _OFF_CENTRE * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])).astype(np.float32)
    parameters = psf.parameters(np.full((4, 1, 3), point, np.float32), np.ones((4, len(images)), np.float32))
    results = np.empty(images.shape, np.float32)

    def of_view(view: int) -> float:
        drawn = np.zeros((4 * BORDER + 1,) * 2, np.float32)
        psf.subtract(drawn, centres, parameters[view], np.full(4, -1 / 4, np.float32))
        near = slice(2 * BORDER - _REACH, 2 * BORDER + _REACH + 1)
        down, strengths, across = np.linalg.svd((drawn * (drawn > _CORE * drawn.max()))[near, near])
        terms = np.flatnonzero(strengths >= _WEAKEST_TERM * strengths[0])
        square = float(np.sum(strengths[terms] ** 2))
        parts = (filtered(images[view], across[k] * strengths[k] / square, down[:, k]) for k in terms)
        results[view] = functools.reduce(np.add, parts)
        return square**-0.5

    return results, np.array(thread_map(of_view, range(len(images))))


def narrowing_taps(sigma: float, factor: float) -> np.ndarray:
    """(7,) the taps t along one axis that minimise |t * g(sigma) - g(factor sigma)|^2 + ridge |t|^2.

    g is exp(-x^2 / sigma^2) on whole pixels, so the peak stays as it is.
    """
    x = np.arange(-3 * _TAPS, 3 * _TAPS, 1 / _PHASES)
    shifted = np.exp(-(((x[:, None] + np.arange(-_TAPS, _TAPS + 1)) / sigma) ** 2))
    normal = shifted.T @ shifted + _RIDGE * _PHASES * np.eye(2 * _TAPS + 1)
    return np.linalg.solve(normal, shifted.T @ np.exp(-((x / (factor * sigma)) ** 2)))
