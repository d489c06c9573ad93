"""What the loop's steps work on, and the plan that tells them how."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jointpiv.energy import residual
from jointpiv.energy.fit import Fit, Step
from jointpiv.energy.ipalm import FIRST_LIPSCHITZ
from jointpiv.particles.clusters import Clusters, cluster_radius
from jointpiv.particles.pruning import MergeTolerance
from jointpiv.reconstruction.convergence import ConvergenceMonitor
from jointpiv.reconstruction.flow_block import FlowPlan
from jointpiv.reconstruction.image_widths import ImageWidths
from jointpiv.reconstruction.start import Start
from jointpiv.settings import Settings


class State:
    """All that changes during a solve. `fit`, `clusters` and `tracers` are those of the last descent."""

    fit: Fit
    clusters: Clusters
    tracers: Clusters

    def __init__(self, start: Start, settings: Settings, tolerance: float, pyramid_levels: int) -> None:
        self.start = start
        self.settings = settings
        self.flow = start.flow
        self.observations = start.observations
        self.compared = start.observations
        self.particles = start.particles
        self.correction = start.correction
        self.proposal_domain = start.proposal_domain
        self.radius = cluster_radius(start.particle_spacing, np.empty((0, 3)))
        self.monitor = ConvergenceMonitor(start.observations, tolerance)
        self.widths = ImageWidths(self.monitor, pyramid_levels)
        of_images = residual.local_mean_square(start.observations.images)
        self.initial_energy = residual.half_sum_of_squares(of_images)
        self.mean_squares = of_images if start.mean_squares is None else start.mean_squares
        self.lipschitz = FIRST_LIPSCHITZ
        self.buffer = np.empty_like(start.observations.images)  # every descent's residual; only the last is read
        self.carves = not len(start.observations.shadows.views)  # until shadows are declared, or have proved false
        self.has_stalled = False
        self.unambiguous_searches = 0
        self.failed_rematches = 0
        self.number = 0
        self.history: list[tuple[int, Step]] = []


@dataclass(frozen=True)
class Plan:
    """What a round does in one phase."""

    moves: tuple[Callable[[State, Plan], None], ...]
    after_descent: tuple[Callable[[State, Plan], None], ...]
    learning: tuple[Callable[[State, Plan], None], ...]
    iterations: int
    merging: MergeTolerance
    flow: FlowPlan
    variance_share: float = 1.0
    sparsity_share: float = 1.0
    imaging_rounds: range = range(10**6)
