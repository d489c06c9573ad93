"""Drawing particle images of any shape from a table, and the two adjoints of that.

The shape is a quadratic B-spline with a knot every half pixel, drawn on the 16 x 16 pixels around its centre. Pixels
are two knots apart, so all of them share the same 3 x 3 weights. A table keeps each row's even and odd knots apart,
in one SIMD vector each, where pixel i finds its three among lanes i and i + 1. A kernel handles one view, in float32:

    image        (rows, columns)
    tables       (nodes, 34, 2, 16), from `tables_of`
    limits       (nodes, 5), from `height_limits`
    centres      (n, 2) x and y
    parameters   (n, 2) the gain, and the node whose table is drawn
    intensities  (n,)

A faint particle's outer rows are lost in any noise, so they are neither drawn nor correlated.
"""

from __future__ import annotations

import numpy as np

from jointpiv.compute.jit import Real, inline, kernel, span
from jointpiv.compute.simd import WIDE, aligned_zeros, filled_wide, load_wide, next_lanes, previous_lanes, store, total

KNOTS = 29  # along each axis, from -7 to 7 pixels; with its tails, the spline just fits into the stamp
_STAMP = WIDE  # pixels along each axis
_BEFORE = 7  # of those, left of and above the one that holds the centre
_LEAD = np.float32(0.25)  # pixels by which a stamp moves on early, so that each pixel's knots lie in those two lanes
_MARGIN = 2  # knots of zero before the first, which the stamp's first pixel may touch
_ROWS = 2 * _STAMP + 2  # of knots in a table, with the margins
_ROW = 2 * WIDE
_TABLE = _ROWS * _ROW
_MOST_CUT = 5  # rows at the top and at the bottom; the 6 that are left hold the narrowest image
_NEGLIGIBLE = 0.004  # of a typical peak, at one pixel: under half of any camera's noise
_RIM_SHARE = 0.005  # of |h|^2, that may be cut from the faintest image

Three = tuple[Real, Real, Real]
Four = tuple[Real, Real, Real, Real]


def tables_of(coefficients: np.ndarray) -> np.ndarray:
    """(nodes, KNOTS, KNOTS) coefficients by y and x -> the tables that the kernels read."""
    tables = aligned_zeros((len(coefficients), _ROWS, 2, WIDE))
    for parity in range(2):
        knots = coefficients[..., parity::2]
        tables[:, _MARGIN : _MARGIN + KNOTS, parity, 1 : 1 + knots.shape[2]] = knots
    return tables


