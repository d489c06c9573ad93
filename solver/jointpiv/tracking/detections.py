"""What one frame's solve shows of its particles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jointpiv import limits
from jointpiv.compute.statistics import ABOVE_NOISE
from jointpiv.particles.selection import camera_support
from jointpiv.particles.uncertainty import mean_square_errors
from jointpiv.reconstruction.solution import Solution


@dataclass(frozen=True)
class Detections:
    """`positions` are (n, 3) in voxels, and the rest (n,).

    variances      the mean square error of a position, in voxels^2, without the calibration's
    support        the cameras that show the particle
    significances  of its intensity, in this one exposure
    accepted       whether the frame alone takes it for a tracer
    decoys         whether it is one; decoys are followed like the rest, to count the ghosts among the tracks
    """

    positions: np.ndarray
    intensities: np.ndarray
    variances: np.ndarray
    support: np.ndarray
    significances: np.ndarray
    accepted: np.ndarray
    decoys: np.ndarray

    @classmethod
    def of(cls, solution: Solution) -> list[Detections]:
        """At each exposure, the particles that three cameras show, or two if no third has them in view."""
        fit = solution.fit
        rows = solution.clusters.brightest
        support = camera_support(fit)[rows]
        significances = fit.significances[rows] / np.float32(np.sqrt(fit.observations.exposures))
        in_view = fit.data.seen[rows, : fit.observations.cameras].sum(axis=1)
        needed = np.clip(in_view, limits.FEWEST_CAMERAS, limits.SURE_CAMERAS)
        followed = (support >= needed) & (significances > ABOVE_NOISE)
        clusters = solution.clusters.of_rows(followed)
        particles = clusters.particles
        variances = mean_square_errors(fit, clusters, solution.scatter)
        shared = (support[followed], significances[followed], solution.accepted[followed], particles.decoys)
        return [
            cls(np.ascontiguousarray(particles.positions[:, t]), particles.intensities, variances[:, t], *shared)
            for t in range(fit.observations.exposures)
        ]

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
