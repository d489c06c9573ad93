"""Finding a lost frame by the particles: in that one step they all move about twice as far as before and after."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jointpiv.compute.neighbours import nearest_rows

LONG_STEP = 1.6  # times the usual step: over halfway to two steps, as fast particles leave the volume in those
_STEADY = 1.25  # steps within this factor are alike
_REACH = 3  # steps to either side; most of them are still sound if another frame is lost
_LEAST_STANDARD_ERRORS = 5.0  # standard errors of a step's mean square, as a long recording has very many steps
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
    is_clear = products.mean() > _LEAST_STANDARD_ERRORS * products.std() / np.sqrt(len(products))
    return float(np.sqrt(products.mean())) if is_clear else None


def is_reversed(points: np.ndarray, displacements: np.ndarray, earlier: np.ndarray) -> bool:
    """Whether most of the (n, 3) displacements run against the `earlier` ones of their nearest neighbours."""
    if len(points) < _FEWEST:
        return False
    return bool(np.einsum("ni,ni->", displacements, earlier[nearest_rows(points, points, 2)[1][:, 1]]) < 0)


def long_steps(lengths: Mapping[int, float]) -> dict[int, float]:
    """The steps that are too long for the flow around them, with the factor, from the known steps' `lengths`.

    Their sign changes where the flow turns back. Near there, steps differ too much to be compared.
    """
    factors = {}
    for step, length in lengths.items():
        before, after = (
            np.divide([lengths[step + side * n] for n in range(1, _REACH + 1) if step + side * n in lengths], length)
            for side in (-1, 1)
        )
        if (before > 0).all() and (after > 0).all():
            usual = _steady(np.r_[before, after]) or _interpolated(before, after)
            if usual and LONG_STEP * usual < 1:
                factors[step] = 1 / usual
    return factors


def _interpolated(before: np.ndarray, after: np.ndarray) -> float | None:
    """The mean of the two steps beside one, if a pair further out is like them too. So a flow may speed up or pulse.

    The steps begin with the nearest, and are in units of that one.
    """
    count = min(len(before), len(after))
    means = (before[:count] + after[:count]) / 2
    confirmed = count < _REACH or any(means[0] / _STEADY < mean < 1 / _STEADY for mean in means[1:])
    return float(means[0]) if count and confirmed else None


def _steady(around: np.ndarray) -> float | None:
    """The median of the steps `around` one, if they are alike. That serves at a series' ends, and beside another loss.

    They are in units of that step. Of five or more, one may be as long as it is.
    """
    others = sorted(around)
    if len(others) > _REACH + 1 and 1 / _STEADY < others[-1] < _STEADY:
        others.pop()
    usual = float(np.median(others)) if len(others) > 1 else 0.0
    return usual if usual and usual / _STEADY < others[0] <= others[-1] < usual * _STEADY else None


def lost_frame_message(factor: float) -> str:
    """The cause and the remedy, for a pair whose step is `factor` times as long as the others."""
    return (
        f"the particles move {factor:.1f} times as far in this pair as in those around it: a frame was lost. Give each "
        "camera lost_before = [N], with the place N of the pair's second image, counted from 0. If every second step "
        'is long, set sequence = "double-frame". If the flow really does that, set check_timing = false.'
    )
