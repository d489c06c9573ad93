"""The flow's block of the energy, which takes the place of the paper's proximal step (its equation 14).

All its terms are quadratic, so the step is one linear solve:

    argmin over u of  the sum of the flow terms  +  E_S(u)

Conjugate gradients run on the unknowns of `smoothness.py`. Every iterate is a valid flow and lowers the sum,
so the solve may be stopped early.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jointpiv.compute.jit import kernel, span
from jointpiv.compute.threads import in_pieces
from jointpiv.flow.field import Flow
from jointpiv.flow.fourier import to_modes
from jointpiv.flow.prior import Prior
from jointpiv.flow.smoothness import Scaling, SmoothnessTerm, as_planes, multiplicity, scaled_mode
from jointpiv.flow.terms import Displacements, FlowTerm
from jointpiv.volume import Volume

_CONVERGED = 1e-12  # of the first residual's square: the precision of float32

# The shortest half wave that the data pin down in each stage of a fresh start, in coarsest cells. Steps of about 2.5
# lead down to the grid's own limit, and each leaves conjugate gradients only about a dozen iterations' work.
_SETTLING_LENGTHS = (8.0, 3.0, 1.3)
_SETTLING_ITERATIONS = 12


class FlowFit(NamedTuple):
    """A fitted flow, and the value of its smoothness term E_S."""

    flow: Flow
    smoothness: float


class Convergence(NamedTuple):
    """A fit ends once it lowers its sum by under `gain`, and twice in a row moves no node in a `box` by `move` voxels.

    The gain alone cannot tell: where there are no data, the flow converges last, and gains next to nothing by it.
    """

    gain: float
    move: float
    box: Volume


def fit_flow(
    flow: Flow, prior: Prior, terms: Sequence[FlowTerm], iterations: int, until: Convergence | None = None
) -> FlowFit:
    """Lower the sum of the `terms` and the prior's smoothness term, starting from `flow` and on its grid."""
    smoothness = SmoothnessTerm(flow, prior, sum(term.total_weight for term in terms))

    def summed_modes(grids: Iterable[np.ndarray]) -> np.ndarray:
        return to_modes(functools.reduce(np.add, grids))

    def over_modes(function: Callable[..., float], *arguments: object) -> list[float]:
        return in_pieces(function, flow.shape[0], *arguments, grain=smoothness.grain)

    unknowns = smoothness.unknowns(flow)
    start = smoothness.flow(unknowns)
    descent = smoothness.scaled(summed_modes(term.negative_gradient(start) for term in terms))
    descent -= smoothness.gradient(unknowns)
    by = smoothness.scaling
    direction = as_planes(descent)
    residual = direction.copy()
    response = np.empty_like(residual)
    square = sum(over_modes(_cg_step, by, 0.0, residual, direction))
    goal = _CONVERGED * square
    gain, move, box = until or Convergence(0.0, 0.0, flow.box)
    low, high = (((corner - flow.box.min) / flow.spacing).astype(int) for corner in (box.min, box.max))
    nodes = (slice(None), *(slice(max(first, 0), last + 1, 2) for first, last in zip(low, high, strict=True)))
    moves = [np.inf]
    for _ in range(iterations):
        if square <= goal:
            break
        trial = smoothness.flow(descent)
        modes = as_planes(summed_modes(term.hessian_product(trial) for term in terms))
        step = square / sum(over_modes(_apply_operator, by, smoothness.diagonal, direction, modes, response))
        previous = square
        square = sum(over_modes(_cg_step, by, step, residual, response))
        over_modes(_cg_direction, step, square / previous, as_planes(unknowns), direction, residual)
        moves.append(step * np.abs(trial.spline.coefficients[nodes]).max(initial=0))
        if step * previous / 2 < gain and max(moves[-2:]) < move:
            break
    return FlowFit(smoothness.flow(unknowns), smoothness.value(unknowns))


def fresh_flow(like: Flow, prior: Prior, data: Displacements) -> Flow:
    """A start for `fit_flow` on the grid of `like` that has the large scales right.

    The preconditioner expects data everywhere, so under strong data the box's padding hardly moves, and holds
    the faces back. Weak data, made stronger in steps, let it settle first.
    """
    flow = like.coarse_rest()
    some = slice(None, None, 1 + len(data.points) // int(np.prod(flow.shape)))  # about one point per cell
    points = data.points[some]
    density = data.weights[some].sum(dtype=float) / np.prod(like.box.size)
    for length in _SETTLING_LENGTHS:
        balanced = 1 / (density * prior.power(np.array(np.pi / (length * like.coarsest))))
        share = min(balanced, len(data.points) / len(points))
        weakened = Displacements(points, data.targets[some], share * data.weights[some])
        flow = fit_flow(flow, prior, [weakened], _SETTLING_ITERATIONS).flow
    return flow.reshaped(like.shape)


@kernel
def _apply_operator(
    start: int, stop: int, by: Scaling, diagonal: np.ndarray, direction: np.ndarray, modes: np.ndarray,
    response: np.ndarray,
) -> float:  # fmt: skip
    """response <- G modes + diagonal * direction. Returns its scalar product with the direction."""
    curvature = 0.0
    for i in span(start, stop):
        for m in span(0, modes.shape[2]):
            response[0, i, m], response[1, i, m], response[2, i, m] = scaled_mode(by, modes, i, m)
        for c in range(3):
            plane = np.float32(0)
            for m in span(0, modes.shape[2]):
                value = response[c, i, m] + diagonal[i, m] * direction[c, i, m]
                response[c, i, m] = value
                plane += multiplicity(by, m) * value * direction[c, i, m]
            curvature += float(plane)
    return curvature


@kernel
def _cg_step(start: int, stop: int, by: Scaling, step: float, residual: np.ndarray, response: np.ndarray) -> float:
    """residual -= step * response. Returns the squared norm of that."""
    square = 0.0
    length = np.float32(step)
    for c in range(3):
        for i in span(start, stop):
            plane = np.float32(0)
            for m in span(0, residual.shape[2]):
                value = residual[c, i, m] - length * response[c, i, m]
                residual[c, i, m] = value
                plane += multiplicity(by, m) * value * value
            square += float(plane)
    return square


@kernel
def _cg_direction(
    start: int, stop: int, step: float, beta: float, unknowns: np.ndarray, direction: np.ndarray, residual: np.ndarray
) -> None:
    """unknowns += step * direction, and then direction <- residual + beta * direction."""
    for c in range(3):
        for i in span(start, stop):
            for m in span(0, direction.shape[2]):
                value = direction[c, i, m]
                unknowns[c, i, m] += np.float32(step) * value
                direction[c, i, m] = residual[c, i, m] + np.float32(beta) * value
