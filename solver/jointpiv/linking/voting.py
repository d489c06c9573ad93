"""Displacement histograms: the common motion of two sets of points that may be mostly ghosts.

In each window, every pair of one point from each set votes for its displacement. True pairs agree, and chance
pairs do not. Lengths are in voxels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jointpiv.compute.cells import Cells, cell_span, column_span, sort_into_cells
from jointpiv.compute.jit import kernel
from jointpiv.compute.statistics import SIGNIFICANT
from jointpiv.compute.threads import in_pieces
from jointpiv.volume import Volume

_TRILINEAR_SQUARE = 0.3  # (2/3)^3: what is left of a vote's square when it is shared among eight bins
_MEDIAN_TEST = 2.0  # the usual threshold of the normalised median test (Westerweel and Scarano 2005)


class _Voters(NamedTuple):
    """rows (n, 4): x, y, z and weight, in the order of `cells`."""

    rows: np.ndarray
    cells: Cells


def vote(
    first: np.ndarray, second: np.ndarray, domain: Volume, window: float, pitch: float, bin_size: float, bins: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """The most popular shift from `first` to `second`, both (n, 4) rows of x, y, z and weight.

    Windows are cubes of side `window`, about `pitch` apart. Shifts reach `bins * bin_size` along each axis.
    Returns the (m, 3) centres and (m, 3) shifts of the windows that agree, and their share of all windows.
    """
    shape = np.maximum(np.round(domain.size / pitch), 1).astype(int)
    centres = np.ascontiguousarray(domain.min + (np.indices(shape).reshape(3, -1).T + 0.5) * domain.size / shape)
    out = np.zeros((len(centres), 7))
    voters = _sorted(first, window / 4), _sorted(second, max(bins * bin_size * 0.75, window / 8))
    in_pieces(_vote, len(centres), *voters, centres, window / 2, bin_size, bins, out, grain=2)
    significant = passes_median_test(
        out[:, 3:6].reshape(*shape, 3), (out[:, 6] > SIGNIFICANT).reshape(shape), bin_size
    ).ravel()
    return out[significant, :3], out[significant, 3:6], float(significant.mean())


def _sorted(rows: np.ndarray, side: float) -> _Voters:
    rows = np.ascontiguousarray(rows, np.float32)
    cells = sort_into_cells(rows, side)
    return _Voters(rows[cells.order], cells)


def passes_median_test(shifts: np.ndarray, significant: np.ndarray, bin_size: float) -> np.ndarray:
    """(nx, ny, nz) bool: the `significant` windows whose (nx, ny, nz, 3) shifts pass the normalised median test.

    For the medians, the other windows take the shift of their nearest significant one. `bin_size` is the test's floor.
    """
    if not significant.any():
        return significant
    source = ndimage.distance_transform_edt(~significant, return_distances=False, return_indices=True)
    shifts = shifts[tuple(source)]
    deviation = np.linalg.norm(shifts - ndimage.median_filter(shifts, (3, 3, 3, 1), mode="nearest"), axis=-1)
    return significant & (deviation <= _MEDIAN_TEST * ndimage.median_filter(deviation, 3, mode="nearest") + bin_size)


@kernel
def _vote(
    start: int, stop: int, first: _Voters, second: _Voters, centres: np.ndarray, half: float, bin_size: float,
    bins: int, out: np.ndarray,
) -> None:  # fmt: skip
    """out (windows, 7): the voters' centroid, the winning shift, and its significance."""
    side = 2 * bins + 2
    reach = bins * bin_size
    histogram = np.zeros(side**3, np.float32)
    for window in range(start, stop):
        for n in range(len(histogram)):
            histogram[n] = 0
        cx = centres[window, 0]
        cy = centres[window, 1]
        cz = centres[window, 2]
        weight = 1e-9
        squares = 1e-9
        across = cell_span(first.cells, 0, cx, half)
        along = cell_span(first.cells, 1, cy, half)
        for i in range(across[0], across[1]):
            for j in range(along[0], along[1]):
                begin, end = column_span(first.cells, i, j, cell_span(first.cells, 2, cz, half))
                for a in range(begin, end):
                    x = first.rows[a, 0]
                    y = first.rows[a, 1]
                    z = first.rows[a, 2]
                    w = first.rows[a, 3]
                    if max(abs(x - cx), abs(y - cy), abs(z - cz)) < half:
                        weight += w
                        for axis in range(3):
                            out[window, axis] += w * first.rows[a, axis]
                        squares += _cast(second, x, y, z, w, reach, 1 / bin_size, side, histogram)
        best = 0
        votes = 0.0
        for n in range(len(histogram)):
            votes += histogram[n]
            if histogram[n] > histogram[best]:
                best = n
        chance = votes / (2 * bins) ** 3
        mass = 1e-9
        top = (best // side**2, best // side % side, best % side)
        # The centroid of what lies more than a quarter of the way from the chance level up to the peak.
        for i in range(max(top[0] - 1, 0), min(top[0] + 2, side)):
            for j in range(max(top[1] - 1, 0), min(top[1] + 2, side)):
                for k in range(max(top[2] - 1, 0), min(top[2] + 2, side)):
                    excess = max(
                        histogram[(i * side + j) * side + k] - (chance + histogram[best]) / 4 - chance / 2, 0.0
                    )
                    mass += excess
                    out[window, 3] += excess * i
                    out[window, 4] += excess * j
                    out[window, 5] += excess * k
        for axis in range(3):
            out[window, axis] /= weight
            out[window, 3 + axis] = out[window, 3 + axis] / mass * bin_size - reach
        # The second term is a quarter of one vote, squared, so that a lone vote is never significant.
        variance = _TRILINEAR_SQUARE * squares / (2 * bins) ** 3 + (squares / (votes + 1e-9) / 4) ** 2
        out[window, 6] = (histogram[best] - chance) / np.sqrt(variance) if votes > 0 else 0.0


@kernel
def _cast(
    second: _Voters, x: float, y: float, z: float, weight: float, reach: float, per_bin: float, side: int,
    histogram: np.ndarray,
) -> float:  # fmt: skip
    """Add one particle's votes to the histogram, and return the sum of their squares."""
    squares = 0.0
    cells = second.cells
    rows = second.rows
    across = cell_span(cells, 0, x, reach)
    along = cell_span(cells, 1, y, reach)
    depths = cell_span(cells, 2, z, reach)
    for i in range(across[0], across[1]):
        for j in range(along[0], along[1]):
            begin, end = column_span(cells, i, j, depths)
            for b in range(begin, end):
                u = rows[b, 0] - x
                v = rows[b, 1] - y
                w = rows[b, 2] - z
                if max(abs(u), abs(v), abs(w)) < reach:
                    u = (u + reach) * per_bin
                    v = (v + reach) * per_bin
                    w = (w + reach) * per_bin
                    size = weight * rows[b, 3]
                    at = (int(u) * side + int(v)) * side + int(w)
                    u = u - int(u)
                    v = v - int(v)
                    w = w - int(w)
                    squares += size * size
                    for m in range(2):
                        for n in range(2):
                            part = size * (u if m else 1 - u) * (v if n else 1 - v)
                            histogram[at + (m * side + n) * side] += part * (1 - w)
                            histogram[at + (m * side + n) * side + 1] += part * w
    return squares
