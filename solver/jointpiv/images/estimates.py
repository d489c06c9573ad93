"""What an image tells before any particle is known: its noise, its brightness and its particle images' size.

Images are (rows, columns), and `usable` is a boolean image that is false where pixels are masked.
Results are in the image's own grey values, unless they are lengths.
"""

from __future__ import annotations

import numpy as np

from jointpiv.compute.filters import box_mean
from jointpiv.compute.morphology import lowest_around
from jointpiv.compute.statistics import CLEAR_PEAK, MAD_TO_SIGMA
from jointpiv.images.peaks import find_peaks

# Of a typical intensity: between the ghosts, which stay below about 0.1, and most tracers, which lie above 0.4.
# Wherever no decoys can yet tell the two apart, this does.
FAINTEST_TRACER = 0.2

_SAMPLE_SIDE = 512  # pixels; a sample of this side gives each estimate to about 1 %, whatever the sensor's size
_BAND_ROWS = 16  # leaves 12 rows after fourth differences
_DETAIL = 15  # pixels: wider than a particle image, and narrower than uneven light
_SKEWED = 0.2  # of the summed cubes; noise alone gives 0, and particles nearly 1
_DARK_SIDE = 7  # pixels averaged to judge how dark a place is, so that a pixel's own noise hardly decides
_DARKEST = 0.05  # share of the places; even dense seeding leaves about that much empty
_DARKEST_BIAS = 2.0  # the lowest 5 % of a normal distribution lie this many deviations low, on average
_FOURTH_DIFFERENCE_GAIN = 70  # 1 + 16 + 36 + 16 + 1: what both axes' differences multiply white noise by
_MANY_LONE = 0.005  # share of the pixels; hot ones, and the faintest particles on black, are fewer
_FAINTEST_PEAK = 1e-3  # of the brightest pixel; stands in for the noise where there is none
_FEWEST_PEAKS = 3  # fewer have no median worth the name
_WIDEST_SPREAD = 2.0  # medians; where sizes differ widely, the few brightest hold most light but are not typical
_MOST_HEIGHTS = 20_000  # their median is good to 1 %
_MIDDLE = np.linspace(0.3, 0.7, 41)  # quantiles; their mean does not jump by a grey value, as a median does
_GLINTS = 50  # one height in this many is capped, so that a few glints do not decide
_ORDINARY = (0.1, 0.8)  # quantiles below the particles of a sparse image
_ORDINARY_WIDTH = 2.12  # their distance in a normal distribution, in deviations
_UNCORRELATED = 4.5  # sigmas, where a particle image's autocorrelation is 4e-5
_RATIOS = (0.05, 0.99)  # of correlations; beyond these, the logarithm would amplify noise
_SIGMAS_PER_LAG = 1.5  # puts the ratio near 0.8, in the middle of its usable range


def is_dark_on_bright(image: np.ndarray) -> bool:
    """Whether the particles are darker than their background. They skew the fine detail towards their own side."""
    sample = _middle(image)
    detail = sample - box_mean(sample, _DETAIL)
    cubes = detail * detail * detail
    return bool(cubes.sum(dtype=float) < -_SKEWED * np.abs(cubes).sum(dtype=float))


def dark_noise(image: np.ndarray, usable: np.ndarray) -> float:
    """The noise's standard deviation in the darkest places, from fourth differences, which particles hardly have.

    Where a camera's black is cut off or coarsely counted, those places show no noise, and yet its least step is no
    signal. So the noise is at least half of that step, or of the lone pixels' height if there are many.
    """
    bands, dark = _darkest(image, usable)
    rough = np.diff(np.diff(bands, 4, axis=1), 4, axis=2) / _FOURTH_DIFFERENCE_GAIN
    steps = np.diff(np.unique(bands))
    step = max(steps.min() if len(steps) > 1 else 0, _lone_height(bands))
    return float(max(MAD_TO_SIGMA * np.median(np.abs(rough[dark])), step / 2))


def dark_level(image: np.ndarray, usable: np.ndarray, noise: float) -> float:
    """The grey value between the particles: that of the darkest places, plus what choosing them takes off."""
    bands, dark = _darkest(image, usable)
    return float(bands[:, 2:-2, 2:-2][dark].mean() + _DARKEST_BIAS * noise / _DARK_SIDE)


def typical(heights: np.ndarray) -> float:
    """The median of (n,) heights weighted by their squares, so that many faint specks count little. 0 if all are."""
    if not heights.any():
        return 0.0
    ranked, energies = _ranked(heights)
    return float(ranked[np.searchsorted(energies, energies[-1] / 2)])


