"""Keeping wrongly linked particles from pulling the flow.

A particle's difference e from the flow follows a Student distribution, with the penalty

    rho(e^2) / 2 = TAIL / 2 * log(1 + e^2 / (TAIL * s^2))

Fits use its tangent in e^2, which is the square e^2 / (2 variance) with variance = s^2 + e^2 / TAIL.
"""

from __future__ import annotations

import numpy as np

# A particle's weight halves at sqrt(20) = 4.5 deviations, which a correct link passes once in 6,000 times.
TAIL = 20.0


def outlier_variances(residuals: np.ndarray) -> np.ndarray:
    """(n,) e^2 / TAIL in voxels^2, for (n, 3) differences e from the flow."""
    return (1 / TAIL) * np.einsum("ij,ij->i", residuals, residuals)
