"""From one camera's grey values to blobs on a ground of zero, with a typical peak near 1."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from jointpiv.errors import InputError
from jointpiv.images import estimates as statistics
from jointpiv.psf.gaussian_kernels import MASKED, SATURATED, VALID

Window = tuple[slice, slice]

_TYPICAL_PEAK = 0.95
_HAZIEST = 0.07  # of a typical peak: if the ordinary pixel varies more, that is particles and not haze
_GLARE = 0.7  # of a typical peak
_SMALLEST_GLARE = 200  # pixels, at a blob size of 1; chance clusters of particles are smaller
_CHANCE_CLUSTERS = 2e-4  # of the pixels: what such clusters add up to on a large sensor
_OPENING = 7.0  # blob sigmas: whatever is wider than this is background
_FEWEST_SATURATED = 4
_FAINTEST_HOT = 1e-3  # of the brightest pixel; stands in for the noise where there is none


@dataclass(frozen=True)
class CleanImages:
    """images and state are (exposures, rows, columns), float32 and uint8.

    noise     a dark pixel's standard deviation
    sigmas    a blob's (sigma_x, sigma_y) in pixels
    peaks     the number of distinct blobs per exposure in the window
    grounded  whether the images came without background, so that none is left to learn
    gain      what a grey value of the last exposure counts for; it is negative if the particles are dark
    """

    images: np.ndarray
    state: np.ndarray
    noise: float
    sigmas: np.ndarray
    peaks: float
    background_free: bool
    gain: float


def clean(
    raw: np.ndarray, window: Window, background: np.ndarray | None = None, mask: np.ndarray | None = None
) -> CleanImages:
    """Clean (exposures, rows, columns) images. Statistics come from `window`, where the volume is seen."""
    images = raw.astype(np.float32)
    usable = _usable(images, window, mask)
    if not usable.all():
        images[:, ~usable] = np.median(images[0][usable][::7])
    _refuse_blank(images, window)

    static = None if background is None else np.nan_to_num(np.asarray(background, np.float32))
    sign = -1 if statistics.is_dark_on_bright(images[0][window] - (0 if static is None else static[window])) else 1
    images *= sign
    state = _saturation(images)
    images -= (darkest := images[0][window].min())

    sigmas, noise = _blob_and_noise(images[0], window, usable)
    background_free = _is_grounded(images, window, float(sigmas.mean()), noise)
    if background_free:
        usable &= ~_hot_pixels(images, float(sigmas.min()), max(noise, _FAINTEST_HOT * images.max()))
        images *= usable
    else:
        static = None if static is None else sign * static - darkest
        sigmas, noise = _remove_background(images, window, usable, static)
    state[:, ~usable] = MASKED

    heights, counts = np.array([statistics.typical_peak(image[window], noise) for image in images]).T
    if not counts.all():
        raise InputError(
            "its images show no particles where the volume is, only background and noise. "
            "Check the light, the seeding, and that these are the right files."
        )
    images *= (_TYPICAL_PEAK / heights).astype(np.float32)[:, None, None]
    noise = noise * _TYPICAL_PEAK / heights.mean()
    gain = sign * _TYPICAL_PEAK / heights[-1]
    return CleanImages(images, state, noise, sigmas, counts.mean(), bool(background_free), gain)


def rescaled(raw: np.ndarray, gain: float) -> tuple[np.ndarray, np.ndarray]:
    """Images and their state, in the units of ones that were cleaned before. Their background stays in."""
    images = raw.astype(np.float32) * np.float32(gain)
    broken = ~np.isfinite(images)
    images[broken] = images.min(initial=0, where=~broken) if broken.any() else 0
    state = _saturation(images)
    state[broken] = MASKED
    return images, state


def _saturation(images: np.ndarray) -> np.ndarray:
    state = np.full(images.shape, VALID, np.uint8)
    brightest = images == images.max()
    if np.count_nonzero(brightest) >= _FEWEST_SATURATED:
        state[brightest] = SATURATED
    return state


def _usable(images: np.ndarray, window: Window, mask: np.ndarray | None) -> np.ndarray:
    usable = np.ones(images.shape[1:], bool) if mask is None else np.asarray(mask) != 0
    usable &= np.isfinite(images).all(axis=0)
    if not usable[window].any():
        raise InputError("its mask hides the whole volume. A mask is white where pixels count, and black elsewhere.")
    return usable


def _blob_and_noise(image: np.ndarray, window: Window, usable: np.ndarray) -> tuple[np.ndarray, float]:
    return statistics.blob_sigmas(image[window]), statistics.dark_noise(image[window], usable[window])


def _remove_background(
    images: np.ndarray, window: Window, usable: np.ndarray, static: np.ndarray | None
) -> tuple[np.ndarray, float]:
    """Changes `images` and `usable` in place. Returns the blob's sigmas and the noise that are left."""
    if static is not None:
        images -= static
        images[:, ~usable] = np.median(images[0][usable][::7])
    sigmas, noise = _blob_and_noise(images[0], window, usable)
    images -= _opened(images, float(sigmas.mean()))
    for image in images:
        image -= statistics.dark_level(image[window], usable[window], noise)
    usable &= ~_hot_pixels(images, float(sigmas.min()), noise)
    if static is not None:
        usable &= ~_glare(static, window, statistics.typical_peak(images[0][window], noise)[0])
    images *= usable
    haze = statistics.clutter(images[0][window], usable[window])
    if haze < _HAZIEST * statistics.typical_peak(images[0][window], haze)[0]:
        noise = max(noise, haze)
    return statistics.blob_sigmas(images[0][window]), noise


