"""Dropping the digits of a flow that lie far below its uncertainty, so that its file compresses.

The velocity keeps all of its own, as rounding would give it a divergence.
"""

from __future__ import annotations

import numpy as np

_OF_THE_ERROR = 1 / 16  # a step of that much adds under 0.02 % to the error
_OF_THE_SPREAD = 1 / 32  # of an array's standard deviation, so that neither colours nor contours show the steps


def rounded(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return (..., components) or (...) values as float32 multiples of a power of 2 far below their errors."""
    spread = np.nanstd(values.ravel()[:: 1 + 6 * (values.size // 100_000)]) if values.size else 0.0
    steps = np.minimum(errors * np.float32(_OF_THE_ERROR), np.float32(_OF_THE_SPREAD * spread))
    steps = (steps.astype(np.float32).view(np.int32) & 0x7F800000).view(np.float32)  # the exponent alone
    steps = steps.reshape(*steps.shape, *[1] * (values.ndim - steps.ndim))
    with np.errstate(all="ignore"):
        multiples = np.rint(values / steps) * steps + np.float32(0)  # adding 0 turns -0 into 0
    return np.where(np.isfinite(multiples), multiples, values).astype(np.float32, copy=False)
