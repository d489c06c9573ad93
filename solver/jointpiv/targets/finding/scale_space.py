"""Blobs and saddle points of any size, as the extremes of det(sigma^2 H) over place and scale (Lindeberg).

H is the Hessian of the image after a Gaussian blur of sigma.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jointpiv.compute.filters import filtered
from jointpiv.compute.jit import kernel

_SIGMAS = 1.2 * 2 ** (np.arange(-1, 4) / 3)  # of an octave, in its pixels; the first and last only bound the maxima
_SMALLEST_OCTAVE = 24  # pixels; fewer do not hold three rows of markers
_LEAST_CONTRAST = 2.2  # times the noise over sigma: four standard deviations of a blob's strength
_FAINTEST = 0.003  # of the image's range, for images that have no noise
_MOST_PER_SCALE = 60_000  # above the markers of any plate; the weakest are dropped
_RING = 2.2  # sigmas: outside a corner's own blur, and still inside its four squares
_MOST_LOPSIDED = 0.45  # of a ring's variation; an edge, or the corner of a single square, has over 0.8


class Candidates(NamedTuple):
    """Places that may be markers: (n, 2) `pixels`, and (n,) `scales` in pixels.

    `strengths` (n,) are the contrasts of discs that would respond alike; those of dark blobs are negative.
    """

    pixels: np.ndarray
    scales: np.ndarray
    strengths: np.ndarray

    def subset(self, which: np.ndarray) -> Candidates:
        return Candidates(*(array[which] for array in self))


def blurred(image: np.ndarray, sigma: float) -> np.ndarray:
    """A float32 image after a Gaussian blur of `sigma` pixels."""
    reach = int(3.5 * sigma + 1)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return filtered(image, taps / taps.sum())


def sampled(image: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """The image's bilinear values at (..., 2) pixels. Its edges repeat."""
    return ndimage.map_coordinates(image, [pixels[..., 1], pixels[..., 0]], order=1, mode="nearest")


def find_blobs(image: np.ndarray) -> Candidates:
    """The bright and dark blobs of a float32 image. A disc of radius r has the scale r / sqrt(2)."""
    found = [_no_candidates()]
    noise, floor = _noise_and_floor(image)
    for step, levels in _octaves(image):
        responses = [_response(level, sigma) for level, sigma in zip(levels, _SIGMAS, strict=True)]
        if step == 1:
            responses[0][:] = 0  # so that dots of any smaller size are found at the first scale
        for n in (1, 2, 3):
            least = max(_LEAST_CONTRAST * noise / (step * _SIGMAS[n]), floor)
            own = _peaks(responses[n - 1 : n + 2], least, step, _SIGMAS[n])
            at = own.pixels / step
            around = sampled(levels[n], at[:, None] + _SIGMAS[n] * np.r_[np.eye(2), -np.eye(2)]).mean(axis=1)
            found.append(own._replace(strengths=np.copysign(own.strengths, sampled(levels[n], at) - around)))
    return Candidates(*map(np.concatenate, zip(*found, strict=True)))


def find_saddles(image: np.ndarray) -> list[Candidates]:
    """For each octave of a float32 image, the points around which it is point-symmetric, as at a checker's corner."""
    found = []
    noise, floor = _noise_and_floor(image)
    angles = np.arange(16) * np.pi / 8
    for step, levels in _octaves(image):
        response = -_response(levels[2], _SIGMAS[2])
        own = _peaks([response] * 3, max(_LEAST_CONTRAST * noise / (step * _SIGMAS[2]), floor), step, _SIGMAS[2])
        ring = sampled(
            levels[0], own.pixels[:, None] / step + _RING * _SIGMAS[2] * np.c_[np.cos(angles), np.sin(angles)]
        )
        lopsided = (ring - np.roll(ring, 8, axis=1)).std(axis=1) / 2
        found.append(own.subset(lopsided < _MOST_LOPSIDED * ring.std(axis=1)))
    return found


def _no_candidates() -> Candidates:
    return Candidates(np.empty((0, 2)), np.empty(0), np.empty(0))


def _noise_and_floor(image: np.ndarray) -> tuple[float, float]:
    bends = np.diff(image[::4], 2, axis=1) if image.shape[1] > 2 else np.zeros(1)
    span = np.ptp(np.quantile(image[::4], [0.001, 0.999])) or np.ptp(image)  # a hot pixel must not set it
    return 1.48 * float(np.median(np.abs(bends))) / np.sqrt(6), _FAINTEST * float(span) or np.inf


def _octaves(image: np.ndarray) -> Iterator[tuple[int, list[np.ndarray]]]:
    """Each octave's pixel size, and its blurred images."""
    step = 1
    levels = [blurred(image, _SIGMAS[0])]
    while min(levels[0].shape) >= _SMALLEST_OCTAVE:
        for added in np.sqrt(np.diff(_SIGMAS**2)):
            levels.append(blurred(levels[-1], added))
        yield step, levels
        levels = [np.ascontiguousarray(levels[3][::2, ::2])]
        step *= 2


def _response(level: np.ndarray, sigma: float) -> np.ndarray:
    out = np.zeros_like(level)
    _determinant(level, np.float32(np.e**2 * sigma**4), out)  # a disc of contrast 1 then gives 1
    return out


def _peaks(responses: list[np.ndarray], least: float, step: int, sigma: float) -> Candidates:
    """The maxima of the middle one of three responses, each moved to the top of its parabolas."""
    marked = np.zeros(responses[1].shape, bool)
    _mark_maxima(*responses, np.float32(least**2), marked)
    rows, columns = np.nonzero(marked)
    strongest = np.argsort(-responses[1][rows, columns], kind="stable")[:_MOST_PER_SCALE]
    rows = rows[strongest]
    columns = columns[strongest]
    below, here, above = responses
    top = here[rows, columns].astype(float)

    def offset(before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return 0.5 * (after - before) / np.maximum(2 * top - before - after, 1e-6 * top)

    x = columns + offset(here[rows, columns - 1], here[rows, columns + 1])
    y = rows + offset(here[rows - 1, columns], here[rows + 1, columns])
    scales = sigma * 2 ** (offset(below[rows, columns], above[rows, columns]) / 3)
    return Candidates(step * np.c_[x, y], step * scales, np.sqrt(top))


@kernel
def _determinant(image: np.ndarray, factor: float, out: np.ndarray) -> None:
    for j in range(1, image.shape[0] - 1):
        for i in range(1, image.shape[1] - 1):
            xx = image[j, i - 1] + image[j, i + 1] - 2 * image[j, i]
            yy = image[j - 1, i] + image[j + 1, i] - 2 * image[j, i]
            xy = (image[j - 1, i - 1] + image[j + 1, i + 1] - image[j - 1, i + 1] - image[j + 1, i - 1]) / 4
            out[j, i] = factor * (xx * yy - xy * xy)


@kernel
def _mark_maxima(below: np.ndarray, here: np.ndarray, above: np.ndarray, least: float, out: np.ndarray) -> None:
    for j in range(2, here.shape[0] - 2):
        for i in range(2, here.shape[1] - 2):
            value = here[j, i]
            if value > least and value >= max(here[j, i - 1], here[j, i + 1], here[j - 1, i], here[j + 1, i]):
                highest = True
                for row in range(j - 1, j + 2):
                    for column in range(i - 1, i + 2):
                        tied = here[row, column] == value and out[row, column]
                        if tied or max(below[row, column], here[row, column], above[row, column]) > value:
                            highest = False
                out[j, i] = highest
