"""Keeping wrongly linked particles from pulling the flow.

A particle's difference e from the flow follows a Student distribution, with the penalty

    rho(e^2) / 2 = TAIL / 2 * log(1 + e^2 / (TAIL * s^2))

Fits use its tangent in e^2, which is the square e^2 / (2 variance) with variance = s^2 + e^2 / TAIL.
"""

from __future__ import annotations

import numpy as np

from jointpiv.compute.neighbours import nearest

# A particle's weight halves at sqrt(20) = 4.5 deviations, which a correct link passes once in 6,000 times.
TAIL = 20.0
_NEIGHBOURHOOD = 2.0  # particle spacings: every particle has a neighbour that close, and the flow is still alike


def outlier_variances(residuals: np.ndarray) -> np.ndarray:
    """(n,) e^2 / TAIL in voxels^2, for (n, 3) differences e from the flow."""
    return (1 / TAIL) * np.einsum("ij,ij->i", residuals, residuals)


def residual_against_neighbour(points: np.ndarray, residuals: np.ndarray, particle_spacing: float) -> np.ndarray:
    """(n, 3): each particle's residual, or its difference from the nearest neighbour's residual if that is smaller.

    If two neighbours differ from the flow in the same way, it is the flow that is wrong. Neither should then lose
    its weight. `points` and `residuals` are (n, 3), in voxels.
    """
    neighbour = nearest(points, points, _NEIGHBOURHOOD * particle_spacing, others=True)
    relative = residuals - residuals[neighbour] * (neighbour >= 0)[:, None]
    smaller = np.einsum("ij,ij->i", relative, relative) < np.einsum("ij,ij->i", residuals, residuals)
    return np.where(smaller[:, None], relative, residuals)
