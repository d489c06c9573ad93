"""The background: the light in an image that comes from no particle.

It is one sum, of which each part is taken from what the parts before it have left:

    static    what stays over the recording; known when it is opened
    smooth    what is too wide for a particle image; found when a pair is cleaned
    haze      what is left between the drawn particles, in each exposure; found in the rounds of a solve

The later frames of a series start from the sum of the frame before, in a `RunningBackground`.
"""

from __future__ import annotations

import functools

import numpy as np

from jointpiv.cameras.coverage import Window
from jointpiv.compute.filters import box_mean, filtered
from jointpiv.compute.morphology import opened, opened_diagonally
from jointpiv.images import estimates
from jointpiv.images.flags import MASKED

_STATIC_RANK = 6  # a sixth of the frames lie below: a minimum follows the noise, and a median takes slow particles
_OPENING = 7.0  # sigmas: a particle image is 5 wide, so this cannot enter one
_OPENING_STEP = 1.5  # sigmas per cell of the grid that is opened: coarse for speed, and still finer than a particle

# Synthetic and already cleaned images are particles on exact black. Taking a background off those only does harm.
_NOISELESS = 0.01  # of a typical peak; any camera's noise is about this or more
_EXACTLY_BLACK = 0.005  # share of the pixels; under noise or a background, almost none is at the lowest value
_RAISED = 0.35  # of a typical peak: a background this high would pass for the faintest reported particles
_SMALLEST_PATCH = 200  # raised pixels, at sigma = 1; chance clusters of particles raise fewer
_CHANCE_PATCHES = 2e-4  # share of the pixels that such clusters raise in all, which matters on a large sensor
_LOCAL_MEAN = 9  # pixels; several particle images wide
_FLAT = 0.75  # of the local mean: a background's opening is nearly all of it, and dense particles' is a small part
_MOSTLY_PARTICLES = 0.15  # share of the raised pixels that may be flat by chance

_HAZE_REACH = 2.5  # sigmas to either side, twice over: a missing particle then loses 5 % of its peak to the haze
_UNSEEN_WEIGHT = 0.01  # of the mean weight; draws the estimate to zero where hardly any pixel counts
_BLACK_QUANTILE = 0.1  # low enough to lie between the particles, and high enough to be steady under noise


def static_background(images: np.ndarray) -> np.ndarray:
    """From (frames, rows, columns): each pixel's low quantile over time, or its high one if particles are dark."""
    rank = len(images) // _STATIC_RANK
    if estimates.is_dark_on_bright(images[0] - images.mean(axis=0, dtype=np.float32)):
        rank = len(images) - 1 - rank
    ranked = list(images)
    for last in range(len(ranked) - 1, 0, -1):  # exchanging whole images is far faster than sorting every pixel
        for n in range(last):
            lower = np.minimum(ranked[n], ranked[n + 1])
            ranked[n + 1] = np.maximum(ranked[n], ranked[n + 1])
            ranked[n] = lower
    return ranked[rank]


