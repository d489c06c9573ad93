"""Small errors of the cameras, read from a fit's residual: a Gauss-Newton step with the particles held still."""

from __future__ import annotations

import numpy as np

from jointpiv.compute.neighbours import nearest_rows
from jointpiv.compute.statistics import smooth_trend
from jointpiv.compute.threads import thread_map
from jointpiv.energy.fit import Fit
from jointpiv.selfcal.correction import FINEST_ERROR, CameraCorrection, observable

FEWEST_FOR_CORRECTION = 100  # particles; the mean offset of fewer is no surer than a usual calibration, 0.1 px
_NEIGHBOUR = 3  # the nearest two may overlap a particle's images, and so share its residual
_MOST_PRODUCTS = 5000  # particles; they show a shared disparity of a tenth of their own noise
_LARGEST_OFFSET = 1.0  # pixels, of one image: its gradient shows no more than that


def image_offsets(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """(exposures, cameras, m, 2) pixels from where some particles are drawn to where their images are.

    Along x it is <residual, dh/dx> / (c |dh/dx|^2). The pixels' weights are left out: they vary over a bright image,
    so its norm would only be known roughly, and steps by these offsets would overshoot.
    """
    psf = fit.observations.psf
    centres = fit.data.centres.take(rows, 1)
    parameters = fit.data.parameters.take(rows, 1)
    intensities = fit.particles.intensities[rows]
    products = np.empty((len(centres), len(rows), 3), np.float32)
    left = fit.residual
    thread_map(lambda v: psf.correlate(left[v], centres[v], parameters[v], intensities, products[v]), range(len(left)))
    norms = psf.norms(parameters)
    curvatures = (norms[..., 0] * intensities)[..., None] * norms[..., 1:]
    offsets = np.clip(products[..., 1:] / curvatures, -_LARGEST_OFFSET, _LARGEST_OFFSET)
    return offsets.reshape(-1, fit.observations.cameras, len(rows), 2)


def refined_correction(
    correction: CameraCorrection, fit: Fit, rows: np.ndarray, weights: np.ndarray
) -> CameraCorrection:
    """The correction plus the smooth trend of some particles' offsets, which have the (views, m) `weights`.

    A correction of zero stays zero until that trend is more than noise, taken as 1 px over the root of their number.
    """
    if len(rows) < FEWEST_FOR_CORRECTION:
        return correction
    points = fit.particles.first_positions[rows]
    terms = correction.terms(points)
    offsets = image_offsets(fit, rows).mean(axis=0)
    trends = [smooth_trend(terms, of_camera, weights[k]) for k, of_camera in enumerate(offsets)]
    change = np.stack(trends, axis=1)
    largest = np.abs(correction.disparities(change)).mean(axis=0).max()
    if correction.is_zero and largest < _least_error(len(rows)):
        return correction
    return correction.added(change).anchored(points, fit.data.jacobians[rows])


def refined_shake(fit: Fit, rows: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """The observations' `shake`, plus the mean by which some particles' offsets differ between the exposures.

    Each exposure takes half. What a motion of the particles would explain as well is left to the flow. As with the
    correction, there is none until it is more than noise.
    """
    observations = fit.observations
    if observations.exposures == 1 or len(rows) < FEWEST_FOR_CORRECTION:
        return observations.shake
    first, second = image_offsets(fit, rows)
    both = np.minimum(*np.split(weights, 2))[..., None]
    mean = ((second - first) * both).sum(axis=1) / np.maximum(both.sum(axis=1), 1e-30)
    change = observable(mean[None], fit.data.jacobians[rows].mean(axis=0)[None])[0]
    halves = (np.r_[-change, change] / 2).astype(np.float32)
    if observations.shake is not None:
        return observations.shake + halves
    return halves if np.abs(change).max() > _least_error(len(rows)) else None


def _least_error(count: int) -> float:
    return max(FINEST_ERROR, _LARGEST_OFFSET / np.sqrt(count))


def median_disparity(fit: Fit, rows: np.ndarray, correction: CameraCorrection) -> tuple[float, float]:
    """Return some particles' median disparity in the fit's pixels: without the fit's `correction`, and with it."""
    remaining = image_offsets(fit, rows).mean(axis=0).swapaxes(0, 1)
    corrected = correction.at(fit.particles.first_positions[rows])
    seen = fit.data.seen[rows, : fit.observations.cameras]

    def median(offsets: np.ndarray) -> float:
        return float(np.median(np.linalg.norm(observable(offsets, fit.data.jacobians[rows]), axis=2)[seen]))

    return median(remaining + corrected), median(remaining)


def calibration_variance(fit: Fit, rows: np.ndarray) -> float:
    """d^2 trace((J^T J)^-1) in voxels^2: the mean square error that the cameras leave in some particles' positions.

    d is the disparity that neighbours among the clearer half share: their noise is independent, so the mean product of
    their offsets is what the cameras are off by. The fit has hidden three of a particle's 2 x cameras offsets in its
    position, and those are taken to be as large as the rest. An error that moves the whole world shows in no image.
    """
    rows = rows[fit.significances[rows] >= np.median(fit.significances[rows])] if len(rows) else rows
    if len(rows) < FEWEST_FOR_CORRECTION / 2:
        return 0.0
    points = fit.particles.first_positions[rows]
    neighbours = nearest_rows(points, points[:_MOST_PRODUCTS], _NEIGHBOUR + 1)[1][:, -1]
    offsets, others = (
        observable(image_offsets(fit, some).mean(axis=0).swapaxes(0, 1), fit.data.jacobians[some])
        for some in (rows[:_MOST_PRODUCTS], rows[neighbours])
    )
    products = (offsets * others).sum(axis=(1, 2)) / (2 * fit.observations.cameras - 3)
    shared = max(products.mean() - products.std() / np.sqrt(len(products) / 2), 0)  # less its standard error
    jacobians = fit.data.jacobians[rows].mean(axis=0).reshape(-1, 3).astype(float)
    return float(shared * np.trace(np.linalg.inv(jacobians.T @ jacobians)))
