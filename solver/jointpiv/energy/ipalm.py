"""The particles' block of iPALM (the paper's algorithm 1): inertia, a proximal step, and backtracking.

Each particle steps in its own metric, the data term's Gauss-Newton diagonal, so one Lipschitz constant
near 2 serves bright and faint particles alike. The descent lemma (equation 15) is tested between
one inertial point and the next, where the images are rendered anyway: a step costs one rendering.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.compute.jit import kernel, span
from jointpiv.compute.threads import in_pieces, thread_map
from jointpiv.energy.data_term import DataTerm, NegativeGradient
from jointpiv.energy.sparsity import shrink

INERTIA = 0.9
_LEAST_LIPSCHITZ = 1.5
_RELAXATION = 0.95
_FAINT = 0.1  # particles below this intensity move as if they were this bright
_LONGEST_MOVE = 0.3  # voxels per step: a blob is only linear that far
_MOST_TRIALS = 12
_WORTH_DROPPING = 0.75  # share still alive


class Iterate(NamedTuple):
    """positions (n, exposures, 3) and intensities (n,), float32."""

    positions: np.ndarray
    intensities: np.ndarray


class Penalties(NamedTuple):
    """The terms that the proximal map handles exactly.

    norm, threshold  the sparsity term: an index into `sparsity.NORMS`, and its (n,) weights
    guide, slack     the tie |q - p - guide|^2 / (2 slack), with guide (n, 3) and slack (n,); 0 is rigid.
                     For a single exposure it is |p - guide|^2 / (2 slack), and a negative slack leaves p free
    bounds           (2, 3) the box that holds the first exposure's positions
    """

    norm: int
    threshold: np.ndarray
    guide: np.ndarray
    slack: np.ndarray
    bounds: np.ndarray


class ParticleSteps:
    """Knows how to take a step. The caller decides how many."""

    def __init__(self, data: DataTerm, penalties: Penalties, start: Iterate, lipschitz: float = 2.0) -> None:
        self.data = data
        self.penalties = penalties
        self.lipschitz = lipschitz
        self.current = self.ahead = start
        self.slope = data(*start)

    def drop_dead(self) -> np.ndarray | None:
        """If many particles have faded to zero, stop paying for them. Returns the rows that remain."""
        alive = self.ahead.intensities > 0
        if np.count_nonzero(alive) >= _WORTH_DROPPING * len(alive):
            return None
        rows = np.flatnonzero(alive)
        slope = self.slope
        terms = self.penalties
        self.data.keep(rows)
        arrays = (
            *self.current,
            *self.ahead,
            slope.by_position,
            slope.by_intensity,
            terms.threshold,
            terms.guide,
            terms.slack,
        )
        kept = thread_map(lambda array: array.take(rows, 0), arrays)
        self.current = Iterate(*kept[:2])
        self.ahead = Iterate(*kept[2:4])
        self.slope = NegativeGradient(slope.value, *kept[4:6])
        self.penalties = Penalties(terms.norm, kept[6], kept[7], kept[8], terms.bounds)
        return rows

    def step(self, inertia: float = INERTIA) -> None:
        """With no inertia, the data term is left evaluated at `current`."""
        count = len(self.current.intensities)
        for _ in range(_MOST_TRIALS):
            new, ahead = (Iterate(*map(np.empty_like, self.current)) for _ in range(2))
            arguments = (self.current, self.ahead, self.slope, self.data.curvature, self.penalties)
            change = sum(in_pieces(_step, count, *arguments, self.lipschitz, inertia, new, ahead))
            slope = self.data(*ahead)
            if slope.value <= self.slope.value * (1 + 1e-5) + change:
                break
            self.lipschitz *= 1.5
        self.current = new
        self.ahead = ahead
        self.slope = slope
        self.lipschitz = max(self.lipschitz * _RELAXATION, _LEAST_LIPSCHITZ)


@kernel
def _step(
    start: int, stop: int, current: Iterate, ahead: Iterate, slope: NegativeGradient, curvature: np.ndarray, penalties: Penalties,
    lipschitz: float, inertia: float, new: Iterate, new_ahead: Iterate,
) -> float:  # fmt: skip
    """Returns the most that the descent lemma lets the data term change between the inertial points."""
    zero = np.float32(0)
    half = np.float32(0.5)
    two = np.float32(2)
    faint = np.float32(_FAINT)
    longest = np.float32(_LONGEST_MOVE)
    stiffness = np.float32(lipschitz)
    step = np.float32(1 / lipschitz)
    carry = np.float32(inertia)
    allowed = 0.0
    moving = current.positions.shape[1] == 2
    last = np.uint64(1 if moving else 0)
    for n in span(start, stop):
        c = ahead.intensities[n]
        free = c + step * slope.by_intensity[n] / curvature[n, 3]
        brightness = shrink(penalties.norm, free, c, penalties.threshold[n], step) if c > 0 else zero
        further = max(brightness + carry * (brightness - current.intensities[n]), zero)
        new.intensities[n] = brightness
        new_ahead.intensities[n] = further
        change = (further - c) * ((further - c) * curvature[n, 3] * stiffness * half - slope.by_intensity[n])
        for axis in range(3):
            metric = stiffness * max(c, faint) * curvature[n, axis]  # per unit of intensity, as the slope is
            p = ahead.positions[n, 0, axis]
            pull_p = slope.by_position[n, 0, axis]
            q = ahead.positions[n, last, axis]
            pull_q = slope.by_position[n, last, axis]
            first = p + min(max(pull_p / metric, -longest), longest)
            second = q + min(max(pull_q / metric, -longest), longest)
            guide = penalties.guide[n, axis]
            slack = penalties.slack[n]
            if moving:
                tie = (second - first - guide) / (two + c * metric * slack)
            else:
                tie = (guide - first) / (np.float32(1) + c * metric * slack) if slack >= 0 else zero
            inside = min(max(first + tie, penalties.bounds[0, axis]), penalties.bounds[1, axis]) - (first + tie)
            first = first + tie + inside
            second = second - tie + inside
            move_p = first + carry * (first - current.positions[n, 0, axis]) - p
            move_q = second + carry * (second - current.positions[n, last, axis]) - q
            new.positions[n, last, axis] = second
            new_ahead.positions[n, last, axis] = q + move_q
            new.positions[n, 0, axis] = first
            new_ahead.positions[n, 0, axis] = p + move_p
            change += c * move_p * (move_p * metric * half - pull_p)
            change += c * move_q * (move_q * metric * half - pull_q) if moving else zero
        allowed += change
    return allowed
