"""Finding a lost frame by the particles: in that one step they all move about twice as far as before and after."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jointpiv.compute.neighbours import nearest_rows

LONG_STEP = 1.6  # times the usual step: over halfway to two steps, as fast particles leave the volume in those
_STEADY = 1.25  # steps within this factor are alike
_REACH = 3  # steps to either side; most of them are still sound if another frame is lost
_SIGNIFICANT = 5.0  # standard errors of a step's mean square, as a long recording has very many steps
_FEWEST = 10  # particles
_FASTEST = 0.98  # quantile of the displacements at which they are capped, so that no wrong link decides


def step_length(points: np.ndarray, displacements: np.ndarray) -> float | None:
    """The root mean square of the (n, 3) displacements at (n, 3) points, or None if it is lost in their noise.

    Each is multiplied by its nearest neighbour's, whose noise is another, so that a slow flow's is not too long.
    """
    if len(points) < _FEWEST:
        return None
    lengths = np.linalg.norm(displacements, axis=1, keepdims=True) + 1e-30
    capped = displacements * np.minimum(np.quantile(lengths, _FASTEST) / lengths, 1)
    products = np.einsum("ni,ni->n", capped, capped[nearest_rows(points, points, 2)[1][:, 1]])
    is_clear = products.mean() > _SIGNIFICANT * products.std() / np.sqrt(len(products))
    return float(np.sqrt(products.mean())) if is_clear else None


def long_steps(lengths: Mapping[int, float]) -> dict[int, float]:
    """The steps that are too long for the flow around them, with the factor, from the known steps' `lengths`.

    Those around must be steady on both sides, or on the one that there is. So a flow may start, stop or swing.
    """
    factors = {}
    for step, length in lengths.items():
        around = {n - step: lengths[n] for n in range(step - _REACH, step + _REACH + 1) if n != step and n in lengths}
        if not (shorter := [each for each in around.values() if each * LONG_STEP < length]):
            continue
        usual = float(np.median(shorter))
        steady = [n for n, each in around.items() if usual / _STEADY < each < usual * _STEADY]
        sides = {np.sign(n) for n in around}
        beside = {np.sign(n) for n in steady if abs(n) <= 2}
        if len(steady) >= max(2, len(around) / 2) and beside == sides:
            factors[step] = length / usual
    return factors


def lost_frame_message(factor: float) -> str:
    """The cause and the remedy, for a pair whose step is `factor` times as long as the others."""
    return (
        f"the particles move {factor:.1f} times as far in this pair as in those around it: a frame was lost. Give each "
        "camera lost_before = [N], with the place N of the pair's second image, counted from 0. If every second step "
        'is long, set sequence = "double-frame". If the flow really does that, set check_timing = false.'
    )
