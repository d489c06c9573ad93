"""A marker's centre, by a robust least-squares fit of its blurred shape under uneven light:

    image(v) = background + b . v + (contrast + g . v) shape(v),   v = pixel - centre

A dot is an ellipse |L v| < 1, and a corner is two crossing edges. Both shapes are point-symmetric, so a blur or a
grey scale that differs from the model's does not move the centre.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from jointpiv.compute.jit import clamp, inline, kernel, span
from jointpiv.compute.threads import in_pieces

Fixed = tuple[float, float, float, float, float]  # 1 / (blur sqrt 2), and the cosine and sine of each edge

# The parameters: x, y, three of the shape, log blur, background, b, contrast, g.
_COUNT = 12
_BLUR = 5
_BACKGROUND = 6
_CONTRAST = 9
_SHARPEST = 0.35  # pixels; a pixel's own width blurs by 0.29
_MOST_SAMPLES = (300, 600, 3000)  # pixels in each round; the first two only find the edge
_STEPS = 8  # in each round; most fits settle in four
_SETTLED = (0.02, 0.005, 0.001)  # pixels, in each round
_LEAST_SIGNAL = 6.0  # times the mean's noise: a contrast below it is none, and not worth fitting
_UNEVEN = 0.03  # the contrast's expected change over a window; for a small dot, only this tells it from a shift


class Fits(NamedTuple):
    """Fitted markers, with (n,) values unless stated.

    pixels    (n, 2) the centres
    shapes    (n, 2, 2) a dot's outline is centre + shape @ (unit vector); a corner's edges run along the columns
    blurs     the Gaussian's sigma, in pixels
    misfits   the root mean square residual, in grey values; infinite if the fit failed or left the image
    errors    the centre's standard error in pixels, if that residual is noise
    """

    pixels: np.ndarray
    shapes: np.ndarray
    blurs: np.ndarray
    backgrounds: np.ndarray
    contrasts: np.ndarray
    misfits: np.ndarray
    errors: np.ndarray

    @property
    def radii(self) -> np.ndarray:
        """(n,) of the circles with the dots' areas."""
        return np.sqrt(np.abs(np.linalg.det(self.shapes)))

    @property
    def sizes(self) -> np.ndarray:
        """(n,) the radii of the discs that spread as far as the blurred dots. In small ones, a fit confuses both."""
        return np.hypot(self.radii, 2 * self.blurs)

    @property
    def heights(self) -> np.ndarray:
        """(n,) the contrasts that the blur leaves at the dots' centres."""
        return self.contrasts * -np.expm1(-((self.radii / self.blurs) ** 2) / 2)

    def subset(self, which: np.ndarray) -> Fits:
        return Fits(*(array[which] for array in self))

    def joined(self, other: Fits) -> Fits:
        return Fits(*map(np.concatenate, zip(self, other, strict=True)))


def fit_dots(image: np.ndarray, pixels: np.ndarray, shapes: np.ndarray, rooms: np.ndarray) -> Fits:
    """The dots near (n, 2) pixels, from (n, 2, 2) first shapes. No pixel further than the (n,) `rooms` is used."""
    axes, lengths, _ = np.linalg.svd(shapes)
    inverse = (axes / np.maximum(lengths, 0.5)[:, None]) @ axes.swapaxes(1, 2)
    first = np.c_[inverse[:, 0], inverse[:, 1, 1]]
    found, quality = _fitted(image, pixels, first, 0.2 * np.sqrt(lengths.prod(axis=1)), rooms, False)
    a, b, c = found[:, 2:5].T
    outlines = np.array([[c, -b], [-b, a]]).transpose(2, 0, 1) / np.maximum(a * c - b * b, 1e-12)[:, None, None]
    reach = np.linalg.norm(outlines, axis=2) + np.exp(found[:, _BLUR].copy())[:, None]
    return _as_fits(image, found, outlines, quality, reach)


def fit_corners(image: np.ndarray, pixels: np.ndarray, edges: np.ndarray, rooms: np.ndarray) -> Fits:
    """The corners near (n, 2) pixels, whose edges run about along the columns of (n, 2, 2), within (n,) radii."""
    first = np.c_[np.arctan2(edges[:, 1], edges[:, 0]), np.zeros(len(pixels))]
    found, quality = _fitted(image, pixels, first, 0.15 * rooms, rooms, True)
    angles = found[:, 2:4].copy()
    return _as_fits(image, found, np.stack([np.cos(angles), np.sin(angles)], axis=1), quality, 0.6 * rooms[:, None])


