"""What each pixel can tell: nothing if it is masked, its grey value if valid, and a lower bound if saturated."""

from __future__ import annotations

import numpy as np

from jointpiv.compute.jit import Real, inline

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


@inline
def weighted_residual(value: Real, flag: int, weight: Real) -> Real:
    """A pixel's residual times its weight, or 0 where it does not count.

    It does not count at masked pixels, nor at saturated ones where the model is brighter than the image.
    """
    return value * weight if (flag == VALID) | ((flag == SATURATED) & (value > 0)) else np.float32(0)
