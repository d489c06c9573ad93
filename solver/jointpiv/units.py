"""The solver's own units, which make results independent of the world's unit and origin."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jointpiv.volume import Volume


@dataclass(frozen=True)
class Units:
    """Voxel 0 is at the world point `centre`; a voxel is `voxel` world units long; a step lasts `dt`."""

    centre: np.ndarray
    voxel: float
    dt: float

    @property
    def speed(self) -> float:
        """The velocity of one voxel per step."""
        return self.voxel / self.dt

    def to_voxels(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) / self.voxel

    def to_world(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(points, float) * self.voxel + self.centre

    def box(self, volume: Volume) -> Volume:
        """A volume in voxels, rounded so that the world's round-off does not reach the solver."""
        return Volume(np.round(self.to_voxels(volume.min), 4), np.round(self.to_voxels(volume.max), 4))
