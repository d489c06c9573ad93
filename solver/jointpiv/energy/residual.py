"""How large the residual is around each particle. The energy's weights follow it, so each region anneals by itself."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from jointpiv.compute.jit import kernel, span
from jointpiv.compute.threads import in_pieces, thread_map

_TILE = 16  # pixels


def mean_squares(residual: np.ndarray) -> np.ndarray:
    """(views, rows, columns) -> the local mean square, on a grid of tiles."""
    views, rows, columns = residual.shape
    tiles = np.zeros((views, -(-rows // _TILE), -(-columns // _TILE)), np.float32)
    thread_map(lambda view: _tile_squares(residual[view], tiles[view]), range(views))
    return np.maximum(ndimage.uniform_filter(tiles, (1, 3, 3)), 0)


def energy(tiles: np.ndarray) -> float:
    """Half the sum of squares, from `mean_squares`."""
    return float(tiles.sum(dtype=float)) * _TILE**2 / 2


def levels_at(tiles: np.ndarray, centres: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(n,) root mean square of the residual near (views, n, 2) blobs, over the (n, views) that see them."""
    out = np.empty(centres.shape[1], np.float32)
    in_pieces(_levels_at, len(out), tiles, centres, seen, out, grain=16384)
    return out


@kernel
def _tile_squares(image: np.ndarray, tiles: np.ndarray) -> None:
    line = np.zeros(image.shape[1], np.float32)
    for j in range(image.shape[0]):
        for i in range(image.shape[1]):
            line[i] += image[j, i] * image[j, i]
        if j % _TILE == _TILE - 1 or j == image.shape[0] - 1:
            for i in range(image.shape[1]):
                tiles[j // _TILE, i // _TILE] += line[i] / _TILE**2
                line[i] = 0


@kernel
def _levels_at(
    start: int, stop: int, tiles: np.ndarray, centres: np.ndarray, seen: np.ndarray, out: np.ndarray
) -> None:
    for n in span(start, stop):
        square = 0.0
        count = 1e-6
        for view in range(len(tiles)):
            if seen[n, view]:
                column = min(max(int(centres[view, n, 0] / _TILE), 0), tiles.shape[2] - 1)
                row = min(max(int(centres[view, n, 1] / _TILE), 0), tiles.shape[1] - 1)
                square = square + tiles[view, row, column]
                count = count + 1
        out[n] = np.sqrt(square / count)