def temporal_background(images: np.ndarray) -> np.ndarray:
    """From (frames, rows, columns): each pixel's value that few frames pass, on the side away from the particles."""
    rank = len(images) // 6
    if statistics.is_dark_on_bright(images[0] - images.mean(axis=0, dtype=np.float32)):
        rank = len(images) - 1 - rank
    ranked = list(images)
    for last in range(len(ranked) - 1, 0, -1):  # whole-image exchanges are far faster than sorting every pixel
        for n in range(last):
            ranked[n], ranked[n + 1] = np.minimum(ranked[n], ranked[n + 1]), np.maximum(ranked[n], ranked[n + 1])
    return ranked[rank]


def binned(cleaned: CleanImages, factor: int) -> CleanImages:
    """Means of `factor` x `factor` pixels, for blobs that are too wide to draw."""
    if factor == 1:
        return cleaned
    images, state = binned_pixels(cleaned.images, cleaned.state, factor)
    sigmas = np.sqrt(cleaned.sigmas**2 + (factor**2 - 1) / 6) / factor
    return replace(cleaned, images=images, state=state, noise=cleaned.noise / factor, sigmas=sigmas)


def binned_pixels(images: np.ndarray, state: np.ndarray, factor: int) -> tuple[np.ndarray, np.ndarray]:
    if factor == 1:
        return images, state
    exposures, rows, columns = images.shape
    shape = (exposures, rows // factor, factor, columns // factor, factor)
    images, state = (each[:, : shape[1] * factor, : shape[3] * factor].reshape(shape) for each in (images, state))
    state = np.where(state.min(axis=(2, 4)) == MASKED, MASKED, state.max(axis=(2, 4))).astype(np.uint8)
    return images.mean(axis=(2, 4)), state


def _refuse_blank(images: np.ndarray, window: Window) -> None:
    for exposure, image in zip(("first", "second"), images, strict=False):
        if image[window].min() == image[window].max():
            raise InputError(
                f"its {exposure} image is blank where the volume is: every pixel is {image[window].min():g}. "
                "Check the light, the lens cap, and that these are the right files."
            )


def _opened(images: np.ndarray, sigma: float, streaks: bool = True) -> np.ndarray:
    """The surface that lies under all exposures and is too stiff to enter a blob."""
    step = max(2, round(sigma * 1.5))
    lowest = images.min(axis=0)
    rows, columns = lowest.shape
    lowest = np.pad(lowest, ((0, -rows % step), (0, -columns % step)), mode="edge")
    coarse = sum(lowest[j::step, i::step] for j in range(step) for i in range(step)) / np.float32(step**2)
    side = max(3, round(_OPENING * sigma / step))
    line = np.ones((1, 2 * side + 1), bool)
    slope = np.eye(3 * side // 2, dtype=bool)
    shapes = (np.ones((side, side), bool), line, line.T, slope, slope[::-1])  # reflections are often thin streaks
    coarse = np.maximum.reduce(
        [ndimage.grey_opening(coarse, footprint=shape) for shape in shapes[: None if streaks else 1]]
    )
    return ndimage.uniform_filter(coarse.repeat(step, 0).repeat(step, 1), 2 * (step // 2) + 1)[:rows, :columns]


def _is_grounded(images: np.ndarray, window: Window, sigma: float, noise: float) -> bool:
    """Whether the images are blobs on exact black, as synthetic or already cleaned ones are."""
    inside = images[:, window[0], window[1]]
    peak = statistics.typical_peak(inside[0], noise)[0]
    if noise > 0.01 * peak or np.mean(inside[0] == 0) < 0.005:
        return False
    # Dense particles lift the opening too, but to a small part of the mean grey value only.
    ground = _opened(inside, sigma, streaks=False)
    high = ground > 0.35 * peak
    if np.count_nonzero(high) < max(_SMALLEST_GLARE * sigma**2, _CHANCE_CLUSTERS * high.size):
        return True
    return bool(np.mean(ground[high] > 0.75 * ndimage.uniform_filter(inside[0], 9)[high]) < 0.15)


def _glare(background: np.ndarray, window: Window, peak: float) -> np.ndarray:
    """In and near reflections as bright as a particle. They shimmer, so subtracting them leaves false particles."""
    excess = ndimage.uniform_filter(background, 5) - np.median(background[window][::4, ::4])
    glare = ndimage.maximum_filter(excess > _GLARE * peak, 13)
    return glare & (glare[window].mean() < 0.3)  # more than that is uneven light, not a reflection


def _hot_pixels(images: np.ndarray, sigma: float, noise: float) -> np.ndarray:
    """Pixels that, in every exposure, stand higher above their neighbours than any blob can."""
    hot = np.zeros(images.shape[1:], bool)
    centre = images[:, 1:-1, 1:-1]
    around = (images[:, :-2, 1:-1] + images[:, 2:, 1:-1] + images[:, 1:-1, :-2] + images[:, 1:-1, 2:]) / 4
    hot[1:-1, 1:-1] = (np.maximum(around, 0) + 3 * noise < 0.5 * np.exp(-1 / sigma**2) * centre).all(axis=0)
    return hot
