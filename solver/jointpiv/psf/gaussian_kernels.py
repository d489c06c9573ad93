"""Image formation (the paper's equations 4 and 5): Gaussian blobs, drawn and measured.

A blob is `c * gain * exp(-sharp_x dx^2 - sharp_y dy^2)`, on the 8 x 8 pixels around its centre.
Each kernel handles one view, whose arrays are:

    centres  (n, 2) column and row
    shapes   (n, 3) gain, sharp_x and sharp_y, where sharp = 1 / sigma^2
"""

from __future__ import annotations

import numpy as np

from jointpiv.compute.jit import inline, kernel
from jointpiv.compute.simd import LANES, decay, filled, load, ramp, store, total

MASKED = 0
VALID = 1
SATURATED = 2  # what a pixel can tell
BORDER = 8  # blind pixels around every image, so that a blob that touches the image fits the array
WIDEST = 1.9  # the largest sigma whose blob is cut off at about 1 % of its peak

# Weights are worked out for a batch of blobs and then applied: short chains of dependent instructions overlap better.
_BATCH = 32
_ACROSS, _DOWN, _DX, _DY = range(0, 4 * LANES, LANES)
_STRIDE = 4 * LANES


@inline
def _weigh(
    image: np.ndarray, centres: np.ndarray, shapes: np.ndarray, intensities: np.ndarray, first: int,
    table: np.ndarray, corners: np.ndarray, members: np.ndarray,
) -> int:  # fmt: skip
    """List the batch's visible blobs: their index, top left pixel, weights and distances. Returns their number."""
    count = 0
    right = np.float32(image.shape[1] - 4)
    bottom = np.float32(image.shape[0] - 4)
    for n in range(np.uint64(first), np.uint64(min(first + _BATCH, len(intensities)))):
        column = centres[n, 0]
        row = centres[n, 1]
        if (intensities[n] != 0) & (column >= 3) & (column < right) & (row >= 3) & (row < bottom):
            left = np.int32(column) - 3
            top = np.int32(row) - 3
            at = count * _STRIDE
            members[np.uint64(count)] = n
            corners[np.uint64(count)] = top * image.shape[1] + left
            store(table, at + _DX, ramp() + (np.float32(left) - column))
            store(table, at + _DY, ramp() + (np.float32(top) - row))
            count += 1
    for b in range(count):
        n = members[b]
        at = b * _STRIDE
        dx = load(table, at + _DX)
        dy = load(table, at + _DY)
        store(table, at + _ACROSS, decay(dx * dx * shapes[n, 1]) * shapes[n, 0])
        store(table, at + _DOWN, decay(dy * dy * shapes[n, 2]))
    return count


@kernel
def subtract_gaussians(image: np.ndarray, centres: np.ndarray, shapes: np.ndarray, intensities: np.ndarray) -> None:
    """Take every particle's blob out of a float32 image."""
    table = np.empty(_BATCH * _STRIDE, np.float32)
    corners = np.empty(_BATCH, np.int64)
    members = np.empty(_BATCH, np.uint64)
    width = image.shape[1]
    for first in range(0, len(intensities), _BATCH):
        for b in range(_weigh(image, centres, shapes, intensities, first, table, corners, members)):
            across = load(table, b * _STRIDE + _ACROSS) * intensities[members[b]]
            corner = corners[b]
            for j in range(8):
                at = corner + j * width
                store(image, at, load(image, at) - across * table[np.uint64(b * _STRIDE + _DOWN + j)])


@kernel
def mask_and_square(residual: np.ndarray, state: np.ndarray) -> float:
    """Zero what a pixel cannot tell, and return the sum of squares. A saturated pixel only bounds from below."""
    energy = 0.0
    for j in range(residual.shape[0]):
        line = np.float32(0)
        for i in range(residual.shape[1]):
            value = residual[j, i]
            counts = (state[j, i] == VALID) | ((state[j, i] == SATURATED) & (value > 0))
            value = value if counts else np.float32(0)
            residual[j, i] = value
            line += value * value
        energy += float(line)
    return energy


@kernel
def correlate_gaussians(
    residual: np.ndarray, centres: np.ndarray, shapes: np.ndarray, intensities: np.ndarray, order: int, out: np.ndarray
) -> None:
    """out (n, 3): the residual's product with each blob of c = 1, and with two derivatives of that blob.

    For `order` 1 these are by the centre's column and row; for 2, by log sigma_x and log sigma_y.
    """
    table = np.empty(_BATCH * _STRIDE, np.float32)
    corners = np.empty(_BATCH, np.int64)
    members = np.empty(_BATCH, np.uint64)
    width = residual.shape[1]
    for first in range(0, len(intensities), _BATCH):
        for n in range(np.uint64(first), np.uint64(min(first + _BATCH, len(intensities)))):
            out[n, 0] = out[n, 1] = out[n, 2] = 0
        count = _weigh(residual, centres, shapes, intensities, first, table, corners, members)
        for b in range(count):
            dx = load(table, b * _STRIDE + _DX)
            dy = load(table, b * _STRIDE + _DY)
            store(table, b * _STRIDE + _DX, dx * dx if order == 2 else dx)
            store(table, b * _STRIDE + _DY, (dy * dy if order == 2 else dy) * load(table, b * _STRIDE + _DOWN))
        for b in range(count):
            plain = tilted = filled(0)
            for j in range(8):
                pixels = load(residual, corners[b] + j * width)
                plain += pixels * table[np.uint64(b * _STRIDE + _DOWN + j)]
                tilted += pixels * table[np.uint64(b * _STRIDE + _DY + j)]
            store(table, b * _STRIDE + _DOWN, plain)
            store(table, b * _STRIDE + _DY, tilted)
        for b in range(count):
            n = members[b]
            across = load(table, b * _STRIDE + _ACROSS)
            plain = load(table, b * _STRIDE + _DOWN) * across
            out[n, 0] = total(plain)
            out[n, 1] = total(plain * load(table, b * _STRIDE + _DX)) * (shapes[n, 1] + shapes[n, 1])
            out[n, 2] = total(load(table, b * _STRIDE + _DY) * across) * (shapes[n, 2] + shapes[n, 2])
