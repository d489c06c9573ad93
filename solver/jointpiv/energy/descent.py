"""A run of particle steps, under the weights that the residual calls for."""

from __future__ import annotations

import numpy as np

from jointpiv import limits
from jointpiv.energy import residual
from jointpiv.energy.coupling import CouplingTerm, FlowCoupling, PositionPrior
from jointpiv.energy.data_term import DataTerm
from jointpiv.energy.fit import LOWEST_RMS, Fit, Step
from jointpiv.energy.ipalm import FIRST_LIPSCHITZ, INERTIA, Iterate, ParticleSteps
from jointpiv.energy.observations import Observations
from jointpiv.energy.sparsity import LEAST_RMS, SparsityTerm
from jointpiv.energy.state import ParticleState
from jointpiv.energy.total import Energy

# Before anything is explained, the residual is all signal. A threshold above this would remove true proposals,
# which start at 0.3 of their intensity.
_HIGHEST_RMS = 0.2

# A descent has converged when a step gains this many r^2 for each particle, and this share of them fades in it.
_SMALL_GAIN = 0.08  # that is a move of about a sixth of a deviation along each axis, which the next round makes up for
_FEW_FADE = 0.002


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
    buffer: np.ndarray | None = None, sparsity_share: float = 1.0, all_steps: bool = False,
) -> Fit:  # fmt: skip
    """The fit after at most `steps` of iPALM from `particles`, under the sparsity `norm`.

    `mean_squares` sets the weights, as in `particle_steps`. `smoothness` is the flow's E_S, which these steps do not
    change. The fit's residual is drawn into `buffer`, if one is lent. `sparsity_share` is a factor on the
    sparsity's threshold. Unless `all_steps` are asked for, it ends once it has converged.
    """
    data = DataTerm(observations, particles, buffer)
    solver = particle_steps(data, particles, coupling, norm, mean_squares, lipschitz, sparsity_share)
    weighted_smoothness = smoothness * float(solver.coupling.weights.sum(dtype=float)) / max(len(particles), 1)
    view_gains = particles.view_gains
    history = [Step(Energy(*solver.term_values(), weighted_smoothness), len(particles))]
    for remaining in reversed(range(steps)):
        is_last = not remaining or (not all_steps and _has_converged(history, solver))
        solver.step(0.0 if is_last else INERTIA)  # so that the residual ends as that of the particles returned
        energy = Energy(*solver.term_values(), weighted_smoothness)
        history.append(Step(energy, int(np.count_nonzero(solver.current.intensities))))
        if is_last:
            break
        if (rows := solver.drop_faded()) is not None:
            view_gains = view_gains.take(rows, 0)
    ended = ParticleState(*solver.current, view_gains, data.decoys)
    mean_squares = residual.mean_square_around(data.squares)
    return Fit(ended, data, solver.gradient, mean_squares, solver.lipschitz, history[1:])


def _has_converged(history: list[Step], solver: ParticleSteps) -> bool:
    """Judge the last two steps, as inertia may waste one. `history` begins before the first.

    Where only two cameras look, as in a shadow, ghosts explain the images nearly as well as tracers do. They fade
    slowly and for little gain, so such a descent takes all its steps.
    """
    observations = solver.data.observations
    if len(history) < 3 or observations.cameras < limits.SURE_CAMERAS or len(observations.shadows.views):
        return False
    before, middle, last = history[-3:]
    unit = float(np.maximum(solver.coupling.weights, LEAST_RMS**2).mean()) if last.particles else 0.0
    gain = max(abs(before.energy.total - middle.energy.total), abs(middle.energy.total - last.energy.total))
    faded = middle.particles - last.particles
    return gain <= _SMALL_GAIN * unit * last.particles and faded <= _FEW_FADE * last.particles
