"""The particles, as the solver holds them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jointpiv.compute.cells import sort_into_cells

_TILE = 32.0  # voxels: the images of such a cube's particles fit into a processor's first cache


@dataclass(frozen=True)
class ParticleState:
    """Arrays are C-ordered, and numbers are float32. Indexing selects particles, and `+` joins two sets.

    positions    (n, exposures, 3) in voxels
    intensities  (n,)
    view_gains   (n, views) factor on the intensity in each view, near 1; or 0 where something unknown hides it
    decoys       (n,) bool: those that are drawn through a rig that is out of line, and so are ghosts for certain
    """

    positions: np.ndarray
    intensities: np.ndarray
    view_gains: np.ndarray
    decoys: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray, intensities: np.ndarray, cameras: int, decoys: bool = False) -> ParticleState:
        """Particles that are equally bright in all views."""
        gains = np.ones((len(positions), positions.shape[1] * cameras), np.float32)
        positions, intensities = (np.ascontiguousarray(array, np.float32) for array in (positions, intensities))
        return cls(positions, intensities, gains, np.full(len(positions), decoys))

    @classmethod
    def empty(cls, exposures: int, cameras: int) -> ParticleState:
        """No particles."""
        return cls.of(np.empty((0, exposures, 3)), np.empty(0), cameras)

    def __len__(self) -> int:
        return len(self.intensities)

    def __getitem__(self, selection: np.ndarray) -> ParticleState:
        rows = np.flatnonzero(selection) if selection.dtype == bool else selection
        return ParticleState(*(array.take(rows, axis=0) for array in self._arrays()))

    def __add__(self, other: ParticleState) -> ParticleState:
        return ParticleState(*(np.concatenate(pair) for pair in zip(self._arrays(), other._arrays(), strict=True)))

    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.positions, self.intensities, self.view_gains, self.decoys

    @property
    def first_positions(self) -> np.ndarray:
        """(n, 3) the positions p at the first exposure."""
        return np.ascontiguousarray(self.positions[:, 0])

    @property
    def displacements(self) -> np.ndarray:
        """(n, 3) q - p, from the first exposure to the second; zero if there is only one."""
        return self.positions[:, -1] - self.positions[:, 0]

    def in_memory_order(self) -> ParticleState:
        """Return the particles, sorted so that neighbours in memory are neighbours in the images."""
        return self[sort_into_cells(self.first_positions, _TILE).order]
