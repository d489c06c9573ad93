"""What one frame's solve shows of its particles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jointpiv import limits
from jointpiv.particles.selection import camera_support, has_low_snr
from jointpiv.reconstruction.loop import Solution

_FOLLOWED = 0.12  # of a typical intensity: fainter than is reported, so that a track outlives a dim moment
_FEWEST_IN_VIEW = 2  # cameras; with a prediction, two are enough to follow a particle out of the others' view


@dataclass(frozen=True)
class Detections:
    """`positions` are (n, 3) in voxels, and the rest (n,).

    variances  of a position, per axis, in voxels^2
    support    the cameras that show the particle
    low_snr    whether it fails to stand clear of the residual around it
    """

    positions: np.ndarray
    intensities: np.ndarray
    variances: np.ndarray
    support: np.ndarray
    low_snr: np.ndarray

    @classmethod
    def of(cls, solution: Solution) -> list[Detections]:
        """At each exposure, the particles that three cameras show, or two if no third has them in view."""
        fit = solution.fit
        clusters = solution.clusters
        support = camera_support(fit)[clusters.brightest]
        in_view = fit.data.seen[clusters.brightest, : fit.observations.cameras].sum(axis=1)
        followed = support >= np.clip(in_view, _FEWEST_IN_VIEW, limits.FEWEST_CAMERAS)
        followed &= clusters.particles.intensities > _FOLLOWED * solution.monitor.typical
        particles = clusters.particles[followed]
        rows = clusters.brightest[followed]
        shared = (particles.intensities, fit.position_variances(rows), support[followed], has_low_snr(fit, rows))
        return [cls(np.ascontiguousarray(positions), *shared) for positions in particles.positions.swapaxes(0, 1)]

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, selection: np.ndarray) -> Detections:
        return Detections(*(array[selection] for array in vars(self).values()))

    def scattered(self, rows: np.ndarray, count: int) -> Detections:
        """These detections at the given rows of `count`, and zeros between them."""
        spread = Detections(*(np.zeros((count, *array.shape[1:]), array.dtype) for array in vars(self).values()))
        for target, array in zip(vars(spread).values(), vars(self).values(), strict=True):
            target[rows] = array
        return spread
