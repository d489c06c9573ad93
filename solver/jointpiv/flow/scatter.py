"""How far the particles stray from a flow, from place to place. Lengths are in voxels."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from jointpiv.flow.seeding import cells_of
from jointpiv.volume import Volume

_CELL = 2.5  # particle spacings: 15 particles, which give a cell's scatter to about a tenth
_FEWEST = 5  # particles, for a cell to count
_GEOMETRIC_MEAN = 2.075  # of the square of three standard normal numbers
_LEAST_SQUARE = 1e-4  # voxels^2; a smaller residual is as good as none

# One prior does not suit the whole flow if this share of the cells has this many times the median scatter.
# In homogeneous turbulence they have about twice as much.
_ROUGHEST = 0.03
_UNEVEN = 3.0


class ScatterMap:
    """The standard deviation per axis of (n, 3) `residuals` at (n, 3) points, in cells of a box.

    It is taken from their geometric mean, which a few wrong links hardly move.
    """

    def __init__(self, points: np.ndarray, residuals: np.ndarray, box: Volume, particle_spacing: float) -> None:
        shape = np.maximum(np.round(box.size / (_CELL * particle_spacing)), 1).astype(int)
        self._origin = box.min
        self._density = shape / box.size
        cells = cells_of(points, box, shape)
        counts = np.bincount(cells, minlength=shape.prod())
        logarithms = np.bincount(cells, np.log(np.square(residuals).sum(axis=1) + _LEAST_SQUARE), shape.prod())
        scatters = np.sqrt(np.exp(logarithms / np.maximum(counts, 1)) / _GEOMETRIC_MEAN)
        self._counted = scatters[counts >= _FEWEST]
        self._scatters = np.where(counts >= _FEWEST, scatters, 0).reshape(shape)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """(m,) float32 at (m, 3) points; 0 where particles are too few to tell."""
        places = (points - self._origin) * self._density - 0.5
        return ndimage.map_coordinates(self._scatters, places.T, np.float32, order=1, mode="nearest")

    @property
    def is_uneven(self) -> bool:
        """Whether the flow fits much worse in some places than in most."""
        scatters = self._counted
        return len(scatters) > 0 and bool(np.quantile(scatters, 1 - _ROUGHEST) > _UNEVEN * np.median(scatters))
