"""What images tell about themselves, before any particle is known: noise, brightness and blob size."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from jointpiv.images.peaks import find_peaks

_SAMPLE_SIDE = 512
_PEAK_SIGNIFICANCE = 6.0  # noise standard deviations


def _middle(image: np.ndarray, side: int = _SAMPLE_SIDE) -> np.ndarray:
    top, left = (max(0, (count - side) // 2) for count in image.shape[-2:])
    return image[..., top : top + side, left : left + side]


def is_dark_on_bright(image: np.ndarray) -> bool:
    """Particles skew the fine detail of an image towards their own side."""
    sample = _middle(image, 2 * _SAMPLE_SIDE)
    detail = sample - ndimage.uniform_filter(sample, 15)
    cubes = detail * detail * detail
    return bool(cubes.sum(dtype=float) < -0.2 * np.abs(cubes).sum(dtype=float))


def _bands(image: np.ndarray) -> np.ndarray:
    """(bands, rows, columns): strips from all over an image, with a quarter of a million pixels in all."""
    rows = min(16, len(image))
    tops = np.linspace(0, len(image) - rows, min(len(image) // rows, 2 + _SAMPLE_SIDE**2 // image[:rows].size)).astype(
        int
    )
    return np.stack([image[top : top + rows] for top in tops])


def _darkest(image: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bands, and which of their pixels, two or more from the rim, lie in the darkest surroundings."""
    bands = _bands(image)
    level = ndimage.uniform_filter(bands, (1, 7, 7))[:, 2:-2, 2:-2]
    usable = ndimage.minimum_filter(_bands(usable), (1, 5, 5))[:, 2:-2, 2:-2]
    usable |= not usable.any()
    return bands, usable & (level <= np.quantile(level[usable][::3], 0.05))


def dark_noise(image: np.ndarray, usable: np.ndarray) -> float:
    """The noise's standard deviation, from fourth differences, which blobs hardly have, in the darkest places."""
    bands, dark = _darkest(image, usable)
    rough = np.diff(np.diff(bands, 4, axis=1), 4, axis=2) / 70
    return float(1.4826 * np.median(np.abs(rough[dark])))


def dark_level(image: np.ndarray, usable: np.ndarray, noise: float) -> float:
    """The ground's grey value: that of the darkest places, less what noise alone takes off them."""
    bands, dark = _darkest(image, usable)
    return float(bands[:, 2:-2, 2:-2][dark].mean() + 2 * noise / 7)


def typical(heights: np.ndarray) -> float:
    """The median by energy, so that a crowd of faint specks does not count. Nor may a few glints decide."""
    if not heights.any():
        return 0.0
    ranked = np.sort(heights[:: 1 + len(heights) // 20_000])
    energies = np.cumsum(np.minimum(ranked, ranked[-1 - len(ranked) // 50]) ** 2, dtype=float)
    return float(ranked[np.searchsorted(energies, energies[-1] / 2)])


def typical_peak(image: np.ndarray, noise: float) -> tuple[float, int]:
    """The typical height of the blobs that stand clear of the noise, and the number that come near it."""
    heights = find_peaks(np.ascontiguousarray(image), max(_PEAK_SIGNIFICANCE * noise, 1e-3 * image.max()))[:, 2]
    if len(heights) < 3:
        return 0.0, 0
    height = typical(heights)
    return height, int(np.count_nonzero(heights > 0.2 * height))


def clutter(image: np.ndarray, usable: np.ndarray) -> float:
    """The spread of the ordinary pixel, as a standard deviation: noise and haze if particles are sparse."""
    values = _bands(image)[_bands(usable)]
    return float(np.ptp(np.quantile(values, [0.1, 0.8])) / 2.12) if len(values) else 0.0


def blob_sigmas(image: np.ndarray) -> np.ndarray:
    """(sigma_x, sigma_y) from an image's autocorrelation exp(-r^2 / (2 sigma^2)).

    Only ratios between non-zero lags are used, which white noise does not touch. The correlation at a long
    lag is taken off, which removes what a smooth background or an uneven seeding adds.
    """
    sample = _middle(image, 2 * _SAMPLE_SIDE)
    sample = sample - sample.mean()

    def correlation(down: int, right: int) -> float:
        rows, columns = sample.shape
        reach = min(sample.shape) // 2
        down = min(down, reach)
        right = min(right, reach)
        pairs = [(sample[: rows - down, : columns - right], sample[down:, right:])]
        if down and right:
            pairs.append((sample[: rows - down, right:], sample[down:, : columns - right]))
        return float(np.mean([(a * b).mean(dtype=float) for a, b in pairs]))

    sigmas = np.ones(2)
    lag = 1
    for _ in range(2):
        far = int(np.ceil(4.5 * sigmas.max())) + 2
        floor = (correlation(0, far) + correlation(far, 0)) / 2
        along = np.array([correlation(lag, 0), correlation(0, lag)]) - floor
        ratios = (correlation(lag, lag) - floor) / np.maximum(along, 1e-30)
        sigmas = lag * np.sqrt(-0.5 / np.log(np.clip(ratios, 0.05, 0.99)))
        lag = max(1, int(sigmas.min() / 1.5))
    return sigmas
