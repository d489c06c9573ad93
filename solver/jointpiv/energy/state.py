"""The particles, as the solver holds them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jointpiv.compute.cells import sort_into_cells

_TILE = 32.0  # voxels


@dataclass(frozen=True)
class ParticleState:
    """All arrays are C-ordered float32.

    positions    (n, exposures, 3)
    intensities  (n,)
    flicker      (n, views) factor on the intensity in each view, near 1
    """

    positions: np.ndarray
    intensities: np.ndarray
    view_gains: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray, intensities: np.ndarray, cameras: int) -> ParticleState:
        steady = np.ones((len(positions), positions.shape[1] * cameras), np.float32)
        return cls(np.ascontiguousarray(positions, np.float32), np.ascontiguousarray(intensities, np.float32), steady)

    @classmethod
    def empty(cls, exposures: int, cameras: int) -> ParticleState:
        return cls.of(np.empty((0, exposures, 3)), np.empty(0), cameras)

    def __len__(self) -> int:
        return len(self.intensities)

    def __getitem__(self, which: np.ndarray) -> ParticleState:
        rows = np.flatnonzero(which) if which.dtype == bool else which
        return ParticleState(*(array.take(rows, axis=0) for array in self._arrays()))

    def __add__(self, other: ParticleState) -> ParticleState:
        return ParticleState(*(np.concatenate(pair) for pair in zip(self._arrays(), other._arrays(), strict=True)))

    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.positions, self.intensities, self.view_gains

    @property
    def first_positions(self) -> np.ndarray:
        return np.ascontiguousarray(self.positions[:, 0])

    @property
    def displacements(self) -> np.ndarray:
        return self.positions[:, -1] - self.positions[:, 0]

    def halved(self, parents: np.ndarray, shifts: np.ndarray) -> ParticleState:
        """Some particles become two, their (m, 3) `shifts` to either side. The new halves come last."""
        positions = self.positions.copy()
        intensities = self.intensities.copy()
        positions[parents] -= shifts[:, None]
        intensities[parents] /= 2
        others = (self.positions[parents] + shifts[:, None]).astype(np.float32)
        return ParticleState(positions, intensities, self.view_gains) + ParticleState(
            others, intensities[parents], self.view_gains[parents]
        )

    def in_memory_order(self) -> ParticleState:
        """Sorted so that neighbours in memory are neighbours in the images."""
        return self[sort_into_cells(self.first_positions, _TILE).order]
