"""What the loop's steps work on, and the plan that tells them how."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jointpiv.energy import residual
from jointpiv.energy.fit import Fit, Step
from jointpiv.energy.ipalm import FIRST_LIPSCHITZ
from jointpiv.energy.state import ParticleState
from jointpiv.images.estimates import typical
from jointpiv.particles.clusters import Clusters, cluster_radius
from jointpiv.particles.pruning import MergeTolerance
from jointpiv.reconstruction.flow_block import FlowPlan
from jointpiv.reconstruction.phases import Round
from jointpiv.reconstruction.start import Start
from jointpiv.settings import Settings


class State:
    """All that changes during a solve. Lengths are in voxels.

    observations     the recorded images, with the imaging as far as it is learnt
    width            the factor by which the particle images are blurred or sharpened
    particles        what the next descent starts from
    tried            the proposals that have been made since the imaging was held
    proposal_domain  where new particles are sought, if not in the whole domain
    cluster_radius   within which particles are taken for parts of one
    mean_squares     the residual's `local_mean_square`, which sets the energy's weights
    initial_energy   the data term with no particles, which is the unit of `history`
    history          each step of iPALM, with its round counted from 1

    These belong to the last descent:

    fit                  the particles with their residual
    clusters             those particles, with the parts of large ones joined
    ghost_probabilities  (m,) for the clusters
    accepted             (m,) bool: the clusters that are taken for tracers, and the decoys that would be
    """

    fit: Fit
    clusters: Clusters
    ghost_probabilities: np.ndarray
    accepted: np.ndarray

    def __init__(self, start: Start, settings: Settings) -> None:
        observations = start.observations
        self.settings = settings
        self.flow = start.flow
        self.observations = observations
        self.correction = start.correction
        self.width = 1.0
        self.particles = start.particles
        self.tried = ParticleState.empty(observations.exposures, observations.cameras)
        self.start = replace(start, particles=self.tried)  # the first proposals are many, and are not kept
        self.proposal_domain = start.proposal_domain
        self.cluster_radius = start.cluster_radius or cluster_radius(
            start.particle_spacing, np.empty((0, 3)), np.empty(0, bool)
        )
        of_images = residual.local_mean_square(observations.images)
        self.mean_squares = of_images if start.mean_squares is None else start.mean_squares
        self.initial_energy = residual.half_sum_of_squares(of_images)
        self.lipschitz = FIRST_LIPSCHITZ
        self.buffer = np.empty_like(observations.images)  # every descent's residual; only the last is read
        self.may_carve = not len(observations.shadows.views)  # until shadows are declared, or have proved false
        self.rematches: list[tuple[int, bool]] = []  # the rounds that tried, and whether each succeeded
        self.flow_round = 0  # the number of rounds before the last fit of the flow
        self.prior_round = 0  # and before the last choice of its prior
        self.rounds: list[Round] = []
        self.history: list[tuple[int, Step]] = []

    @property
    def tracers(self) -> Clusters:
        """The accepted clusters that are no decoys."""
        return self.clusters.of_rows(self.accepted & ~self.clusters.particles.decoys)

    @property
    def typical(self) -> float:
        """The clusters' typical intensity. It is at most the images' own, which a bright few do not lead."""
        particles = self.clusters.particles
        return min(typical(particles.intensities[~particles.decoys]), 1.0)

    @property
    def unexplained(self) -> float:
        """The residual's energy without the pixels' weights, as a share of the images'."""
        fit = self.fit
        weighted = fit.observations.weights is not None
        mean_squares = residual.local_mean_square(fit.residual) if weighted else fit.mean_squares
        return residual.half_sum_of_squares(mean_squares) / self.initial_energy


Steps = tuple[Callable[[State, "Plan"], None], ...]


@dataclass(frozen=True)
class Plan:
    """What a round does in one phase.

    steps           in their order
    iterations      of iPALM, at most
    merging         when two particles are one
    flow            how the flow is fitted
    on_entry        the steps that come before the phase's first round
    is_bold         whether many depths are proposed for each peak while noise or ghosts abound
    margin          the deviations of the noise by which a particle must lower the data term to stay
    width           the factor on the particle images' width; one above 1 falls to 1 over the pyramid's levels
    variance_share  the factor on the variance of the coupling
    sparsity_share  the factor on the sparsity's threshold
    """

    steps: Steps
    iterations: int
    merging: MergeTolerance
    flow: FlowPlan
    on_entry: Steps = ()
    is_bold: bool = False
    margin: float = 0.0
    width: float = 1.0
    variance_share: float = 1.0
    sparsity_share: float = 1.0
