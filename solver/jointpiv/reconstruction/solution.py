"""Where the loop ends, in the solver's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jointpiv.energy.fit import Fit, Step
from jointpiv.particles.clusters import Clusters
from jointpiv.particles.decoys import ghost_share
from jointpiv.particles.selection import LEAST_SIGNIFICANCE
from jointpiv.reconstruction.convergence import ConvergenceMonitor
from jointpiv.reconstruction.flow_block import FlowBlock
from jointpiv.selfcal.correction import CameraCorrection


@dataclass(frozen=True)
class Solution:
    """Where the loop ended. The fit's observations have the refined PSF, cameras and background.

    believed      (m,) bool: the clusters that are taken for tracers, and the decoys that would be
    unexplained   the residual's energy, as a share of the images'
    history       each step with its round, counted from 1; energies are in the same unit
    decoy_stride  as at the start
    flow          what has held the particles, if there are two exposures
    cluster_radius  within which particles were taken for parts of one, in voxels
    """

    fit: Fit
    clusters: Clusters
    believed: np.ndarray
    correction: CameraCorrection
    monitor: ConvergenceMonitor
    unexplained: float
    history: list[tuple[int, Step]]
    decoy_stride: int | None
    flow: FlowBlock | None
    cluster_radius: float

    @property
    def scatter(self) -> float | None:
        """Of the particles about the flow, in voxels, if there is one."""
        return None if self.flow is None else self.flow.estimator.scatter

    @property
    def tracers(self) -> Clusters:
        """The believed clusters that are no decoys."""
        return self.clusters.of_rows(self.believed & ~self.clusters.particles.decoys)

    @property
    def candidates_ghost_share(self) -> float:
        """The share of ghosts among all significant particles, believed or not."""
        significant = self.fit.significances[self.clusters.brightest] > LEAST_SIGNIFICANCE
        targets, decoys = np.bincount(self.clusters.particles.decoys[significant], minlength=2)
        return ghost_share(targets, decoys, self.decoy_stride or 1)
