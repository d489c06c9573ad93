"""The coupling term, which holds each particle to the motion that is expected of it.

    E_C = 1/2 sum over i of r_i^2 rho(|e_i|^2),  with the robust rho of `flow/model.py`

For two exposures, e = q - p - u(p). The paper has no such term: it sets q = p + u(p) in its equation 5, which is
the limit of no variance. For one exposure, e = p - the position that a track predicts.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jointpiv.compute.jit import kernel, span
from jointpiv.compute.neighbours import nearest
from jointpiv.compute.threads import in_pieces
from jointpiv.energy.state import ParticleState
from jointpiv.flow.field import Flow
from jointpiv.flow.model import TAIL, outlier_variances

# Voxels^2 of variance per r^2. The flow is only as sure as the particles that it was fitted to. At the highest r
# this gives 0.45 voxels, about the error of the first flow.
_LOOSENESS = 5.0
_PRIOR_REACH = 1.5  # voxels: a particle farther from a prediction has an image of its own, and is another one
_FREE = -1.0  # as a variance, it marks a particle that nothing holds


class CouplingTerm(NamedTuple):
    """E_C near some particles, with the flow held fixed at their first positions.

    predicted           (n, 3) the displacement u(p), or the position for one exposure, in voxels
    variances           (n,) s^2 in voxels^2; 0 is rigid, and a negative one leaves the particle free
    weights             (n,) r^2
    relative_variances  (n,) v of the square |e|^2 / (2 v) that touches E_C at the start, and lies above it elsewhere
    """

    predicted: np.ndarray
    variances: np.ndarray
    weights: np.ndarray
    relative_variances: np.ndarray

    @classmethod
    def of(
        cls, predicted: np.ndarray, residuals: np.ndarray, variances: np.ndarray, residual_rms: np.ndarray
    ) -> CouplingTerm:
        """The term for particles that start with the (n, 3) `residuals` e, and have the (n,) r around them."""
        weights = residual_rms**2
        tangent = np.where(variances > 0, variances + outlier_variances(residuals), variances)
        return cls(predicted, variances.astype(np.float32), weights, (tangent / weights).astype(np.float32))

    @classmethod
    def free(cls, particles: ParticleState, residual_rms: np.ndarray) -> CouplingTerm:
        """No coupling, for particles at one exposure."""
        points = particles.first_positions
        return cls.of(points, np.zeros_like(points), np.full_like(residual_rms, _FREE), residual_rms)

    def value(self, positions: np.ndarray, intensities: np.ndarray) -> float:
        """E_C in the data term's units, over the particles of (n,) intensities above 0. A rigid coupling gives 0."""
        return sum(in_pieces(_value, len(intensities), self, TAIL, positions, intensities))

    def of_rows(self, rows: np.ndarray) -> CouplingTerm:
        """The term for some of the particles."""
        return CouplingTerm(*(array.take(rows, 0) for array in self))


@dataclass(frozen=True)
class FlowCoupling:
    """Particles stray from the flow by about `scatter(points)` voxels per axis, or not at all if it is None.

    They are held as if they had only the `share` of that variance.
    """

    flow: Flow
    scatter: Callable[[np.ndarray], np.ndarray] | None
    share: float = 1.0

    def term(self, particles: ParticleState, residual_rms: np.ndarray) -> CouplingTerm:
        """The term for particles at two exposures, with the (n,) r around them."""
        points = particles.first_positions
        predicted = self.flow(points)
        variances = flow_variances(self.scatter(points), residual_rms) if self.scatter else np.zeros_like(residual_rms)
        return CouplingTerm.of(predicted, particles.displacements - predicted, self.share * variances, residual_rms)


@dataclass(frozen=True)
class PositionPrior:
    """Particles are expected at (m, 3) `points`, to within (m,) `sigmas` voxels. A sigma of 0 is rigid."""

    points: np.ndarray
    sigmas: np.ndarray

    def term(self, particles: ParticleState, residual_rms: np.ndarray) -> CouplingTerm:
        """The term for particles at one exposure. Each is held by the nearest point, if any is near."""
        positions = particles.first_positions
        owners = nearest(positions, self.points, _PRIOR_REACH)
        held = np.flatnonzero(owners >= 0)
        predicted = positions.copy()
        predicted[held] = self.points[owners[held]]
        variances = np.full(len(particles), _FREE, np.float32)
        variances[held] = self.sigmas[owners[held]] ** 2
        return CouplingTerm.of(predicted, positions - predicted, variances, residual_rms)


def flow_variances(scatter: float | np.ndarray, residual_rms: np.ndarray) -> np.ndarray:
    """(n,) s^2 = scatter^2 + 5 r^2 in voxels^2: how far a displacement may differ from the flow, per axis."""
    return scatter**2 + _LOOSENESS * residual_rms**2


@kernel
def _value(
    start: int, stop: int, term: CouplingTerm, tail: float, positions: np.ndarray, intensities: np.ndarray
) -> float:
    total = 0.0
    moving = positions.shape[1] == 2
    for n in span(start, stop):
        if intensities[n] > 0 and term.variances[n] > 0:
            square = np.float32(0)
            for axis in range(3):
                actual = positions[n, 1, axis] - positions[n, 0, axis] if moving else positions[n, 0, axis]
                square += (actual - term.predicted[n, axis]) ** 2
            total += term.weights[n] * np.log(np.float32(1) + square / (np.float32(tail) * term.variances[n]))
    return tail / 2 * total