def _fitted(
    image: np.ndarray, pixels: np.ndarray, shapes: np.ndarray, blurs: np.ndarray, rooms: np.ndarray, corner: bool
) -> tuple[np.ndarray, np.ndarray]:
    found = np.zeros((len(pixels), _COUNT))
    found[:, :_BACKGROUND] = np.c_[pixels, shapes, np.log(np.maximum(blurs, 0.8))]
    quality = np.full((len(pixels), 2), np.inf)
    in_pieces(_fit, len(pixels), image, np.array(rooms, float), corner, found, quality, grain=64)
    failed = ~np.isfinite(np.c_[found, quality]).all(axis=1)
    found[failed] = np.eye(_COUNT)[[2, 4]].sum(axis=0)
    quality[failed] = np.inf
    return found, quality


def _as_fits(image: np.ndarray, found: np.ndarray, shapes: np.ndarray, quality: np.ndarray, reach: np.ndarray) -> Fits:
    pixels = found[:, :2].copy()
    quality[((pixels < reach) | (pixels > np.array(image.shape[::-1]) - 1 - reach)).any(axis=1)] = np.inf
    return Fits(pixels, shapes, np.exp(found[:, _BLUR].copy()), found[:, _BACKGROUND], found[:, _CONTRAST], *quality.T)


@kernel
def _fit(
    start: int, stop: int, image: np.ndarray, rooms: np.ndarray, corner: bool, found: np.ndarray, quality: np.ndarray
) -> None:
    samples = np.empty((4 * _MOST_SAMPLES[-1], 3))
    weights = np.empty(len(samples))
    rows = np.empty((_COUNT + 1, len(samples)))
    systems = np.empty((3, _COUNT + 1, _COUNT + 1))  # the current one, a trial's, and room for a factor
    trial = np.empty(_COUNT)
    for n in range(start, stop):
        own = found[n]
        for stage in range(len(_MOST_SAMPLES)):
            count, reach = _gather(image, own, rooms[n], corner, _MOST_SAMPLES[stage], samples)
            if count < 2 * _COUNT:
                quality[n, 0] = math.inf
                break
            if stage == 0:
                _rows(samples[:count], own, corner, rows)
                _first_levels(count, own, rows)
            _rows(samples[:count], own, corner, rows)
            noise = _weigh(rows[_COUNT, :count], own[_CONTRAST], weights)
            if abs(own[_CONTRAST]) < _LEAST_SIGNAL * noise / math.sqrt(count):
                quality[n, 0] = math.inf
                break
            firmness = (noise * reach / (_UNEVEN * own[_CONTRAST])) ** 2
            now = 0
            _normal_equations(rows, weights[:count], own, firmness, systems[now])
            damping = 1e-3
            for _ in range(_STEPS):
                _solve(systems[now], damping, systems[2], trial)
                moved = abs(trial[0]) + abs(trial[1]) + abs(trial[_BLUR]) / 30
                for k in range(_COUNT):
                    trial[k] += own[k]
                trial[_BLUR] = clamp(trial[_BLUR], max(math.log(_SHARPEST), own[_BLUR] - 1), own[_BLUR] + 1)
                _rows(samples[:count], trial, corner, rows)
                _normal_equations(rows, weights[:count], trial, firmness, systems[1 - now])
                if systems[1 - now, _COUNT, _COUNT] <= systems[now, _COUNT, _COUNT]:
                    for k in range(_COUNT):
                        own[k] = trial[k]
                    now = 1 - now
                    damping /= 5
                else:
                    damping = 10 * damping + 0.01
                if moved < _SETTLED[stage]:
                    break
            quality[n, 0] = math.sqrt(systems[now, _COUNT, _COUNT] / count)
            quality[n, 1] = quality[n, 0] * math.sqrt(1 / systems[now, 0, 0] + 1 / systems[now, 1, 1])


