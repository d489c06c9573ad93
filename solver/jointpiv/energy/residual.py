"""How large the residual is around each particle.

The energy's weights follow this root mean square, r. So each region is held loosely while it is badly explained,
and tightly afterwards, and no schedule of weights needs tuning.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from jointpiv.compute.jit import clamp, kernel, span
from jointpiv.compute.simd import stay_scalar
from jointpiv.compute.threads import in_pieces, thread_map
from jointpiv.energy.comparison import TILE


def local_mean_square(residual: np.ndarray) -> np.ndarray:
    """(views, rows, columns) -> (views, rows / 16, columns / 16): the mean square around each tile."""
    views, rows, columns = residual.shape
    tiles = np.zeros((views, -(-rows // TILE), -(-columns // TILE)), np.float32)
    thread_map(lambda view: _tile_squares(residual[view], tiles[view]), range(views))
    return mean_square_around(tiles)


def mean_square_around(squares: np.ndarray) -> np.ndarray:
    """Turn the tiles' sums of squares into means over 3 x 3 tiles, so that no particle sets its own weight."""
    return np.maximum(ndimage.uniform_filter(squares, (1, 3, 3)), 0) / np.float32(TILE**2)


def half_sum_of_squares(mean_squares: np.ndarray) -> float:
    """The data term of the residual whose `local_mean_square` this is."""
    return float(mean_squares.sum(dtype=float)) * TILE**2 / 2


def rms_around(mean_squares: np.ndarray, centres: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(n,) r near the (views, n, 2) centres of particle images, over the (n, views) that see each."""
    out = np.empty(centres.shape[1], np.float32)
    in_pieces(_rms_around, len(out), mean_squares, centres, seen, out, grain=16384)
    return out


@kernel
def _tile_squares(image: np.ndarray, tiles: np.ndarray) -> None:
    line = np.zeros(image.shape[1], np.float32)
    for j in range(image.shape[0]):
        for i in range(image.shape[1]):
            line[i] += image[j, i] * image[j, i]
        if j % TILE == TILE - 1 or j == image.shape[0] - 1:
            for i in range(image.shape[1]):
                tiles[j // TILE, i // TILE] += line[i]
                line[i] = 0


@kernel
def _rms_around(
    start: int, stop: int, tiles: np.ndarray, centres: np.ndarray, seen: np.ndarray, out: np.ndarray
) -> None:
    for n in span(start, stop):
        square = 0.0
        count = 1e-6
        for view in range(len(tiles)):
            stay_scalar()
            if seen[n, view]:
                column = int(clamp(centres[view, n, 0] / TILE, 0, tiles.shape[2] - 1))
                row = int(clamp(centres[view, n, 1] / TILE, 0, tiles.shape[1] - 1))
                square += tiles[view, row, column]
                count += 1
        out[n] = np.sqrt(square / count)
