"""The mean flow and the Reynolds stresses, from one flow at a time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.compute.jit import kernel, span
from jointpiv.compute.threads import in_pieces
from jointpiv.errors import InputError
from jointpiv.outputs import Grid, same_grid

STRESSES = ("XX", "YY", "ZZ", "XY", "YZ", "XZ")  # VTK's order for a symmetric tensor
_FACTORS = tuple(("XYZ".index(name[0]), "XYZ".index(name[1])) for name in STRESSES)
_PRODUCTS = 3  # the first of their columns in a node's sums, after the mean
_COLUMNS = _PRODUCTS + len(STRESSES)


class Statistics:
    """Welford's running sums, so that a large mean costs the stresses no digits.

    A flow counts at a node where it is finite and, if it has a `support`, where that is above 0.
    """

    def __init__(self) -> None:
        self.flows = 0

    def add(self, flow: Grid) -> None:
        shape = flow.values.shape[:3]
        if not self.flows:
            unset = np.empty_like(flow.values)
            self._grid = Grid(
                unset, flow.origin, flow.spacing, walls=flow.walls, wall_distance=flow.wall_distance, units=flow.units
            )
            self._blanked = flow.blanked
            self._samples = np.zeros(np.prod(shape), np.int32)
            self._sums = np.zeros((len(self._samples), _COLUMNS))
        if not same_grid(flow, self._grid):
            raise InputError("the time steps lie on different grids. Resample them on one grid first.")
        self.flows += 1
        self._blanked = None if self._blanked is None or flow.blanked is None else self._blanked & flow.blanked
        supported = np.ones(shape[::-1], bool) if flow.support is None else flow.support.T > 0
        values = np.ascontiguousarray(flow.values.swapaxes(0, 2)).reshape(-1, 3)  # VTK's order, as flows come from it
        in_pieces(_add, len(values), values, supported.ravel(), self._samples, self._sums)

    @property
    def samples(self) -> np.ndarray:
        """(nx, ny, nz) int32: the flows that have counted."""
        return self._on_grid(self._samples)

    @property
    def mean(self) -> Grid:
        """Where no flow counted, it is the mean of their guesses, so that streamlines go on.

        A cell is blanked if it is in every flow.
        """
        values = self._sums[:, :_PRODUCTS].astype(np.float32)
        values[self._samples == 0] /= self.flows
        return replace(self._grid, values=self._on_grid(values), blanked=self._blanked)

    @property
    def stresses(self) -> np.ndarray:
        """(nx, ny, nz, 6) the means of u'u', v'v', w'w', u'v', v'w' and u'w'."""
        stresses = self._sums[:, _PRODUCTS:].astype(np.float32)
        stresses /= np.maximum(self._samples, 1).astype(np.float32)[:, None]
        return self._on_grid(stresses)

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*self._grid.values.shape[2::-1], *values.shape[1:]).swapaxes(0, 2)


@kernel
def _add(
    start: int, stop: int, values: np.ndarray, supported: np.ndarray, samples: np.ndarray, sums: np.ndarray
) -> None:
    """Until a flow counts at a node, its mean's columns hold the sum of the guesses."""
    for n in span(start, stop):
        if supported[n] and np.isfinite(values[n, 0] + values[n, 1] + values[n, 2]):
            kept = 1.0 if samples[n] else 0.0
            samples[n] += 1
            share = 1 / samples[n]
            change = (
                values[n, 0] - kept * sums[n, 0],
                values[n, 1] - kept * sums[n, 1],
                values[n, 2] - kept * sums[n, 2],
            )
            for c in range(3):
                sums[n, c] = kept * sums[n, c] + change[c] * share
            for m, (a, b) in enumerate(_FACTORS):
                sums[n, _PRODUCTS + m] += change[a] * change[b] * (1 - share)
        elif not samples[n]:
            for c in range(3):
                sums[n, c] += values[n, c] if np.isfinite(values[n, c]) else 0
