"""A run of particle steps, with the weights that the residual calls for, and what it leaves to read off."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jointpiv.energy import residual
from jointpiv.energy.data_term import DataTerm, NegativeGradient
from jointpiv.energy.ipalm import INERTIA, Iterate, ParticleSteps, Penalties
from jointpiv.energy.observations import Observations
from jointpiv.energy.sparsity import NORMS
from jointpiv.energy.state import ParticleState
from jointpiv.flow.field import Flow
from jointpiv.particles.merging import nearest

_HIGHEST_LEVEL = 0.2  # before anything is explained, the residual is all signal
_LOWEST_LEVEL = 1e-3
_LEAST_SPARSE = 0.008  # a residual level: on perfect images too, three particles must not stand in for two
_SPARSITY = {"log": 1.0, "l1": 0.35, "l0": 0.35}  # the threshold, in residual levels
_OVERLAP = 1.5  # by how much overlapping blobs stiffen the data term beyond its diagonal
_TIE_LOOSENESS = 5.0  # voxels^2 per squared residual level: the flow is as unsure as the particles
_TIE_TAIL = 0.05  # a particle far from the flow is held by a log, not a square
_ANCHOR_REACH = 1.5  # voxels


def outlier_variances(misses: np.ndarray) -> np.ndarray:
    """(n,) what (n, 3) differences from the flow add to a tie's variance."""
    return _TIE_TAIL * np.einsum("ij,ij->i", misses, misses)


@dataclass(frozen=True)
class FlowCoupling:
    """Particles stray from the flow by about `scatter` voxels, or not at all if it is None."""

    flow: Flow
    scatter: float | None

    def variances(self, misses: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """(n,) for (n, 3) differences between particles and flow: the tangent of the robust tie."""
        if self.scatter is None:
            return np.zeros_like(levels)
        return self.scatter**2 + _TIE_LOOSENESS * levels**2 + outlier_variances(misses)

    def terms(self, cloud: ParticleState, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (n, 3) guide and the (n,) variances."""
        guide = self.flow(cloud.first_positions)
        return guide, self.variances(cloud.displacements - guide, levels)


@dataclass(frozen=True)
class PositionPrior:
    """The tie of a single exposure: where its tracks expect (m, 3) particles, to within (m,) `spreads` voxels.

    A particle is held by the anchor that is nearest, if any is near. A spread of 0 is rigid.
    """

    points: np.ndarray
    spreads: np.ndarray

    def terms(self, cloud: ParticleState, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        owner = nearest(guide := cloud.first_positions.copy(), self.points, _ANCHOR_REACH)
        held = np.flatnonzero(owner >= 0)
        variances = np.full(len(cloud), -1, np.float32)
        guide[held] = self.points[owner[held]]
        variances[held] = self.spreads[owner[held]] ** 2 + outlier_variances(cloud.first_positions[held] - guide[held])
        return guide, variances


@dataclass(frozen=True)
class Fit:
    """A cloud, with the data term evaluated exactly there. `history` has each step's data term and particle count."""

    cloud: ParticleState
    data: DataTerm
    slope: NegativeGradient
    tiles: np.ndarray
    lipschitz: float
    history: list[tuple[float, int]]

    @cached_property
    def levels(self) -> np.ndarray:
        """(n,) the residual's root mean square around each particle."""
        return np.maximum(residual.levels_at(self.tiles, self.data.centres, self.data.seen), _LOWEST_LEVEL)

    @cached_property
    def level(self) -> float:
        return float(np.median(self.levels)) if len(self.cloud) else _LOWEST_LEVEL

    def iterations(self, number: int, whole: float) -> list[tuple[int, float, int]]:
        """The history as a report has it, for a round's number and the data term with no particles."""
        return [(number, value / whole, count) for value, count in self.history]

    def position_variances(self, which: np.ndarray) -> np.ndarray:
        """(m,) the variance that the residual leaves in some particles' position, per axis and exposure."""
        stiffness = self.data.curvature[which, :3].mean(axis=1) * self.cloud.intensities[which] ** 2
        return self.levels[which] ** 2 / stiffness

    def untying(self, which: np.ndarray) -> np.ndarray:
        """(m, 3) the change to some displacements that the images alone ask for, by one Gauss-Newton step."""
        pull = self.slope.by_position[which]
        metric = _OVERLAP * self.data.curvature[which, :3] * self.cloud.intensities[which, None]
        return np.clip((pull[:, -1] - pull[:, 0]) / metric, -0.5, 0.5)

    def blob_norms(self, which: np.ndarray) -> np.ndarray:
        """(views, m) the squared norm of some particles' blobs, at an intensity of 1."""
        gain, sharp_x, sharp_y = np.moveaxis(self.data.shapes[:, which], -1, 0)
        return np.float32(np.pi / 2) * gain * gain / np.sqrt(sharp_x * sharp_y)


def descend(
    observations: Observations, cloud: ParticleState, tie: FlowCoupling | PositionPrior | None, norm: str, steps: int, tiles: np.ndarray,
    previous: Fit | None = None,
) -> Fit:  # fmt: skip
    """Take iPALM steps from `cloud`. `tiles` is the residual's local mean square; `previous` is overwritten."""
    data = DataTerm(observations, cloud, previous.data.residual if previous else None)
    levels = np.clip(residual.levels_at(tiles, data.centres, data.seen), _LOWEST_LEVEL, _HIGHEST_LEVEL)
    guide, variances = (cloud.first_positions, -np.ones_like(levels)) if tie is None else tie.terms(cloud, levels)
    slack = variances / levels**2
    bounds = np.array([observations.domain.min, observations.domain.max], np.float32)
    penalties = Penalties(
        NORMS.index(norm), _SPARSITY[norm] * np.maximum(levels, _LEAST_SPARSE), guide, slack.astype(np.float32), bounds
    )
    solver = ParticleSteps(
        data, penalties, Iterate(cloud.positions, cloud.intensities), previous.lipschitz if previous else 2.0
    )
    view_gains = cloud.view_gains
    history = []
    for left in reversed(range(steps)):
        solver.step(INERTIA if left else 0.0)
        history.append((solver.slope.value, int(np.count_nonzero(solver.current.intensities))))
        if left and (rows := solver.drop_dead()) is not None:
            view_gains = view_gains.take(rows, 0)
    tiles = residual.mean_squares(data.residual)
    return Fit(ParticleState(*solver.current, view_gains), data, solver.slope, tiles, solver.lipschitz, history)
