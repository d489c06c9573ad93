"""Drawing particle images of any form from a table, and the two adjoints of that.

The form is a quadratic B-spline with a knot every half pixel, drawn on the 16 x 16 pixels around its centre. Pixels
are two knots apart, so all of them share the same 3 x 3 weights. A table keeps even and odd knots apart, which puts
the knots of neighbouring pixels side by side in a SIMD vector. A kernel handles one view, in float32:

    image        (rows, columns)
    tables       (nodes, 2, 2, 18, 18), from `tables_of`
    centres      (n, 2) x and y
    parameters   (n, 2) the gain, and the node whose table is drawn
    intensities  (n,)
"""

from __future__ import annotations

import numpy as np

from jointpiv.compute.jit import Real, inline, kernel, span
from jointpiv.compute.simd import LANES, filled, load, store, total

KNOTS = 29  # along each axis, from -7 to 7 pixels; with its tails, the spline just fits into the stamp
_STAMP = 2 * LANES  # pixels along each axis
_BEFORE = 7  # of those, left of and above the one that holds the centre
_MARGIN = 3  # knots of zero before the first, which the stamp's first pixel may touch
_SIDE = 18  # even or odd knots along each axis of a table, with the margins
_PLANE = _SIDE * _SIDE


def tables_of(coefficients: np.ndarray) -> np.ndarray:
    """(nodes, KNOTS, KNOTS) coefficients by y and x -> the tables that the kernels read."""
    padded = np.zeros((len(coefficients), 2 * _SIDE, 2 * _SIDE), np.float32)
    padded[:, _MARGIN : _MARGIN + KNOTS, _MARGIN : _MARGIN + KNOTS] = coefficients
    return np.ascontiguousarray(padded.reshape(-1, _SIDE, 2, _SIDE, 2).transpose(0, 2, 4, 1, 3))


def stacked(
    image: np.ndarray, centres: np.ndarray, scales: np.ndarray, limit: float, weights: np.ndarray
) -> np.ndarray:
    """(k, KNOTS, KNOTS): the image around (n, 2) centres, carried to the knots and summed with (n, k) weights.

    Each stamp is multiplied by its (n,) scale, and then clipped to +-`limit`.
    """
    tables = np.zeros((weights.shape[1], 2, 2, _SIDE, _SIDE), np.float32)
    arrays = (np.ascontiguousarray(each, np.float32) for each in (image, centres, scales, weights))
    _stack(*arrays, np.float32(limit), tables)
    padded = tables.transpose(0, 3, 1, 4, 2).reshape(-1, 2 * _SIDE, 2 * _SIDE)
    return padded[:, _MARGIN : _MARGIN + KNOTS, _MARGIN : _MARGIN + KNOTS].astype(float)


@inline
def _on_image(image: np.ndarray, column: float, row: float) -> bool:
    after = _STAMP - _BEFORE - 1
    return (column >= _BEFORE) & (column < image.shape[1] - after) & (row >= _BEFORE) & (row < image.shape[0] - after)


@inline
def _corner(image: np.ndarray, column: float, row: float) -> int:
    return (int(row) - _BEFORE) * image.shape[1] + int(column) - _BEFORE


@inline
def _taps(centre: Real, parity_stride: int, stride: int) -> tuple[tuple[int, ...], tuple[Real, ...], tuple[Real, ...]]:
    """Along one axis, for the first pixel's three knots: their offsets in a table, weights, and weights' slopes."""
    half = np.float32(0.5)
    two = np.float32(2)
    place = two - two * (centre - np.float32(int(centre)))
    k = int(place + half)
    u = place - np.float32(k)
    offsets = (
        (k & 1) * parity_stride + (k >> 1) * stride,
        ((k + 1) & 1) * parity_stride + ((k + 1) >> 1) * stride,
        (k & 1) * parity_stride + ((k + 2) >> 1) * stride,
    )
    weights = (half * (half - u) * (half - u), np.float32(0.75) - u * u, half * (half + u) * (half + u))
    return offsets, weights, (two * (half - u), two * two * u, -two * (half + u))