def height_limits(tables: np.ndarray) -> np.ndarray:
    """Return the (nodes, 5) heights c * gain, below which an image loses 1 to 5 rows at its top and at its bottom."""
    rows = tables[:, _MARGIN : _MARGIN + KNOTS].reshape(len(tables), KNOTS, -1)
    peaks = np.abs(rows).max(axis=2)
    squares = np.einsum("nji,nji->nj", rows, rows)
    limits = np.empty((len(tables), _MOST_CUT), np.float32)
    for cut in range(_MOST_CUT):
        outer = np.abs(np.arange(KNOTS) - KNOTS // 2) >= 2 * (_BEFORE - cut) - 1
        is_rim = squares[:, outer].sum(axis=1) < _RIM_SHARE * squares.sum(axis=1)
        limits[:, cut] = is_rim * _NEGLIGIBLE / np.maximum(peaks[:, outer].max(axis=1), 1e-9)
    return limits


def stacked(
    image: np.ndarray, centres: np.ndarray, scales: np.ndarray, limit: float, weights: np.ndarray
) -> np.ndarray:
    """(k, KNOTS, KNOTS): the image around (n, 2) centres, carried to the knots and summed with (n, k) weights.

    Each stamp is multiplied by its (n,) scale, and then clipped to +-`limit`.
    """
    tables = aligned_zeros((weights.shape[1], _ROWS, 2, WIDE))
    arrays = (np.ascontiguousarray(array, np.float32) for array in (image, centres, scales, weights))
    _stack(*arrays, np.float32(limit), tables)
    padded = tables.swapaxes(2, 3).reshape(-1, _ROWS, _ROW)
    return padded[:, _MARGIN : _MARGIN + KNOTS, _MARGIN : _MARGIN + KNOTS].astype(float)


@inline
def _on_image(image: np.ndarray, column: float, row: float) -> bool:
    after = _STAMP - _BEFORE - 1
    x = column + _LEAD
    y = row + _LEAD
    return (x >= _BEFORE) & (x < image.shape[1] - after) & (y >= _BEFORE) & (y < image.shape[0] - after)


@inline
def _rows_cut(limits: np.ndarray, node: int, height: Real) -> int:
    cut = 0
    for k in range(_MOST_CUT):
        cut += abs(height) < limits[np.uint64(node), k]
    return cut


@inline
def _taps(centre: Real) -> tuple[Real, bool, Three, Three]:
    """Along one axis: the stamp's first pixel, whether a pixel's first knot is odd, its weights and derivatives."""
    half = np.float32(0.5)
    two = np.float32(2)
    pixel = np.int32(centre + _LEAD)
    place = np.float32(1) - two * (centre - np.float32(pixel))
    odd = place > half
    u = place - np.float32(odd)
    weights = (half * (half - u) * (half - u), np.float32(0.75) - u * u, half * (half + u) * (half + u))
    return pixel - _BEFORE, odd, weights, (two * (half - u), two * two * u, -two * (half + u))


@inline
def _by_lane(odd: bool, weights: Three) -> Four:
    """The weights of the even and the odd knot in a pixel's own lane, and of those in the next."""
    late = np.float32(odd)
    early = np.float32(1) - late
    a, b, c = weights
    return early * a, early * b + late * a, early * c + late * b, late * c


@inline
def _knots(tables: np.ndarray, at: int) -> tuple[Real, Real]:
    return load_wide(tables, at), load_wide(tables, at + WIDE)


@inline
def _plus_products(sums: Four, pixels: Real, before: Real, knots: tuple[Real, Real]) -> Four:
    even, odd = knots
    return sums[0] + pixels * even, sums[1] + pixels * odd, sums[2] + before * even, sums[3] + before * odd


@inline
def _across(sums: Four, weights: Four) -> Real:
    return sums[0] * weights[0] + sums[1] * weights[1] + sums[2] * weights[2] + sums[3] * weights[3]


@inline
def _down(lines: Three, weights: Three) -> Real:
    return lines[0] * weights[0] + lines[1] * weights[1] + lines[2] * weights[2]


@kernel
def subtract_splines(
    image: np.ndarray, tables: np.ndarray, limits: np.ndarray, centres: np.ndarray, parameters: np.ndarray,
    intensities: np.ndarray,
) -> None:  # fmt: skip
    """image <- image - sum of c_i h_i. The knots below one row of pixels are those above the next."""
    width = image.shape[1]
    for n in span(0, len(intensities)):
        if intensities[n] == 0 or not _on_image(image, centres[n, 0], centres[n, 1]):
            continue
        left, odd_column, across, _ = _taps(centres[n, 0])
        top, odd_row, down, _ = _taps(centres[n, 1])
        height = intensities[n] * parameters[n, 0]
        a, b, c, d = _by_lane(odd_column, (height * across[0], height * across[1], height * across[2]))
        first = int(parameters[n, 1]) * _TABLE + odd_row * _ROW
        cut = _rows_cut(limits, int(parameters[n, 1]), height)
        above = _knots(tables, first + 2 * cut * _ROW)
        for j in range(cut, _STAMP - cut):
            middle = _knots(tables, first + (2 * j + 1) * _ROW)
            below = _knots(tables, first + (2 * j + 2) * _ROW)
            even = _down((above[0], middle[0], below[0]), down)
            odd = _down((above[1], middle[1], below[1]), down)
            pixel = (top + j) * width + left
            store(image, pixel, load_wide(image, pixel) - even * a - odd * b - next_lanes(even * c + odd * d))
            above = below


@kernel
def correlate_splines(
    image: np.ndarray, tables: np.ndarray, limits: np.ndarray, centres: np.ndarray, parameters: np.ndarray,
    intensities: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """out (n, 3) <- the image's scalar product with each h_i, and with its derivatives by its centre's x and y.

    The products are summed apart for each of the knots that a pixel may meet, and weighted at the end.
    """
    width = image.shape[1]
    zero = filled_wide(0)
    for n in span(0, len(intensities)):
        if intensities[n] == 0 or not _on_image(image, centres[n, 0], centres[n, 1]):
            for m in range(3):
                out[n, m] = 0
            continue
        left, odd_column, across, across_slopes = _taps(centres[n, 0])
        top, odd_row, down, down_slopes = _taps(centres[n, 1])
        first = int(parameters[n, 1]) * _TABLE + odd_row * _ROW
        above = (zero, zero, zero, zero)
        middle = above
        below = above
        cut = _rows_cut(limits, int(parameters[n, 1]), intensities[n] * parameters[n, 0])
        knots = _knots(tables, first + 2 * cut * _ROW)
        for j in range(cut, _STAMP - cut):
            pixels = load_wide(image, (top + j) * width + left)
            before = previous_lanes(pixels)
            above = _plus_products(above, pixels, before, knots)
            middle = _plus_products(middle, pixels, before, _knots(tables, first + (2 * j + 1) * _ROW))
            knots = _knots(tables, first + (2 * j + 2) * _ROW)
            below = _plus_products(below, pixels, before, knots)
        weights = _by_lane(odd_column, across)
        lines = (_across(above, weights), _across(middle, weights), _across(below, weights))
        weights = _by_lane(odd_column, across_slopes)
        derivatives = (_across(above, weights), _across(middle, weights), _across(below, weights))
        out[n, 0] = total(_down(lines, down)) * parameters[n, 0]
        out[n, 1] = total(_down(derivatives, down)) * parameters[n, 0]
        out[n, 2] = total(_down(lines, down_slopes)) * parameters[n, 0]


@kernel
def _stack(
    image: np.ndarray, centres: np.ndarray, scales: np.ndarray, weights: np.ndarray, limit: float, sums: np.ndarray
) -> None:
    line = np.zeros(_STAMP, np.float32)
    table = np.zeros(_TABLE, np.float32)
    for n in range(len(scales)):
        if not _on_image(image, centres[n, 0], centres[n, 1]):
            continue
        left, odd_column, across, _ = _taps(centres[n, 0])
        top, odd_row, down, _ = _taps(centres[n, 1])
        a, b, c, d = _by_lane(odd_column, across)
        for at in range(0, _TABLE, WIDE):
            store(table, at, filled_wide(0))
        for j in range(_STAMP):
            store(line, 0, load_wide(image, (top + j) * image.shape[1] + left) * scales[n])
            for i in span(0, _STAMP):
                line[i] = min(max(line[i], -limit), limit)
            pixels = load_wide(line, 0)
            even = pixels * a + previous_lanes(pixels) * c
            odd = pixels * b + previous_lanes(pixels) * d
            for row in range(3):
                at = (2 * j + odd_row + row) * _ROW
                store(table, at, load_wide(table, at) + even * down[row])
                store(table, at + WIDE, load_wide(table, at + WIDE) + odd * down[row])
        for k in range(weights.shape[1]):
            weight = weights[n, k]
            for at in range(0, _TABLE * (weight != 0), WIDE):
                store(sums, k * _TABLE + at, load_wide(sums, k * _TABLE + at) + load_wide(table, at) * weight)
