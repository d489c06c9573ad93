"""The errors of the particles' positions.

    covariance = (H_1 + (H_2^-1 + s^2)^-1)^-1,     H_t = sum over cameras of J^T A J

A = c^2 w |grad h|^2 / (k r^2 (1 + o)) is what one image tells about its centre. k corrects the noise model. o is the
image's overlap with other particles' images: one that coincides with it takes half of that for its own position. The
other exposure helps as far as the flow holds a particle, to the s of `energy/coupling.py`. The calibration's error
comes on top: see `selfcal.refinement.calibration_variance`.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from jointpiv.compute.threads import thread_map
from jointpiv.energy.coupling import flow_variances
from jointpiv.energy.fit import Fit
from jointpiv.particles.clusters import Clusters

_UNKNOWN = 1e-4  # 1 / voxels^2: a position that no image determines is unsure by 100 voxels, and not by infinity


def mean_square_errors(fit: Fit, clusters: Clusters, scatter: float | None) -> np.ndarray:
    """Return the (m, exposures) covariances' traces in voxels^2. `scatter` is that about the flow."""
    observations = fit.observations
    cameras = observations.cameras
    rows = clusters.brightest
    norms = fit.image_norms(rows)
    per_noise = (clusters.particles.intensities / fit.residual_rms[rows]) ** 2 / _excess_noise(fit, rows, norms)
    of_images = norms[..., 0] * per_noise * fit.data.seen[rows].T / (1 + _overlaps(fit, rows))
    precisions = of_images[..., None] * norms[..., 1:]
    jacobians = fit.data.jacobians[rows].reshape(len(rows), 2 * cameras, 3).astype(float)

    def normal(weights: np.ndarray) -> np.ndarray:
        by_particle = weights.transpose(1, 0, 2).reshape(len(rows), 2 * cameras, 1)
        return jacobians.swapaxes(1, 2) @ (by_particle * jacobians) + _UNKNOWN * np.eye(3)

    hessians = [normal(of_exposure) for of_exposure in np.split(precisions, observations.exposures)]
    if scatter is not None and len(hessians) == 2:
        tie = flow_variances(scatter, fit.residual_rms[rows])[:, None, None] * np.eye(3)
        hessians = [hessian + _inverse(_inverse(other) + tie) for hessian, other in (hessians, hessians[::-1])]
    return np.stack([np.einsum("nii->n", _inverse(hessian)) for hessian in hessians], axis=1).astype(np.float32)


def _excess_noise(fit: Fit, rows: np.ndarray, norms: np.ndarray) -> float:
    """Return k, by which the views disagree about some particles' places more than r and w let one expect.

    The data term's gradient by an image's centre has the variance r^2 w |grad h|^2. Over a particle's views, the sum of
    its squares in that unit is chi-square, with three degrees of freedom less for each of its positions.
    """
    seen = fit.data.seen[rows].T
    freedom = 2 * seen.sum(axis=0) - 3 * fit.observations.exposures
    squares = fit.data.correlations[:, rows, 1:] ** 2 / (
        norms[..., :1] * norms[..., 1:] * fit.residual_rms[rows, None] ** 2
    )
    sums = (squares.sum(axis=2) * seen).sum(axis=0)[freedom > 0]
    return max(float(np.median(sums / special.chdtri(freedom[freedom > 0], 0.5))), 1.0) if len(sums) else 1.0


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """Invert (m, 3, 3) symmetric matrices by their adjugates, which is several times faster than LAPACK."""
    adjugates = np.cross(matrices[:, [1, 2, 0]], matrices[:, [2, 0, 1]])
    return adjugates / np.einsum("ni,ni->n", adjugates[:, 0], matrices[:, 0])[:, None, None]


def _overlaps(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """Return the (views, m) o: the sum over the other significant particles of <h_i, h_j> / (|h_i| |h_j|)."""
    psf = fit.observations.psf
    data = fit.data
    significant = fit.are_significant

    def of_view(view: int) -> np.ndarray:
        norms = psf.norms(data.parameters[view, None])[0, :, 0]
        scales = (significant / np.sqrt(norms)).astype(np.float32)
        image = np.zeros_like(data.residual[view])
        psf.subtract(image, data.centres[view], data.parameters[view], -scales)
        products = np.empty((len(rows), 3), np.float32)
        psf.correlate(image, data.centres[view, rows], data.parameters[view, rows], scales[rows], products)
        return np.maximum(products[:, 0] * scales[rows] - 1, 0)

    return np.stack(thread_map(of_view, range(len(data.residual))))