@kernel
def subtract_splines(
    image: np.ndarray, tables: np.ndarray, centres: np.ndarray, parameters: np.ndarray, intensities: np.ndarray
) -> None:
    """image <- image - sum of c_i h_i."""
    for n in span(0, len(intensities)):
        if intensities[n] == 0 or not _on_image(image, centres[n, 0], centres[n, 1]):
            continue
        columns, across, _ = _taps(centres[n, 0], _PLANE, 1)
        rows, down, _ = _taps(centres[n, 1], 2 * _PLANE, _SIDE)
        corner = _corner(image, centres[n, 0], centres[n, 1])
        height = intensities[n] * parameters[n, 0]
        for half in range(2):
            first = int(parameters[n, 1]) * 4 * _PLANE + half * LANES
            for j in range(_STAMP):
                light = filled(0)
                for b in range(3):
                    at = first + rows[b] + j * _SIDE
                    line = load(tables, at + columns[0]) * across[0] + load(tables, at + columns[1]) * across[1]
                    light += (line + load(tables, at + columns[2]) * across[2]) * down[b]
                pixel = corner + j * image.shape[1] + half * LANES
                store(image, pixel, load(image, pixel) - light * height)


@kernel
def correlate_splines(
    image: np.ndarray, tables: np.ndarray, centres: np.ndarray, parameters: np.ndarray, intensities: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    """out (n, 3) <- the image's scalar product with each h_i, and with its derivatives by its centre's x and y."""
    for n in span(0, len(intensities)):
        value = filled(0)
        by_x = filled(0)
        by_y = filled(0)
        if intensities[n] != 0 and _on_image(image, centres[n, 0], centres[n, 1]):
            columns, across, across_slopes = _taps(centres[n, 0], _PLANE, 1)
            rows, down, down_slopes = _taps(centres[n, 1], 2 * _PLANE, _SIDE)
            corner = _corner(image, centres[n, 0], centres[n, 1])
            for b in range(3):
                left = filled(0)
                middle = filled(0)
                right = filled(0)
                for j in range(_STAMP):
                    at = int(parameters[n, 1]) * 4 * _PLANE + rows[b] + j * _SIDE
                    near = load(image, corner + j * image.shape[1])
                    far = load(image, corner + j * image.shape[1] + LANES)
                    left += near * load(tables, at + columns[0]) + far * load(tables, at + columns[0] + LANES)
                    middle += near * load(tables, at + columns[1]) + far * load(tables, at + columns[1] + LANES)
                    right += near * load(tables, at + columns[2]) + far * load(tables, at + columns[2] + LANES)
                line = left * across[0] + middle * across[1] + right * across[2]
                value += line * down[b]
                by_y += line * down_slopes[b]
                by_x += (left * across_slopes[0] + middle * across_slopes[1] + right * across_slopes[2]) * down[b]
        out[n, 0] = total(value) * parameters[n, 0]
        out[n, 1] = total(by_x) * parameters[n, 0]
        out[n, 2] = total(by_y) * parameters[n, 0]


@kernel
def _stack(
    image: np.ndarray, centres: np.ndarray, scales: np.ndarray, weights: np.ndarray, limit: float, sums: np.ndarray
) -> None:
    stamp = np.zeros((_STAMP, _STAMP), np.float32)
    table = np.zeros(4 * _PLANE, np.float32)
    for n in range(len(scales)):
        if not _on_image(image, centres[n, 0], centres[n, 1]):
            continue
        left = int(centres[n, 0]) - _BEFORE
        top = int(centres[n, 1]) - _BEFORE
        for j in span(0, _STAMP):
            for i in span(0, _STAMP):
                stamp[j, i] = min(max(image[np.uint64(top) + j, np.uint64(left) + i] * scales[n], -limit), limit)
        columns, across, _ = _taps(centres[n, 0], _PLANE, 1)
        rows, down, _ = _taps(centres[n, 1], 2 * _PLANE, _SIDE)
        table[:] = 0
        for b in range(3):
            for a in range(3):
                for part in range(2 * _STAMP):
                    at = rows[b] + columns[a] + (part >> 1) * _SIDE + (part & 1) * LANES
                    store(table, at, load(table, at) + load(stamp, part * LANES) * (down[b] * across[a]))
        for k in range(weights.shape[1]):
            weight = weights[n, k]
            for at in range(0, len(table) * (weight != 0), LANES):
                store(sums, k * len(table) + at, load(sums, k * len(table) + at) + load(table, at) * weight)
