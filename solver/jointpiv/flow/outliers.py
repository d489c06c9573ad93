"""Keeping wrongly linked particles from pulling the flow.

A particle's difference e from the flow follows a Student distribution, with the penalty

    rho(e^2) / 2 = TAIL / 2 * log(1 + e^2 / (TAIL * s^2))

Fits use its tangent in e^2, which is the square e^2 / (2 variance) with variance = s^2 + e^2 / TAIL.
"""

from __future__ import annotations

import numpy as np

from jointpiv.compute.neighbours import nearest
from jointpiv.flow.field import Flow

# A particle's weight halves at sqrt(20) = 4.5 deviations, which a correct link passes once in 6,000 times.
TAIL = 20.0
_NEIGHBOURHOOD = 2.0  # particle spacings: every particle has a neighbour that close, and the flow is still alike


def outlier_variances(residuals: np.ndarray) -> np.ndarray:
    """(n,) e^2 / TAIL in voxels^2, for (n, 3) differences e from the flow."""
    return (1 / TAIL) * np.einsum("ij,ij->i", residuals, residuals)


def variances_against_flow(flow: Flow, points: np.ndarray, displacements: np.ndarray, spacing: float) -> np.ndarray:
    """Return the (n,) `outlier_variances` of (n, 3) displacements at (n, 3) points, which lie `spacing` voxels apart.

    If two neighbours differ from the flow in the same way, it is the flow that is wrong, and neither should lose its
    weight. So e is a particle's residual, or its difference from the nearest neighbour's if that is smaller.
    """
    residuals = displacements - flow(points)
    neighbour = nearest(points, points, _NEIGHBOURHOOD * spacing, others=True)
    relative = residuals - residuals[neighbour] * (neighbour >= 0)[:, None]
    return np.minimum(outlier_variances(residuals), outlier_variances(relative))