@kernel
def _gather(
    image: np.ndarray, own: np.ndarray, room: float, corner: bool, most: int, samples: np.ndarray
) -> tuple[int, float]:
    """samples <- x, y and the value of the pixels around a corner, or near a dot's edge. Returns their count and reach.

    Leaving out the inside of a large dot saves time, and lets a ring count as a dot.
    """
    band = 3 * math.exp(own[_BLUR]) + 2
    determinant = own[2] * own[4] - own[3] * own[3]
    if not (corner or (determinant > 0 and own[2] > 0)):
        return 0, 0.0
    reach = room if corner else min(room, (own[2] + own[4]) / determinant + band)
    radius = room if corner else determinant**-0.5
    outer = min(room, radius + band)
    area = math.pi * (outer**2 - (0 if corner else max(radius - band, 0) ** 2))
    stride = int(clamp(math.sqrt(area / most) + 0.7, 1, 1e4))
    rows, columns = image.shape
    count = 0
    for j in range(int(clamp(own[1] - reach, 0, rows)), int(clamp(own[1] + reach + 1, 0, rows)), stride):
        for i in range(int(clamp(own[0] - reach, 0, columns)), int(clamp(own[0] + reach + 1, 0, columns)), stride):
            x = i - own[0]
            y = j - own[1]
            if x * x + y * y < room * room and count < len(samples):
                level, scale = (1.0, 1.0) if corner else _ellipse(own, x, y)
                if abs(level - 1) * scale < band:
                    samples[count, 0] = i
                    samples[count, 1] = j
                    samples[count, 2] = image[j, i]
                    count += 1
    return count, outer


@inline
def _ellipse(own: np.ndarray, x: float, y: float) -> tuple[float, float]:
    """|L v|, and the pixels in which that grows by 1."""
    u = own[2] * (x + 1e-6) + own[3] * y
    v = own[3] * (x + 1e-6) + own[4] * y
    level = math.sqrt(u * u + v * v)
    return level, level / math.sqrt((own[2] * u + own[3] * v) ** 2 + (own[3] * u + own[4] * v) ** 2)


@inline
def _dot(own: np.ndarray, x: float, y: float, sharpness: float, row: np.ndarray) -> float:
    """The dot's shape, from 0 to 1. `row` gets its derivatives, for which the edge's normal is held still."""
    level, scale = _ellipse(own, x, y)
    near = (1 - level) * scale * sharpness
    far = (1 + level) * scale * sharpness
    near_slope = math.exp(-near * near) / math.sqrt(math.pi)
    far_slope = math.exp(-far * far) / math.sqrt(math.pi) if far < 4 else 0.0
    by_level = (far_slope - near_slope) * scale * sharpness / level
    by_blur = -near * near_slope - far * far_slope
    by_area = by_blur / (2 * (own[2] * own[4] - own[3] * own[3]))
    u = own[2] * x + own[3] * y
    v = own[3] * x + own[4] * y
    row[0] = -by_level * (own[2] * u + own[3] * v)
    row[1] = -by_level * (own[3] * u + own[4] * v)
    row[2] = by_level * u * x + by_area * own[4]
    row[3] = by_level * (u * y + v * x) - 2 * by_area * own[3]
    row[4] = by_level * v * y + by_area * own[2]
    row[_BLUR] = by_blur
    return 0.5 * (math.erf(near) + (math.erf(far) if far < 4 else 1.0))


@inline
def _corner(fixed: Fixed, x: float, y: float, row: np.ndarray) -> float:
    """The corner's shape, from -1/2 to 1/2. `row` gets its derivatives."""
    cosines = (fixed[1] * fixed[0], fixed[3] * fixed[0])
    sines = (fixed[2] * fixed[0], fixed[4] * fixed[0])
    first = y * cosines[0] - x * sines[0]
    second = y * cosines[1] - x * sines[1]
    steps = (math.erf(first), math.erf(second))
    by_first = steps[1] * math.exp(-first * first) / math.sqrt(math.pi)
    by_second = steps[0] * math.exp(-second * second) / math.sqrt(math.pi)
    row[0] = by_first * sines[0] + by_second * sines[1]
    row[1] = -by_first * cosines[0] - by_second * cosines[1]
    row[2] = -by_first * (x * cosines[0] + y * sines[0])
    row[3] = -by_second * (x * cosines[1] + y * sines[1])
    row[4] = 0
    row[_BLUR] = -by_first * first - by_second * second
    return 0.5 * steps[0] * steps[1]


