"""A run of particle steps, under the weights that the residual calls for."""

from __future__ import annotations

import numpy as np

from jointpiv.energy import residual
from jointpiv.energy.coupling import CouplingTerm, FlowCoupling, PositionPrior
from jointpiv.energy.data_term import DataTerm
from jointpiv.energy.fit import LOWEST_RMS, Fit, Step
from jointpiv.energy.ipalm import FIRST_LIPSCHITZ, INERTIA, Iterate, ParticleSteps
from jointpiv.energy.observations import Observations
from jointpiv.energy.sparsity import SparsityTerm
from jointpiv.energy.state import ParticleState
from jointpiv.energy.total import Energy

# Before anything is explained, the residual is all signal. A threshold above this would remove true proposals,
# which start at 0.3 of their intensity.
_HIGHEST_RMS = 0.2


def particle_steps(
    data: DataTerm, particles: ParticleState, coupling: FlowCoupling | PositionPrior | None, norm: str,
    mean_squares: np.ndarray, lipschitz: float = FIRST_LIPSCHITZ, sparsity_share: float = 1.0,
) -> ParticleSteps:  # fmt: skip
    """iPALM at `particles`, with the weights for a residual whose `local_mean_square` is given."""
    rms = np.clip(residual.rms_around(mean_squares, data.centres, data.seen), LOWEST_RMS, _HIGHEST_RMS)
    noise = rms / np.sqrt(data.mean_weights) * np.float32(sparsity_share)
    sparsity = SparsityTerm.of(norm, noise, data.hessian_diagonal[:, 3])
    term = CouplingTerm.free(particles, rms) if coupling is None else coupling.term(particles, rms)
    domain = data.observations.domain
    bounds = np.array([domain.min, domain.max], np.float32)
    return ParticleSteps(data, sparsity, term, bounds, Iterate(particles.positions, particles.intensities), lipschitz)


def descend(
    observations: Observations, particles: ParticleState, coupling: FlowCoupling | PositionPrior | None, norm: str,
    steps: int, mean_squares: np.ndarray, *, smoothness: float = 0.0, lipschitz: float = FIRST_LIPSCHITZ,
    buffer: np.ndarray | None = None, sparsity_share: float = 1.0,
) -> Fit:  # fmt: skip
    """The fit after `steps` of iPALM from `particles`, under the sparsity `norm`.

    `mean_squares` sets the weights, as in `particle_steps`. `smoothness` is the flow's E_S, which these steps do not
    change. The fit's residual is drawn into `buffer`, if one is lent. `sparsity_share` is a factor on the
    sparsity's threshold.
    """
    data = DataTerm(observations, particles, buffer)
    solver = particle_steps(data, particles, coupling, norm, mean_squares, lipschitz, sparsity_share)
    weighted_smoothness = smoothness * float(solver.coupling.weights.sum(dtype=float)) / max(len(particles), 1)
    view_gains = particles.view_gains
    history = []
    for remaining in reversed(range(steps)):
        solver.step(INERTIA if remaining else 0.0)  # so that the residual ends as that of the particles returned
        energy = Energy(*solver.term_values(), weighted_smoothness)
        history.append(Step(energy, int(np.count_nonzero(solver.current.intensities))))
        if remaining and (rows := solver.drop_faded()) is not None:
            view_gains = view_gains.take(rows, 0)
    ended = ParticleState(*solver.current, view_gains, data.decoys)
    mean_squares = residual.mean_square_around(data.squares)
    return Fit(ended, data, solver.gradient, mean_squares, solver.lipschitz, history)
