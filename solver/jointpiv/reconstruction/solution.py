"""Where the loop ends, in the solver's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jointpiv.energy.fit import Fit, Step
from jointpiv.particles.clusters import Clusters
from jointpiv.particles.decoys import ghost_share
from jointpiv.reconstruction.flow_block import FlowBlock
from jointpiv.reconstruction.phases import Round
from jointpiv.reconstruction.state import State
from jointpiv.selfcal.correction import CameraCorrection


@dataclass(frozen=True)
class Solution:
    """Where the loop ended. The fit's observations have the refined PSF, cameras and background.

    `out_of_rounds` says whether the setting `max_rounds` has ended it. The rest is as in `State` and `Start`.
    """

    fit: Fit
    clusters: Clusters
    accepted: np.ndarray
    tracers: Clusters
    correction: CameraCorrection
    rounds: list[Round]
    out_of_rounds: bool
    unexplained: float
    history: list[tuple[int, Step]]
    decoy_stride: int | None
    flow: FlowBlock | None
    cluster_radius: float

    @classmethod
    def of(cls, state: State, out_of_rounds: bool) -> Solution:
        """Take what the results need from the loop's last state, so that the rest can be freed."""
        return cls(
            state.fit, state.clusters, state.accepted, state.tracers, state.correction, state.rounds, out_of_rounds,
            state.unexplained, state.history, state.start.decoy_stride, state.flow, state.cluster_radius,
        )  # fmt: skip

    @property
    def scatter(self) -> float | None:
        """The particles' scatter about the flow in voxels, or None if there is no flow."""
        return None if self.flow is None else self.flow.estimator.scatter

    @property
    def candidates_ghost_share(self) -> float:
        """The share of ghosts among all significant particles, accepted or not."""
        significant = self.fit.are_significant[self.clusters.brightest]
        real, decoys = np.bincount(self.clusters.particles.decoys[significant], minlength=2)
        return ghost_share(real, decoys, self.decoy_stride or 1)