@inline
def _linearise(samples: np.ndarray, n: int, own: np.ndarray, corner: bool, fixed: Fixed, row: np.ndarray) -> None:
    """row <- the model's derivatives by the parameters at one pixel, and then the residual."""
    x = samples[n, 0] - own[0]
    y = samples[n, 1] - own[1]
    shape = _corner(fixed, x, y, row) if corner else _dot(own, x, y, fixed[0], row)
    contrast = own[_CONTRAST] + own[_CONTRAST + 1] * x + own[_CONTRAST + 2] * y
    for k in range(_BACKGROUND):
        row[k] *= contrast
    row[_COUNT] = samples[n, 2]
    for k, term in enumerate((1.0, x, y)):
        row[_BACKGROUND + k] = term
        row[_CONTRAST + k] = term * shape
        row[_COUNT] -= term * (own[_BACKGROUND + k] + own[_CONTRAST + k] * shape)
    for k in range(2):
        row[k] -= own[_BACKGROUND + 1 + k] + own[_CONTRAST + 1 + k] * shape


@kernel
def _rows(samples: np.ndarray, own: np.ndarray, corner: bool, rows: np.ndarray) -> None:
    """rows (parameters + 1, samples) <- the derivatives and the residual of each sample."""
    sharpness = math.exp(-own[_BLUR]) / math.sqrt(2)
    fixed = (sharpness, math.cos(own[2]), math.sin(own[2]), math.cos(own[3]), math.sin(own[3]))
    row = np.empty(_COUNT + 1)
    for n in range(len(samples)):
        _linearise(samples, n, own, corner, fixed, row)
        for k in range(_COUNT + 1):
            rows[k, n] = row[k]


@kernel
def _first_levels(count: int, own: np.ndarray, rows: np.ndarray) -> None:
    """The background and the contrast, by regression on the shape. The `rows` are those for both at 0."""
    shapes = 0.0
    squares = 0.0
    values = 0.0
    products = 0.0
    for n in range(count):
        shapes += rows[_CONTRAST, n]
        squares += rows[_CONTRAST, n] ** 2
        values += rows[_COUNT, n]
        products += rows[_CONTRAST, n] * rows[_COUNT, n]
    own[_CONTRAST] = (count * products - shapes * values) / (count * squares - shapes**2)
    own[_BACKGROUND] = (values - own[_CONTRAST] * shapes) / count


@kernel
def _weigh(residuals: np.ndarray, contrast: float, weights: np.ndarray) -> float:
    """weights <- Cauchy's, so that a glint counts little. Returns the noise, by the mean residual."""
    noise = 1e-12
    for residual in residuals:
        noise += 1.25 * abs(residual) / len(residuals)
    scale = max(3 * noise, 0.15 * abs(contrast))
    for n in range(len(residuals)):
        weights[n] = 1 / (1 + (residuals[n] / scale) ** 2)
    return noise


@kernel
def _normal_equations(
    rows: np.ndarray, weights: np.ndarray, own: np.ndarray, firmness: float, system: np.ndarray
) -> None:
    """system <- the lower triangle of J^T W J, with J^T W r and the cost as its last row."""
    for k in range(_COUNT + 1):
        for m in range(k + 1):
            total = 0.0
            for n in span(0, len(weights)):
                total += weights[n] * rows[k, n] * rows[m, n]
            system[k, m] = total
    for k in range(_CONTRAST + 1, _COUNT):
        system[k, k] += firmness
        system[_COUNT, k] -= firmness * own[k]
        system[_COUNT, _COUNT] += firmness * own[k] ** 2


@kernel
def _solve(system: np.ndarray, damping: float, factor: np.ndarray, step: np.ndarray) -> None:
    """step <- Levenberg and Marquardt's, by Cholesky's factorisation. numba's own solver takes long to compile."""
    for k in range(_COUNT + 1):
        for m in range(min(k + 1, _COUNT)):
            value = system[k, m] * (1 + damping * (k == m))
            for i in range(m):
                value -= factor[k, i] * factor[m, i]
            factor[k, m] = math.sqrt(max(value, 1e-30)) if k == m else value / factor[m, m]
    for k in range(_COUNT - 1, -1, -1):
        value = factor[_COUNT, k]
        for m in range(k + 1, _COUNT):
            value -= factor[m, k] * step[m]
        step[k] = value / factor[k, k]
