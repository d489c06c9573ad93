"""The sparsity term (the paper's equation 9) and its proximal maps (equations 17 to 19).

    E_P = sum over i of |h_i|^2 psi(c_i),  with c_i >= 0

The paper's weight mu becomes a threshold t, in units of intensity, that follows the residual around each particle:

    l0   psi = t^2 / 2 for c > 0
    l1   psi = t c
    log  psi = t KNEE log(1 + c / KNEE): l1 for faint particles, and nearly free for bright ones
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.compute.jit import Real, inline, kernel, span
from jointpiv.compute.threads import in_pieces

NORMS = ("log", "l0", "l1")
_L0 = NORMS.index("l0")
_L1 = NORMS.index("l1")

KNEE = 0.2  # of a typical intensity: the logarithm bends between the ghosts and the tracers

# The threshold over r. In eight views, the residual alone fakes an intensity of about 0.3 r. The paper's norms bias
# or cut all particles alike, so they go just above that. The log spares bright ones, so it can afford three times it.
_THRESHOLDS = {"log": 1.0, "l1": 0.35, "l0": 0.35}
# Of a typical peak. On perfect images too, three particles must not stand in for two. So nothing fainter is proposed or
# kept, and no smaller residual is worth a step.
LEAST_RMS = 0.008


class SparsityTerm(NamedTuple):
    """`norm` is an index into NORMS. The `thresholds` t and the `weights` |h|^2, summed over the views, are (n,)."""

    norm: int
    thresholds: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, norm: str, residual_rms: np.ndarray, weights: np.ndarray) -> SparsityTerm:
        """The term for particles with the (n,) residual r around them."""
        thresholds = _THRESHOLDS[norm] * np.maximum(residual_rms, LEAST_RMS)
        return cls(NORMS.index(norm), thresholds, np.ascontiguousarray(weights))

    def value(self, intensities: np.ndarray) -> float:
        """E_P at (n,) intensities, in the data term's units."""
        return sum(in_pieces(_value, len(intensities), self, intensities))

    def of_rows(self, rows: np.ndarray) -> SparsityTerm:
        """The term for some of the particles."""
        return SparsityTerm(self.norm, self.thresholds.take(rows), self.weights.take(rows))


@inline
def shrink(norm: int, value: float, around: float, threshold: float, step: float) -> Real:
    """argmin over c >= 0 of  step psi(c) + (c - value)^2 / 2.  The log is bounded by its tangent at `around`."""
    if norm == _L0:
        return value if value > threshold * np.sqrt(step) else np.float32(0)
    slope = threshold if norm == _L1 else threshold * np.float32(KNEE) / (np.float32(KNEE) + around)
    return max(value - step * slope, np.float32(0))


@kernel
def _value(start: int, stop: int, term: SparsityTerm, intensities: np.ndarray) -> float:
    total = 0.0
    knee = np.float32(KNEE)
    for n in span(start, stop):
        c = intensities[n]
        threshold = term.thresholds[n]
        if term.norm == _L0:
            per_threshold = threshold * np.float32(0.5 * (c > 0))
        elif term.norm == _L1:
            per_threshold = c
        else:
            per_threshold = knee * np.log(np.float32(1) + c / knee)
        total += term.weights[n] * threshold * per_threshold
    return total
