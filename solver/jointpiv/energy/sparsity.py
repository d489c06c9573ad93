"""The sparsity term (the paper's equation 9) and its proximal maps (equations 17 and 18).

The weight is given as a `threshold`, in units of intensity. Per unit of a blob's squared norm:

    l0   threshold^2 / 2 for each c > 0
    l1   threshold * c
    log  threshold * KNEE * log(1 + c / KNEE): l1 for faint particles, nearly free for bright ones
"""

from __future__ import annotations

import numpy as np

from jointpiv.compute.jit import Real, inline

NORMS = ("log", "l0", "l1")
_L0 = NORMS.index("l0")
_L1 = NORMS.index("l1")
KNEE = 0.2


@inline
def shrink(norm: int, value: float, around: float, threshold: float, step: float) -> Real:
    """argmin over c >= 0 of step * penalty(c) + (c - value)^2 / 2. The log is bounded by its tangent at `around`."""
    if norm == _L0:
        return value if value > threshold * np.sqrt(step) else np.float32(0)
    slope = threshold if norm == _L1 else threshold * np.float32(KNEE) / (np.float32(KNEE) + around)
    return max(value - step * slope, np.float32(0))


def penalty(norm: str, intensities: np.ndarray, threshold: float) -> np.ndarray:
    if norm == "l0":
        return threshold**2 / 2 * (intensities > 0)
    return threshold * (intensities if norm == "l1" else KNEE * np.log1p(intensities / KNEE))