def smooth_background(images: np.ndarray, sigma: float, streaks: bool = True) -> np.ndarray:
    """(rows, columns): the morphological opening of the minimum of (exposures, rows, columns) images.

    `sigma` is the particle images' size in pixels. With `streaks`, long thin reflections count as background too.
    """
    step = max(2, round(sigma * _OPENING_STEP))
    lowest = images.min(axis=0)
    rows, columns = lowest.shape
    lowest = np.pad(lowest, ((0, -rows % step), (0, -columns % step)), mode="edge")
    parts = (lowest[j::step, i::step] for j in range(step) for i in range(step))
    coarse = functools.reduce(np.add, parts) / np.float32(step**2)
    side = max(3, round(_OPENING * sigma / step))
    level = opened(coarse, side, side)
    if streaks:  # lines twice as long as the square's side, in four directions
        level = np.maximum(level, np.maximum(opened(coarse, 1, 2 * side + 1), opened(coarse, 2 * side + 1, 1)))
        level = np.maximum(level, opened_diagonally(coarse, 3 * side // 2))
        level = np.maximum(level, opened_diagonally(coarse[::-1], 3 * side // 2)[::-1])
    return box_mean(level.repeat(step, 1).repeat(step, 0), 2 * (step // 2) + 1)[:rows, :columns]


def is_background_free(images: np.ndarray, window: Window, sigma: float, noise: float) -> bool:
    """Whether (exposures, rows, columns) images, whose lowest value is 0, are particles on exact black in `window`."""
    inside = images[:, window[0], window[1]]
    peak = estimates.typical_peak(inside[0], noise)[0]
    if noise > _NOISELESS * peak or np.mean(inside[0] == 0) < _EXACTLY_BLACK:
        return False
    opening = smooth_background(inside, sigma, streaks=False)
    raised = opening > _RAISED * peak
    if np.count_nonzero(raised) < max(_SMALLEST_PATCH * sigma**2, _CHANCE_PATCHES * raised.size):
        return True
    flat = opening[raised] > _FLAT * box_mean(inside[0], _LOCAL_MEAN)[raised]
    return bool(np.mean(flat) < _MOSTLY_PARTICLES)


def haze_of(light: np.ndarray, weights: np.ndarray, sigma: float) -> np.ndarray:
    """(rows, columns): the smooth part of the `light` that no drawn particle explains, as a weighted local mean.

    `weights` are 0 at masked pixels, and `sigma` is the particle images' size in pixels.
    """
    width = 2 * round(_HAZE_REACH * sigma) + 1
    taps = np.convolve(np.ones(width), np.ones(width)) / width**2
    haze = filtered(light * weights, taps)
    around = filtered(weights, taps)
    around += np.float32(_UNSEEN_WEIGHT * weights.mean())
    haze /= around
    return haze


class RunningBackground:
    """The whole background of one frame, carried on to the next. Arrays are (cameras, rows, columns).

    Between drawn particles the background shows truly. An opening of each new image alone would also take in
    the particle images' rims.
    """

    def __init__(self, recorded: np.ndarray, given: np.ndarray, cleaned: np.ndarray, flags: np.ndarray) -> None:
        """From one frame as `recorded`, with its `given` flags, and as its solve left it. Both are in typical peaks."""
        self._covered = given == MASKED
        self._levels = recorded - cleaned
        self._unmasked = flags != MASKED
        self._black = self._black_levels(cleaned)

    def uncover(self, images: np.ndarray, flags: np.ndarray, sigma: float) -> None:
        """Take the background from a new frame where a mask has hidden it so far, and has now moved away."""
        shown = self._covered & (flags != MASKED)
        for k in np.flatnonzero(shown.any(axis=(1, 2))):
            known = self._unmasked[k] & (flags[k] != MASKED)
            filled = np.where(flags[k] == MASKED, np.median(images[k][flags[k] != MASKED]), images[k])
            smooth = smooth_background(filled[None].astype(np.float32), sigma).reshape(filled.shape)
            above = np.median((self._levels[k] - smooth)[known]) if known.any() else 0
            self._levels[k][shown[k]] = smooth[shown[k]] + above
        self._unmasked |= shown
        self._covered &= ~shown

    def subtract(self, images: np.ndarray, flags: np.ndarray, level_may_drift: bool) -> None:
        """Clean a new frame in place, and mask the defects that the first had."""
        images -= self._levels
        if level_may_drift:
            images -= (self._black_levels(images) - self._black)[:, None, None]
        flags *= self._unmasked
        images *= flags != MASKED

    def add(self, change: np.ndarray) -> None:
        """Take on what a solve has removed beyond this background."""
        self._levels += change

    def _black_levels(self, images: np.ndarray) -> np.ndarray:
        samples = (image[::5, ::5][unmasked[::5, ::5]] for image, unmasked in zip(images, self._unmasked, strict=True))
        return np.array([np.quantile(sample, _BLACK_QUANTILE) for sample in samples], np.float32)
