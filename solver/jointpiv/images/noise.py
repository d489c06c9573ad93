"""How far a pixel may differ from what is drawn there.

    variance(m) = dark + shot * m + misfit * m^2

m is the light around the pixel, in typical peaks. `dark` has the read noise, and the shot noise of the background and
its haze. `shot` is that of the particles' own light.
`misfit` is what no common shape explains: each particle's own size and speckle, and errors of the cameras.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from jointpiv.compute.filters import filtered
from jointpiv.compute.jit import Real, inline

_MOST_PIXELS = 20_000  # of a class; they give its variance to 1 %
_CLASSES = 0.02 * 2.0 ** np.arange(10)  # of m: dark pixels lie below, and then come octaves up to ten typical peaks
_FEWEST_PIXELS = 30  # in a class; their mean square is sure to a quarter
_SUFFICIENT_PIXELS = 1000  # a larger class counts no more, as the formula is no surer than that, 5 %
_OUTLYING = 20.0  # medians of the squares, or 3 deviations; more is no noise
_NO_PARTICLE = 0.2  # of a typical peak; a smaller residual is no clear particle, however black most pixels are
_LEAST_DARK = 1e-6  # a thousandth of a peak, squared: about what drawing in float32 leaves


class NoiseModel(NamedTuple):
    """The three coefficients for one camera, and the `floor`, which is the standard deviation of a dark pixel."""

    dark: float
    shot: float
    misfit: float
    floor: float

    @classmethod
    def fitted(cls, light: np.ndarray, residual: np.ndarray, counts: np.ndarray) -> NoiseModel:
        """Fit the model to a residual, at the pixels where `counts` is true. `light` is m. All have one shape.

        Squares are capped within each class of m, as a few particles that were not found would otherwise decide.
        """
        step = 1 + 2 * (counts.size // (10 * _MOST_PIXELS))  # odd, so that it falls on ever other columns
        some = light.ravel() > _CLASSES[1]  # the bright pixels are few, so all are looked at
        some[::step] = True
        rows = np.flatnonzero(some & counts.ravel())
        classes = np.searchsorted(_CLASSES, light.ravel()[rows])
        members = [rows[classes == k] for k in np.flatnonzero(np.bincount(classes) >= _FEWEST_PIXELS)]
        if not members:
            return cls(_LEAST_DARK, 0.0, 0.0, np.inf)
        members = [member[:: 1 + len(member) // _MOST_PIXELS] for member in members]
        m = np.array([light.ravel()[member].mean(dtype=float) for member in members])
        squares = [residual.ravel()[member] ** 2 for member in members]
        limits = [_OUTLYING * np.median(of_class) for of_class in squares]
        capped = [
            np.minimum(of_class, max(limit, _NO_PARTICLE**2)).mean()
            for of_class, limit in zip(squares, limits, strict=True)
        ]
        variances = np.maximum(capped, _LEAST_DARK, dtype=float)
        weights = np.sqrt([min(len(member), _SUFFICIENT_PIXELS) for member in members]) / variances
        dark, shot, misfit = optimize.nnls(np.c_[m**0, m, m * m] * weights[:, None], variances * weights)[0]
        floor = np.sqrt(np.minimum(squares[0], limits[0]).mean())
        return cls(*map(float, (max(dark, variances[0] / 2), shot, misfit, floor)))


@inline
def variance_under(model: NoiseModel, light: Real) -> Real:
    """float32 variance(m), inside a kernel."""
    return np.float32(model.dark) + light * (np.float32(model.shot) + light * np.float32(model.misfit))


def local_light(images: np.ndarray, passes: int = 4) -> np.ndarray:
    """Return m for (..., rows, columns) images: their mean under `passes` of [1 2 1] / 4, and never below 0.

    The default spreads it by 1.4 pixels, so a particle image has nearly one weight. If its peak counted far less than
    its rim, a particle could rest on any part of that rim.
    """
    light = filtered(images, special.binom(2 * passes, np.arange(2 * passes + 1)) / 4**passes)
    return np.maximum(light, 0, out=light)
