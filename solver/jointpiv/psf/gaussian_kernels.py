"""Drawing Gaussian particle images (the paper's equation 6), and the adjoint of that.

Each is drawn on the 8 x 8 pixels around its centre, one row per SIMD vector. A kernel handles one view, in float32:

    image        (rows, columns)
    centres      (n, 2) x and y
    parameters   (n, 3) gain, 1 / sigma_x^2 and 1 / sigma_y^2
    intensities  (n,)
"""

from __future__ import annotations

import numpy as np

from jointpiv.compute.jit import inline, kernel
from jointpiv.compute.simd import LANES, decay, filled, load, ramp, store, total

# Which two derivatives `correlate_gaussians` takes.
BY_CENTRE = 1
BY_WIDTH = 2

# Weights are worked out for a batch of particles and then applied, as short chains of instructions overlap better.
_BATCH = 32

# A particle's place in the batch's table: its factors of h along x and y, and its pixels' dx and dy.
_ACROSS = 0
_DOWN = LANES
_DX = 2 * LANES
_DY = 3 * LANES
_STRIDE = 4 * LANES


@inline
def _tabulate(
    image: np.ndarray, centres: np.ndarray, parameters: np.ndarray, intensities: np.ndarray, first: int,
    table: np.ndarray, corners: np.ndarray, members: np.ndarray,
) -> int:  # fmt: skip
    """Prepare the batch that starts at particle `first`, and return how many of its particles are on the image.

    Those get their index in `members`, their top left pixel in `corners`, and their weights in `table`.
    """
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
        store(table, at + _ACROSS, decay(dx * dx * parameters[n, 1]) * parameters[n, 0])
        store(table, at + _DOWN, decay(dy * dy * parameters[n, 2]))
    return count


@kernel
def subtract_gaussians(image: np.ndarray, centres: np.ndarray, parameters: np.ndarray, intensities: np.ndarray) -> None:
    """image <- image - sum of c_i h_i."""
    table = np.empty(_BATCH * _STRIDE, np.float32)
    corners = np.empty(_BATCH, np.int64)
    members = np.empty(_BATCH, np.uint64)
    width = image.shape[1]
    for first in range(0, len(intensities), _BATCH):
        for b in range(_tabulate(image, centres, parameters, intensities, first, table, corners, members)):
            across = load(table, b * _STRIDE + _ACROSS) * intensities[members[b]]
            corner = corners[b]
            for j in range(8):
                at = corner + j * width
                store(image, at, load(image, at) - across * table[np.uint64(b * _STRIDE + _DOWN + j)])


@kernel
def correlate_gaussians(
    image: np.ndarray,
    centres: np.ndarray,
    parameters: np.ndarray,
    intensities: np.ndarray,
    derivatives: int,
    out: np.ndarray,
) -> None:
    """out (n, 3) <- the image's scalar product with each h_i, and with two derivatives of h_i.

    BY_CENTRE takes them by the centre's x and y: 2 dx / sigma_x^2 h.
    BY_WIDTH takes them by log sigma_x and log sigma_y: 2 dx^2 / sigma_x^2 h.
    """
    table = np.empty(_BATCH * _STRIDE, np.float32)
    corners = np.empty(_BATCH, np.int64)
    members = np.empty(_BATCH, np.uint64)
    width = image.shape[1]
    for first in range(0, len(intensities), _BATCH):
        for n in range(np.uint64(first), np.uint64(min(first + _BATCH, len(intensities)))):
            for m in range(3):
                out[n, m] = 0
        count = _tabulate(image, centres, parameters, intensities, first, table, corners, members)
        for b in range(count):
            dx = load(table, b * _STRIDE + _DX)
            dy = load(table, b * _STRIDE + _DY)
            store(table, b * _STRIDE + _DX, dx * dx if derivatives == BY_WIDTH else dx)
            store(
                table,
                b * _STRIDE + _DY,
                (dy * dy if derivatives == BY_WIDTH else dy) * load(table, b * _STRIDE + _DOWN),
            )
        for b in range(count):
            values = filled(0)
            by_row = filled(0)
            for j in range(8):
                pixels = load(image, corners[b] + j * width)
                values += pixels * table[np.uint64(b * _STRIDE + _DOWN + j)]
                by_row += pixels * table[np.uint64(b * _STRIDE + _DY + j)]
            store(table, b * _STRIDE + _DOWN, values)
            store(table, b * _STRIDE + _DY, by_row)
        for b in range(count):
            n = members[b]
            across = load(table, b * _STRIDE + _ACROSS)
            values = load(table, b * _STRIDE + _DOWN) * across
            out[n, 0] = total(values)
            out[n, 1] = total(values * load(table, b * _STRIDE + _DX)) * (parameters[n, 1] + parameters[n, 1])
            out[n, 2] = total(load(table, b * _STRIDE + _DY) * across) * (parameters[n, 2] + parameters[n, 2])
