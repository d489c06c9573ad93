"""What the two models of a flow have in common. Lengths are in voxels.

`spectral.py` has one prior for the whole volume, and `local/model.py` has a prior for each patch of particles.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jointpiv.compute.neighbours import nearest
from jointpiv.flow.field import Flow
from jointpiv.flow.prior import Prior
from jointpiv.volume import Volume
from jointpiv.walls.geometry import WallPoints

# The spline's grid, in particle spacings. Each has about twice the nodes of the one before, and costs twice as much.
COARSE = 1.1  # about one node per particle: enough to guide proposals
MEDIUM = 0.85  # once most particles are found, and the flow holds them more tightly
FINE = 0.68  # three nodes per particle, so that the prior limits the resolution and not the grid

LEAST_SCATTER = 0.015  # voxels; a closer fit gains nothing, and conjugate gradients crawl

# A particle's weight halves at sqrt(20) = 4.5 deviations, which a correct link passes once in 6,000 times.
TAIL = 20.0
_NEIGHBOURHOOD = 2.0  # particle spacings: every particle has a neighbour that close, and the flow is still alike


def outlier_variances(residuals: np.ndarray) -> np.ndarray:
    """Return the (n,) variances e^2 / TAIL, by which wrong links lose weight for their (n, 3) residuals e.

    The difference from the flow follows a Student distribution, with the penalty

        rho(e^2) / 2 = TAIL / 2 * log(1 + e^2 / (TAIL * s^2))

    Fits use its tangent in e^2, which is the square e^2 / (2 variance) with variance = s^2 + e^2 / TAIL.
    """
    return (1 / TAIL) * np.einsum("ij,ij->i", residuals, residuals)


def variances_against_flow(flow: Flow, points: np.ndarray, displacements: np.ndarray, spacing: float) -> np.ndarray:
    """Return the (n,) `outlier_variances` of (n, 3) displacements at (n, 3) points, which lie `spacing` voxels apart.

    If two neighbours differ from the flow in the same way, it is the flow that is wrong, and neither should lose its
    weight. So e is a particle's residual, or its difference from the nearest neighbour's if that is smaller.
    """
    residuals = displacements - flow(points)
    neighbour = nearest(points, points, _NEIGHBOURHOOD * spacing, others=True)
    relative = residuals - residuals[neighbour] * (neighbour >= 0)[:, None]
    return np.minimum(outlier_variances(residuals), outlier_variances(relative))


class Measurements(NamedTuple):
    """(n, 3) displacements at (n, 3) points.

    `variances` (n,) is what each may differ from the flow by, and `noise` (n,) is the part of that which the images
    cause. Both are per axis, in voxels^2.
    """

    points: np.ndarray
    displacements: np.ndarray
    variances: np.ndarray
    noise: np.ndarray


class Effort(NamedTuple):
    """How far a fit goes.

    grid        the spline's, in particle spacings
    iterations  of conjugate gradients under one prior, at most
    steps       of learning the priors of patches
    """

    grid: float
    iterations: int = 100  # where tracers are missing, the flow needs up to about that many
    steps: int = 0


IN_FULL = Effort(FINE, steps=3)  # for a flow that is reported


class Assumptions(NamedTuple):
    """What a fit takes as given. `length_is_fixed` says whether the user has set the prior's smoothing length."""

    prior: Prior
    length_is_fixed: bool
    particle_spacing: float
    walls: WallPoints | None


@dataclass(frozen=True)
class FlowModel(ABC):
    """A flow, with all that the next fit starts from.

    flow        the displacement field
    scatter     the particles' standard deviation about it, per axis
    smoothness  the value of its own terms of the energy, which are all but the particles'
    """

    flow: Flow
    scatter: float
    smoothness: float

    @abstractmethod
    def fit(self, data: Measurements, assumed: Assumptions, effort: Effort) -> FlowModel:
        """Return the model after a step towards the data."""

    @abstractmethod
    def restarted(self) -> FlowModel:
        """Return the same flow, which the next fit will not start from."""

    @abstractmethod
    def relearning(self, scatter: float) -> FlowModel:
        """Return the model after the prior was chosen anew, which found this `scatter` for the whole volume."""

    @abstractmethod
    def variances_at(self, points: np.ndarray, assumed: Assumptions) -> np.ndarray:
        """Return the (n,) mean square error of the flow at (n, 3) points."""

    def smoothing_length(self, assumed: Assumptions) -> float:
        """Return the length below which the flow is smoothed."""
        return assumed.prior.cutoff_length

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the (n, 3) flow at (n, 3) points, with any detail that `flow` is too coarse for."""
        return self.flow(points)

    def flow_for(self, box: Volume, spacing: np.ndarray) -> Flow:
        """Return the flow in a box, with all the detail that a grid of (3,) `spacing` can show."""
        return self.flow

    def residuals(self, points: np.ndarray, displacements: np.ndarray) -> np.ndarray:
        """Return the (n,) distances of (n, 3) displacements at (n, 3) points from the flow."""
        return np.linalg.norm(displacements - self.flow(points), axis=1)
