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
from jointpiv.compute.jit import Real, clamp, inline, kernel, span

_MOST_PIXELS = 20_000  # of a class; they give its variance to 1 %
_DARK = 0.02  # of m: dark pixels lie below, and then come octaves up to ten typical peaks
_CLASSES = 11  # the dark one, nine octaves, and all that is brighter
_PER_OCTAVE = 8  # bins of the squares' histogram, which are the first three bits of a float32's mantissa
_OCTAVES = (-32, 8)  # of the squares: from far below the least noise to far above any particle
_RUN = 256  # steps whose pixels are listed at a time, so that the list stays in the cache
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
        table = _histograms(light.ravel(), residual.ravel().astype(np.float32, copy=False), counts.ravel(), step)
        numbers, lights, squares = table[table[..., 0].sum(axis=1) >= _FEWEST_PIXELS].transpose(2, 0, 1)
        if not len(numbers):
            return cls(_LEAST_DARK, 0.0, 0.0, np.inf)
        sizes = numbers.sum(axis=1)
        m = lights.sum(axis=1) / sizes
        means = squares / np.maximum(numbers, 1)
        medians = [
            np.interp(n.sum() / 2, (n.cumsum() - n / 2)[n > 0], x[n > 0]) for n, x in zip(numbers, means, strict=True)
        ]
        limits = _OUTLYING * np.array(medians)[:, None]
        capped = (numbers * np.minimum(means, np.maximum(limits, _NO_PARTICLE**2))).sum(axis=1) / sizes
        variances = np.maximum(capped, _LEAST_DARK)
        weights = np.sqrt(np.minimum(sizes, _SUFFICIENT_PIXELS)) / variances
        dark, shot, misfit = optimize.nnls(np.c_[m**0, m, m * m] * weights[:, None], variances * weights)[0]
        floor = np.sqrt(numbers[0] @ np.minimum(means[0], limits[0]) / sizes[0])
        return cls(*map(float, (max(dark, variances[0] / 2), shot, misfit, floor)))


@inline
def _logarithm(value: Real) -> np.int64:
    """Return 8 log2(value), rounded down and linear within each octave, from the bits of a float32."""
    return (np.int64(np.float32(value).view(np.int32)) >> 20) - 127 * _PER_OCTAVE


@kernel
def _histograms(light: np.ndarray, residual: np.ndarray, counts: np.ndarray, step: int) -> np.ndarray:
    """Return the (classes, bins, 3) number of pixels, and their sums of m and of the residual's square.

    The bright pixels are few, so all count. Of the two darkest classes, only every `step`-th pixel does.
    """
    lowest = _OCTAVES[0] * _PER_OCTAVE
    table = np.zeros((_CLASSES, _OCTAVES[1] * _PER_OCTAVE - lowest, 3))
    rows = np.empty(_RUN * step + 1, np.uint64)
    for start in range(0, len(light), _RUN * step):
        stop = min(start + _RUN * step, len(light))
        listed = np.uint64(0)
        for n in span(start, stop):  # listed without a branch to mispredict
            rows[listed] = n
            listed += np.uint64(light[n] > np.float32(2 * _DARK))
        for dark in range(start, stop, step):
            rows[listed] = dark
            listed += np.uint64(not light[dark] > np.float32(2 * _DARK))
        for n in rows[:listed]:
            square = residual[n] * residual[n]
            row = np.uint64(clamp(_logarithm(light[n] / _DARK) // _PER_OCTAVE + 1, 0, _CLASSES - 1))
            column = np.uint64(clamp(_logarithm(square) - lowest, 0, table.shape[1] - 1))
            if counts[n]:
                table[row, column, 0] += 1
                table[row, column, 1] += light[n]
                table[row, column, 2] += square
    return table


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
