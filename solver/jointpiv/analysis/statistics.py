"""The mean flow and the Reynolds stresses, from one flow at a time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.errors import InputError
from jointpiv.outputs import Grid, same_grid

STRESSES = ("XX", "YY", "ZZ", "XY", "YZ", "XZ")  # VTK's order for a symmetric tensor
_FACTORS = [("XYZ".index(name[0]), "XYZ".index(name[1])) for name in STRESSES]


class Statistics:
    """Welford's running sums, so that a large mean costs the stresses no digits.

    A flow counts at a node where it is finite and, if it has a `support`, where that is above 0.
    """

    def __init__(self) -> None:
        self.flows = 0

    def add(self, flow: Grid) -> None:
        if not self.flows:
            shape = flow.values.shape[:3]
            total = np.zeros((*shape, 3), np.float32)  # the sum of all flows
            self._grid = Grid(total, flow.origin, flow.spacing, walls=flow.walls, wall_distance=flow.wall_distance)
            self._blanked = flow.blanked
            self.samples = np.zeros(shape, np.int32)
            self._mean = np.zeros((3, *shape))
            self._products = np.zeros((6, *shape))
        if not same_grid(flow, self._grid):
            raise InputError("the time steps lie on different grids. Resample them on one grid first.")
        finite = np.isfinite(flow.values).all(axis=-1)
        counts = finite if flow.support is None else finite & (flow.support > 0)
        self.flows += 1
        self._blanked = None if self._blanked is None or flow.blanked is None else self._blanked & flow.blanked
        self.samples += counts
        self._grid.values[...] += np.nan_to_num(flow.values)
        change = np.where(counts, np.moveaxis(flow.values, -1, 0) - self._mean, 0)
        share = 1 / np.maximum(self.samples, 1)
        self._mean += change * share
        for product, (a, b) in zip(self._products, _FACTORS, strict=True):
            product += change[a] * change[b] * (1 - share)

    @property
    def mean(self) -> Grid:
        """Where no flow counted, it is the mean of their guesses, so that streamlines go on.

        A cell is blanked if it is in every flow.
        """
        values = np.where(self.samples[..., None] > 0, np.moveaxis(self._mean, 0, -1), self._grid.values / self.flows)
        return replace(self._grid, values=values.astype(np.float32), blanked=self._blanked)

    @property
    def stresses(self) -> np.ndarray:
        """(nx, ny, nz, 6) the means of u'u', v'v', w'w', u'v', v'w' and u'w'."""
        return np.moveaxis(self._products / np.maximum(self.samples, 1), 0, -1).astype(np.float32)