def typical_peak(image: np.ndarray, noise: float) -> tuple[float, int]:
    """The typical height of the peaks that stand clear of the noise, and how many come near it. (0, 0) if none do."""
    floor = max(CLEAR_PEAK * noise, _FAINTEST_PEAK * image.max())
    heights = find_peaks(np.ascontiguousarray(image), floor)[:, 2]
    if len(heights) < _FEWEST_PEAKS:
        return 0.0, 0
    ranked, energies = _ranked(heights)
    weighted = np.interp(_MIDDLE * energies[-1], energies, ranked).mean()
    height = float(min(weighted, _WIDEST_SPREAD * np.quantile(ranked, _MIDDLE).mean()))
    return height, int(np.count_nonzero(heights > FAINTEST_TRACER * height))


def clutter(image: np.ndarray, usable: np.ndarray) -> float:
    """The spread of the ordinary pixel, as a standard deviation: noise and haze, if the particles are sparse."""
    values = _bands(image)[_bands(usable)]
    return float(np.ptp(np.quantile(values, _ORDINARY)) / _ORDINARY_WIDTH) if len(values) else 0.0


def particle_sigmas(image: np.ndarray) -> np.ndarray:
    """The particle images' (sigma_x, sigma_y) in pixels, from their autocorrelation exp(-r^2 / (2 sigma^2)).

    Only ratios between non-zero lags are used, which white noise does not touch. The correlation at a long
    lag is taken off, which removes what a smooth background or an uneven seeding adds.
    """
    sample = _middle(image)
    sample = sample - sample.mean()
    rows, columns = sample.shape

    def correlation(down: int, right: int) -> float:
        down = min(down, min(rows, columns) // 2)
        right = min(right, min(rows, columns) // 2)
        pairs = [(sample[: rows - down, : columns - right], sample[down:, right:])]
        if down and right:
            pairs.append((sample[: rows - down, right:], sample[down:, : columns - right]))
        return float(np.mean([np.einsum("ji,ji->j", a, b).sum(dtype=float) / a.size for a, b in pairs]))

    sigmas = np.ones(2)
    lag = 1
    for _ in range(2):  # the first estimate sets the lags of the second
        far = int(np.ceil(_UNCORRELATED * sigmas.max())) + 2
        floor = (correlation(0, far) + correlation(far, 0)) / 2
        along = np.array([correlation(lag, 0), correlation(0, lag)]) - floor
        ratios = (correlation(lag, lag) - floor) / np.maximum(along, 1e-30)
        sigmas = lag * np.sqrt(-0.5 / np.log(np.clip(ratios, *_RATIOS)))
        lag = max(1, int(sigmas.min() / _SIGMAS_PER_LAG))
    return sigmas


def _ranked(heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a sample of (n,) heights in rising order, and the running sum of their squares."""
    ranked = np.sort(heights[:: 1 + len(heights) // _MOST_HEIGHTS])
    return ranked, np.cumsum(np.minimum(ranked, ranked[-1 - len(ranked) // _GLINTS]) ** 2, dtype=float)


def _lone_height(bands: np.ndarray) -> float:
    """The median height of the pixels that stand above four equal neighbours; 0 unless they are many."""
    level = bands[:, 1:-1, :-2]
    heights = bands[:, 1:-1, 1:-1] - level
    lone = (
        (heights > 0) & (bands[:, 1:-1, 2:] == level) & (bands[:, :-2, 1:-1] == level) & (bands[:, 2:, 1:-1] == level)
    )
    return float(np.median(heights[lone])) if np.count_nonzero(lone) > _MANY_LONE * lone.size else 0.0


def _middle(image: np.ndarray) -> np.ndarray:
    side = 2 * _SAMPLE_SIDE
    top, left = (max(0, (count - side) // 2) for count in image.shape[-2:])
    return image[..., top : top + side, left : left + side]


def _bands(image: np.ndarray) -> np.ndarray:
    """(bands, rows, columns): strips from all over an image, with about _SAMPLE_SIDE^2 pixels in all."""
    rows = min(_BAND_ROWS, len(image))
    count = min(len(image) // rows, 2 + _SAMPLE_SIDE**2 // image[:rows].size)
    tops = np.linspace(0, len(image) - rows, count).astype(int)
    return np.stack([image[top : top + rows] for top in tops])


def _darkest(image: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bands, and which of their pixels, two or more from the rim, lie in the darkest surroundings."""
    bands = _bands(image)
    level = box_mean(bands, _DARK_SIDE)[:, 2:-2, 2:-2]
    spanned = lowest_around(np.concatenate(_bands(usable)), 5)  # a fourth difference spans 5 pixels
    usable = spanned.reshape(bands.shape)[:, 2:-2, 2:-2]
    usable |= not usable.any()
    return bands, usable & (level <= np.quantile(level[usable][::3], _DARKEST))
