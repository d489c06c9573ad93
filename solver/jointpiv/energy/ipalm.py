"""The particles' block of iPALM (the paper's algorithm 1): inertia, a proximal step, and backtracking.

As in the paper's equation 13, the data term is the smooth part, and the other terms go into the proximal step
(equation 14). With the metric M, the Lipschitz constant L and the inertia b, a step from x, extrapolated to y, is

    x' = argmin of  E_P + E_C + grad E_D(y) . (x' - y) + L / 2 |x' - y|_M^2,     y' = x' + b (x' - x)

M is the data term's Gauss-Newton diagonal, so one L near 2 serves bright and faint particles alike. The descent
lemma (equation 16) is tested between y and y', where the images are drawn anyway: a step costs one drawing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.compute.jit import kernel, span
from jointpiv.compute.threads import in_pieces, thread_map
from jointpiv.energy.coupling import CouplingTerm
from jointpiv.energy.data_term import DataTerm, NegativeGradient
from jointpiv.energy.sparsity import SparsityTerm, shrink

# The paper takes 0.71. A ghost trades intensity with the true particles that it overlaps along a shallow valley,
# and inertia speeds that up by 1 / (1 - b). At 0.9 it is remembered for 10 steps, which still fit into a round.
INERTIA = 0.9

# In the metric, a lone particle has L = 1, and two whose images coincide have 2.
FIRST_LIPSCHITZ = 2.0
LEAST_LIPSCHITZ = 1.5  # under this inertia, steps beyond 1.36 / L diverge; so this leaves room for such a pair
_RELAXATION = 0.95  # of L after each step: one drawing in nine is then spent on a rejected step, at most
_BACKTRACKING = 1.5  # factor on L after a rejected step; the paper's 2 would shorten the next steps more than needed
_MOST_TRIALS = 12  # L has grown 130-fold by then, so the step is too short to do harm
_ROUND_OFF = 1e-5  # of the data term, which is summed in float32 along each row
_FAINT = 0.1  # fainter particles move as if they were this bright, or their neighbours' residual would fling them
_LONGEST_MOVE = 0.3  # voxels per step: a particle image is only linear in its position that far
_WORTH_DROPPING = 0.75  # share still alive; copying all arrays costs about as much as drawing a quarter of them


class Iterate(NamedTuple):
    """positions (n, exposures, 3) in voxels, and intensities (n,); both float32."""

    positions: np.ndarray
    intensities: np.ndarray


class ParticleSteps:
    """Takes iPALM steps, as many as the caller asks for. `bounds` (2, 3) is the box of the first positions.

    current       x
    extrapolated  y, where the data term was last evaluated
    gradient      of the data term, at y
    """

    def __init__(
        self, data: DataTerm, sparsity: SparsityTerm, coupling: CouplingTerm, bounds: np.ndarray, start: Iterate,
        lipschitz: float = FIRST_LIPSCHITZ,
    ) -> None:  # fmt: skip
        self.data = data
        self.sparsity = sparsity
        self.coupling = coupling
        self.lipschitz = lipschitz
        self.current = start
        self.extrapolated = start
        self.gradient = data(*start, with_residual=False)
        self._bounds = bounds

    def term_values(self) -> tuple[float, float, float]:
        """E_D, E_P and E_C at `extrapolated`."""
        point = self.extrapolated
        return self.gradient.value, self.sparsity.value(point.intensities), self.coupling.value(*point)

    def step(self, inertia: float = INERTIA) -> None:
        """Take one step. With no inertia, `extrapolated` is `current` afterwards, and `data` has its residual."""
        count = len(self.current.intensities)
        state = (self.current, self.extrapolated, self.gradient, self.data.hessian_diagonal)
        terms = (self.sparsity, self.coupling, self._bounds)
        for _ in range(_MOST_TRIALS):
            new = Iterate(*map(np.empty_like, self.current))
            extrapolated = Iterate(*map(np.empty_like, self.current))
            allowed = sum(in_pieces(_step, count, *state, *terms, self.lipschitz, inertia, new, extrapolated))
            gradient = self.data(*extrapolated, with_residual=not inertia)
            if gradient.value <= self.gradient.value * (1 + _ROUND_OFF) + allowed:
                break
            self.lipschitz *= _BACKTRACKING
        self.current = new
        self.extrapolated = extrapolated
        self.gradient = gradient
        self.lipschitz = max(self.lipschitz * _RELAXATION, LEAST_LIPSCHITZ)

    def drop_faded(self) -> np.ndarray | None:
        """If many particles have faded to zero, forget them. Returns the rows that remain, or None if all do."""
        alive = self.extrapolated.intensities > 0
        if np.count_nonzero(alive) >= _WORTH_DROPPING * len(alive):
            return None
        rows = np.flatnonzero(alive)
        self.data.keep(rows)
        kept = thread_map(lambda array: array.take(rows, 0), (*self.current, *self.extrapolated, *self.gradient[1:]))
        self.current = Iterate(*kept[:2])
        self.extrapolated = Iterate(*kept[2:4])
        self.gradient = NegativeGradient(self.gradient.value, *kept[4:])
        self.sparsity = self.sparsity.of_rows(rows)
        self.coupling = self.coupling.of_rows(rows)
        return rows


@kernel
def _step(
    start: int, stop: int, current: Iterate, extrapolated: Iterate, gradient: NegativeGradient, hessian: np.ndarray,
    sparsity: SparsityTerm, coupling: CouplingTerm, bounds: np.ndarray, lipschitz: float, inertia: float,
    new: Iterate, new_extrapolated: Iterate,
) -> float:  # fmt: skip
    """Fill x' and y', and return what the descent lemma allows E_D to change by: grad . (y' - y) + L / 2 |y' - y|_M^2.

    The coupling's proximal map moves both positions by e / (2 + L M v), or a single one by e / (1 + L M v).
    """
    zero = np.float32(0)
    half = np.float32(0.5)
    longest = np.float32(_LONGEST_MOVE)
    bound = np.float32(lipschitz)
    step = np.float32(1 / lipschitz)
    momentum = np.float32(inertia)
    allowed = 0.0
    moving = current.positions.shape[1] == 2
    last = np.uint64(1 if moving else 0)
    for n in span(start, stop):
        c = extrapolated.intensities[n]
        unshrunk = c + step * gradient.by_intensity[n] / hessian[n, 3]
        new_c = shrink(sparsity.norm, unshrunk, c, sparsity.thresholds[n], step) if c > 0 else zero
        further = max(new_c + momentum * (new_c - current.intensities[n]), zero)
        new.intensities[n] = new_c
        new_extrapolated.intensities[n] = further
        change = (further - c) * ((further - c) * hessian[n, 3] * bound * half - gradient.by_intensity[n])
        for axis in range(3):
            metric = bound * max(c, np.float32(_FAINT)) * hessian[n, axis]  # L M over c, as the gradient is
            p = extrapolated.positions[n, 0, axis]
            q = extrapolated.positions[n, last, axis]
            descent_p = gradient.by_position[n, 0, axis]
            descent_q = gradient.by_position[n, last, axis]
            new_p = p + min(max(descent_p / metric, -longest), longest)
            new_q = q + min(max(descent_q / metric, -longest), longest)

            predicted = coupling.predicted[n, axis]
            variance = coupling.relative_variances[n]
            if moving:
                pull = (new_q - new_p - predicted) / (np.float32(2) + c * metric * variance)
            else:
                pull = (predicted - new_p) / (np.float32(1) + c * metric * variance) if variance >= 0 else zero
            inwards = min(max(new_p + pull, bounds[0, axis]), bounds[1, axis]) - (new_p + pull)
            new_p = new_p + pull + inwards
            new_q = new_q - pull + inwards

            move_p = new_p + momentum * (new_p - current.positions[n, 0, axis]) - p
            move_q = new_q + momentum * (new_q - current.positions[n, last, axis]) - q
            new.positions[n, last, axis] = new_q  # for one exposure, p then overwrites it
            new_extrapolated.positions[n, last, axis] = q + move_q
            new.positions[n, 0, axis] = new_p
            new_extrapolated.positions[n, 0, axis] = p + move_p
            change += c * move_p * (move_p * metric * half - descent_p)
            change += c * move_q * (move_q * metric * half - descent_q) if moving else zero
        allowed += change
    return allowed
