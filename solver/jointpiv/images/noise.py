"""How far a pixel may differ from what is drawn there.

    variance(m) = dark + shot * m + misfit * m^2

m is the light that is drawn around the pixel, in typical peaks. `dark` has the read noise, the shot noise of the
background and its haze, and whatever particles have not been found. `shot` is that of the particles' own light.
`misfit` is what no common form explains: each particle's own size and speckle, and errors of the cameras.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize

from jointpiv.compute.filters import filtered
from jointpiv.compute.jit import Real, inline

_MOST_PIXELS = 150_000  # they leave some hundreds for the brightest class that counts
_CLASSES = 0.02 * 2.0 ** np.arange(10)  # of m: dark pixels lie below, and then come octaves up to ten typical peaks
_FEWEST_PIXELS = 30  # in a class; their mean square is sure to a quarter
_SUFFICIENT_PIXELS = 1000  # a larger class counts no more, as the formula is no surer than that, 5 %
_OUTLYING = 20.0  # medians of the squares, or 3 deviations; more is no noise
_LEAST_DARK = 1e-6  # a thousandth of a peak, squared: about what drawing in float32 leaves


class NoiseModel(NamedTuple):
    """The three coefficients for one camera, and the `floor`: a dark pixel's deviation where no particle is missing."""

    dark: float
    shot: float
    misfit: float
    floor: float

    @classmethod
    def fitted(cls, light: np.ndarray, residual: np.ndarray, counts: np.ndarray) -> NoiseModel:
        """The model of a residual, from the pixels where `counts` is true. `light` is m. All have one shape."""
        step = 1 + 2 * (counts.size // (2 * _MOST_PIXELS))  # odd, so that it falls on ever other columns
        lights, errors = (each.ravel()[::step][counts.ravel()[::step]] for each in (light, residual))
        classes = np.searchsorted(_CLASSES, lights)
        sizes = np.bincount(classes, minlength=1)
        full = np.flatnonzero(sizes >= _FEWEST_PIXELS)
        if not len(full):
            return cls(_LEAST_DARK, 0.0, 0.0, np.inf)
        m, variances = (np.bincount(classes, each)[full] / sizes[full] for each in (lights, errors**2))
        variances = np.maximum(variances, _LEAST_DARK)
        weights = np.sqrt(np.minimum(sizes[full], _SUFFICIENT_PIXELS)) / variances
        dark, shot, misfit = optimize.nnls(np.c_[m**0, m, m * m] * weights[:, None], variances * weights)[0]
        darkest = errors[classes == full[0]] ** 2
        floor = np.sqrt(np.minimum(darkest, _OUTLYING * np.median(darkest)).mean())
        return cls(*map(float, (max(dark, variances[0] / 2), shot, misfit, floor)))


@inline
def variance_under(model: NoiseModel, light: Real) -> Real:
    """float32 variance(m), inside a kernel."""
    return np.float32(model.dark) + light * (np.float32(model.shot) + light * np.float32(model.misfit))


def local_light(images: np.ndarray) -> np.ndarray:
    """m for (..., rows, columns) images: their mean under [1 2 1] / 4 along both axes, and never below 0.

    An error of place or size shows beside an image's peak, so its variance must reach there too.
    """
    light = filtered(images, np.array([0.25, 0.5, 0.25]))
    return np.maximum(light, 0, out=light)
