"""Small errors of the cameras, read from a fit's residual: a Gauss-Newton step with the particles held still."""

from __future__ import annotations

import numpy as np

from jointpiv.compute.regression import smooth_trend
from jointpiv.energy.fit import Fit
from jointpiv.selfcal.correction import CameraCorrection, observable

_FEWEST = 100  # particles; the mean offset of fewer is no surer than a usual calibration, 0.1 px
_NOTICEABLE = 0.02  # pixels; smaller errors change no result, and the user's own cameras are then left as they are
_LARGEST_OFFSET = 1.0  # pixels, of one image: its gradient shows no more than that


def image_offsets(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """(cameras, m, 2) pixels from where some particles are drawn to where their images are, over all exposures.

    Along x it is <residual, dh/dx> / (c |dh/dx|^2).
    """
    norms = fit.image_norms(rows)
    curvatures = (norms[..., 0] * fit.particles.intensities[rows])[..., None] * norms[..., 1:]
    offsets = np.clip(fit.data.correlations[:, rows, 1:] / curvatures, -_LARGEST_OFFSET, _LARGEST_OFFSET)
    return offsets.reshape(-1, fit.observations.cameras, len(rows), 2).mean(axis=0)


def refined_correction(
    correction: CameraCorrection, fit: Fit, rows: np.ndarray, weights: np.ndarray
) -> CameraCorrection:
    """The correction plus the smooth trend of some particles' offsets, which have the (views, m) `weights`.

    A correction of zero stays zero until that trend is more than noise, taken as 1 px over the root of their number.
    """
    if len(rows) < _FEWEST:
        return correction
    terms = correction.terms(fit.particles.first_positions[rows])
    trends = [smooth_trend(terms, offsets, weights[k]) for k, offsets in enumerate(image_offsets(fit, rows))]
    change = np.stack(trends, axis=1)
    largest = np.abs(correction.disparities(change)).mean(axis=0).max()
    if correction.is_zero and largest < max(_NOTICEABLE, _LARGEST_OFFSET / np.sqrt(len(rows))):
        return correction
    return correction.added(change)


def median_disparity(fit: Fit, rows: np.ndarray, correction: CameraCorrection) -> tuple[float, float]:
    """Of some particles, in the fit's pixels: without the `correction` that the fit was made with, and with it."""
    remaining = image_offsets(fit, rows).swapaxes(0, 1)
    corrected = correction.at(fit.particles.first_positions[rows])
    seen = fit.data.seen[rows, : fit.observations.cameras]

    def median(offsets: np.ndarray) -> float:
        return float(np.median(np.linalg.norm(observable(offsets, fit.data.jacobians[rows]), axis=2)[seen]))

    return median(remaining + corrected), median(remaining)
