"""What each pixel can tell: nothing if it is masked, its grey value if valid, and a lower bound if saturated."""

from __future__ import annotations

import numpy as np

from jointpiv.compute.jit import kernel

# The flags, as uint8. MASKED is 0, so that padding with zeros masks.
MASKED = 0
VALID = 1
SATURATED = 2

_FEWEST_SATURATED = 4  # pixels at the very highest value; fewer can be equal by chance


def saturation_flags(images: np.ndarray) -> np.ndarray:
    """Flags in the images' shape: SATURATED at the highest grey value if several pixels have it, and else VALID."""
    flags = np.full(images.shape, VALID, np.uint8)
    brightest = images == images.max()
    if np.count_nonzero(brightest) >= _FEWEST_SATURATED:
        flags[brightest] = SATURATED
    return flags


@kernel
def mask_and_square(residual: np.ndarray, flags: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Zero a (rows, columns) residual where it does not count, in place, and return its sum of squares.

    It does not count at masked pixels, nor at saturated ones where the model is brighter than the image.
    `weights` multiply each square, and the residual too.
    """
    squares = 0.0
    for j in range(residual.shape[0]):
        line = np.float32(0)
        for i in range(residual.shape[1]):
            value = residual[j, i]
            counts = (flags[j, i] == VALID) | ((flags[j, i] == SATURATED) & (value > 0))
            value = value if counts else np.float32(0)
            weighted = value if weights is None else value * weights[j, i]
            residual[j, i] = weighted
            line += weighted * value
        squares += float(line)
    return squares
