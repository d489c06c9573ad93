"""Pixels that must be masked although the user gave no mask: hot pixels and glare."""

from __future__ import annotations

import numpy as np

from jointpiv.cameras.coverage import Window
from jointpiv.compute.filters import box_mean
from jointpiv.compute.jit import kernel, span
from jointpiv.compute.morphology import highest_around, opened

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
    hot[1:-1, 1:-1] = True
    for image in np.ascontiguousarray(images, np.float32):
        _keep_too_sharp(image, np.float32(0.5 * np.exp(-1 / sigma**2)), np.float32(_NOISE_MARGIN * noise), hot)
    return hot


@kernel
def _keep_too_sharp(image: np.ndarray, share: float, margin: float, hot: np.ndarray) -> None:
    one = np.uint64(1)
    for j in span(1, len(image) - 1):
        for i in span(1, image.shape[1] - 1):
            around = (image[j - one, i] + image[j + one, i] + image[j, i - one] + image[j, i + one]) / np.float32(4)
            hot[j, i] &= max(around, np.float32(0)) + margin < share * image[j, i]


def glare(background: np.ndarray, window: Window, peak: float) -> np.ndarray:
    """(rows, columns) bool: in and near reflections of the static background that are about as bright as `peak`.

    They shimmer, so subtracting them would leave false particles. A reflection stands out of its surroundings, which
    uneven light does not.
    """
    smooth = box_mean(background, _GLARE_SMOOTHING)
    excess = highest_around(smooth - opened(smooth, _WIDEST_GLARE, _WIDEST_GLARE), _GLARE_RIM)
    return excess > max(_GLARE * peak, np.quantile(excess[window][::4, ::4], 1 - _MOST_GLARE))
