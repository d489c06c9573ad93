"""What one frame's solve shows of its particles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jointpiv import limits
from jointpiv.energy.descent import Fit
from jointpiv.particles import selection
from jointpiv.particles.clusters import Clusters


@dataclass(frozen=True)
class Detections:
    """positions are (n, 3), and the rest (n,).

    variances  of a position, per axis
    support    the cameras that show the particle
    shown      whether those are enough to follow it: three, or two if no third has it in view
    murky      whether it fails to stand clear of the residual around it
    """

    positions: np.ndarray
    intensities: np.ndarray
    variances: np.ndarray
    support: np.ndarray
    shown: np.ndarray
    low_snr: np.ndarray

    @classmethod
    def of(cls, fit: Fit, clusters: Clusters, floor: float, exposure: int = 0) -> Detections:
        bright = clusters.cloud.intensities > floor
        cloud = clusters.cloud[bright]
        which = clusters.brightest[bright]
        support = selection.support(fit)[which].astype(np.int32)
        shown = support >= np.clip(
            fit.data.seen[which, : fit.data.observations.cameras].sum(axis=1), 2, limits.FEWEST_CAMERAS
        )
        variances = fit.position_variances(which)
        low_snr = selection.low_snr(fit, which)
        return cls(cloud.positions[:, exposure], cloud.intensities, variances, support, shown, low_snr)

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, which: np.ndarray) -> Detections:
        return Detections(*(array[which] for array in vars(self).values()))

    def scattered(self, rows: np.ndarray, count: int) -> Detections:
        """These sightings at the given rows of `count`, and zeros between them."""
        spread = Detections(*(np.zeros((count, *array.shape[1:]), array.dtype) for array in vars(self).values()))
        for target, array in zip(vars(spread).values(), vars(self).values(), strict=True):
            target[rows] = array
        return spread
