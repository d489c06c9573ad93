"""Pixels that must be masked although the user gave no mask: hot pixels and glare."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from jointpiv.cameras.coverage import Window

_NOISE_MARGIN = 3.0  # deviations by which noise may have darkened a particle's neighbouring pixels
_GLARE = 0.7  # of a typical peak; a fainter reflection's shimmer is too weak to be reported as a particle
_GLARE_SMOOTHING = 5  # pixels, so that a single still particle is no glare
_GLARE_RIM = 13  # pixels across: a reflection's rim shimmers too, and a particle image there would reach into it
_WIDEST_GLARE = 41  # pixels: wider than the reflection of an edge, and narrower than uneven light
_MOST_GLARE = 0.3  # share of the window; beyond it only the brightest are masked, or the volume would be lost


def hot_pixels(images: np.ndarray, sigma: float, noise: float) -> np.ndarray:
    """(rows, columns) bool: pixels that are too sharp for a particle image in all (exposures, rows, columns) images.

    A particle image's four neighbours have exp(-1 / sigma^2) of its peak. A hot pixel's have less than half of that.
    """
    hot = np.zeros(images.shape[1:], bool)
    centre = images[:, 1:-1, 1:-1]
    around = (images[:, :-2, 1:-1] + images[:, 2:, 1:-1] + images[:, 1:-1, :-2] + images[:, 1:-1, 2:]) / 4
    too_sharp = np.maximum(around, 0) + _NOISE_MARGIN * noise < 0.5 * np.exp(-1 / sigma**2) * centre
    hot[1:-1, 1:-1] = too_sharp.all(axis=0)
    return hot


def glare(background: np.ndarray, window: Window, peak: float) -> np.ndarray:
    """(rows, columns) bool: in and near reflections of the static background that are about as bright as `peak`.

    They shimmer, so subtracting them would leave false particles. A reflection stands out of its surroundings, which
    uneven light does not.
    """
    smooth = ndimage.uniform_filter(background, _GLARE_SMOOTHING)
    excess = ndimage.maximum_filter(ndimage.white_tophat(smooth, _WIDEST_GLARE), _GLARE_RIM)
    return excess > max(_GLARE * peak, np.quantile(excess[window][::4, ::4], 1 - _MOST_GLARE))
