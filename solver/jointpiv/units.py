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
        """One voxel per step, in world units per time unit."""
        return self.voxel / self.dt

    def to_voxels(self, points: np.ndarray) -> np.ndarray:
        """(n, 3) world points in voxels."""
        return (points - self.centre) / self.voxel

    def to_world(self, points: np.ndarray) -> np.ndarray:
        """(n, 3) points in voxels, as float64 world points."""
        return np.asarray(points, float) * self.voxel + self.centre

    def length(self, world: float | None) -> float | None:
        """A setting's length in voxels, or None if it is not set."""
        return world / self.voxel if world else None

    def box(self, volume: Volume) -> Volume:
        """A volume in voxels, rounded so that the world's round-off does not reach the solver."""
        return Volume(np.round(self.to_voxels(volume.min), 4), np.round(self.to_voxels(volume.max), 4))
