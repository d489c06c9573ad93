"""Learning how the images were formed, from the residual: optics, camera errors, flicker and background.

Each is a damped Gauss-Newton step on the data term, with the particles held still.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from jointpiv.cameras.rig import Rig
from jointpiv.compute.threads import thread_map
from jointpiv.energy.descent import Fit
from jointpiv.energy.observations import Observations
from jointpiv.energy.state import ParticleState
from jointpiv.psf import gaussian_kernels as blobs
from jointpiv.psf.gaussian import GaussianPsf
from jointpiv.selfcal.correction import CameraCorrection

_MOST_SAMPLES = 12_000
_FEWEST_SAMPLES = 10
_SAMPLES_FOR_CAMERAS = 100
_SAMPLES_FOR_VARIATION = 300
_NOTICEABLE = 0.02  # pixels
_SIGNIFICANT = 6.0  # chi-square per term, for a variation over the volume to be believed
_DAMPING = 0.75
_LEAST_FLICKER = 0.02
_DARK = 0.1  # of a typical peak: pixels where less is drawn show the background
_BACKGROUND_WIDTH = 2.0  # blob sigmas

# Products of a blob's derivatives by log gain, log sigma_x and log sigma_y, per unit of its squared norm.
_SHAPE_NORMAL = np.array([[1, 0.5, 0.5], [0.5, 0.75, 0.25], [0.5, 0.25, 0.75]])


def calibration_sample(fit: Fit, typical: float) -> np.ndarray:
    """Indices of an even sample of the particles that come near the typical intensity."""
    bright = np.flatnonzero(fit.cloud.intensities > 0.4 * typical)
    return bright[:: 1 + len(bright) // _MOST_SAMPLES]


def refine_imaging(
    fit: Fit, which: np.ndarray, keep_widths: bool, misalignment: CameraCorrection | None
) -> Observations:
    """The fit's scene with better optics, less background and, given a `misalignment` to add to, a better rig."""
    observations = fit.data.observations
    return replace(
        observations,
        psf=improved_optics(fit, which, keep_widths),
        rig=observations.rig if misalignment is None else corrected_rig(fit, which, misalignment),
        images=observations.images if observations.background_free else without_background(fit),
    )


def improved_optics(fit: Fit, which: np.ndarray, keep_widths: bool) -> GaussianPsf:
    psf = fit.data.observations.psf
    data = fit.data
    if len(which) < _FEWEST_SAMPLES:
        return psf
    terms = psf.terms(fit.cloud.first_positions[which])
    norms = fit.blob_norms(which)
    intensities = fit.cloud.intensities[which]
    view_gains = np.log(fit.cloud.view_gains[which])

    def change(view: int) -> np.ndarray:
        drawn = (data.centres[view, which], data.shapes[view, which], intensities)
        moments = np.empty((len(which), 3), np.float32)
        # Neighbours change together, and each of the three derivatives adds a blob's whole flux to them.
        blobs.correlate_gaussians(data.observations.images[view], *drawn, 1, moments)
        normal = _SHAPE_NORMAL + max(moments[:, 0].sum() / (norms[view] * intensities).sum() - 1, 0)
        blobs.correlate_gaussians(data.residual[view], *drawn, 2, moments)
        errors = moments / (norms[view] * intensities)[:, None]
        errors = errors * (1 / normal[0, 0], 0, 0) if keep_widths else errors @ np.linalg.inv(normal)
        errors[:, 0] += view_gains[:, view]
        return _smooth_part(
            terms, np.clip(errors, -0.5, 0.5), _weights(fit, which, view), bool(psf.coefficients[1:].any())
        )

    changes = np.stack(thread_map(change, range(len(norms))), axis=1)
    changes[:, :, 0] -= changes[:, :, 0].mean(axis=1, keepdims=True)  # a gain common to all views is an intensity
    return replace(psf, coefficients=psf.coefficients + _DAMPING * changes)


def image_offsets(fit: Fit, which: np.ndarray) -> np.ndarray:
    """(cameras, m, 2) pixels from where some particles are drawn to where their blobs are."""
    data = fit.data
    cameras = fit.data.observations.cameras
    stiffness = (fit.blob_norms(which) * fit.cloud.intensities[which])[..., None] * data.shapes[:, which, 1:]
    offsets = np.clip(data.moments[:, which, 1:] / stiffness, -1, 1)
    return offsets.reshape(-1, cameras, len(which), 2).mean(axis=0)


def corrected_rig(fit: Fit, which: np.ndarray, misalignment: CameraCorrection) -> Rig:
    """Add the smooth part of the image offsets to `misalignment`, once it is more than noise."""
    if len(which) < _SAMPLES_FOR_CAMERAS:
        return fit.data.observations.rig
    terms = misalignment.terms(fit.cloud.first_positions[which])
    offsets = image_offsets(fit, which)
    errors = np.stack(
        [_smooth_part(terms, each, _weights(fit, which, k), False) for k, each in enumerate(offsets)], axis=1
    )
    largest = np.abs(misalignment.disagreement(errors)).mean(axis=0).max()
    if not misalignment.coefficients.any() and largest < max(_NOTICEABLE, 1 / np.sqrt(len(which))):
        return fit.data.observations.rig
    return misalignment.add(errors)


def with_flicker(fit: Fit, which: np.ndarray) -> ParticleState:
    """Let each blob's brightness differ from its particle's, by as much as the witnesses' do beyond their noise."""
    cloud = fit.cloud
    if len(which) < _FEWEST_SAMPLES:
        return cloud

    def measured(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        norms = fit.blob_norms(rows).T
        intensities = np.maximum(cloud.intensities[rows, None], 1e-3)
        factors = cloud.view_gains[rows] * (1 + fit.data.moments[:, rows, 0].T / (norms * intensities))
        noise = (fit.levels[rows, None] * cloud.view_gains[rows] / intensities) ** 2 / norms
        return factors / np.maximum(factors.mean(axis=1, keepdims=True), 0.1) - 1, noise

    deviations, noise = (each[fit.data.seen[which]] for each in measured(which))
    variance = (1.4826 * np.median(np.abs(deviations))) ** 2 - np.median(noise)
    if variance < _LEAST_FLICKER**2:
        return replace(cloud, view_gains=np.ones_like(cloud.view_gains))
    deviations, noise = measured(np.arange(len(cloud)))
    wanted = 1 + fit.data.seen * deviations * variance / (variance + noise)
    view_gains = np.clip(cloud.view_gains + _DAMPING * (wanted - cloud.view_gains), 0.1, 5)
    return replace(cloud, view_gains=np.ascontiguousarray(view_gains, np.float32))


def without_background(fit: Fit) -> np.ndarray:
    """The scene's images, less the smooth residual that a camera's exposures share between their blobs."""
    observations = fit.data.observations
    images = observations.images.copy()
    width = 2 * round(_BACKGROUND_WIDTH * observations.psf.sigma) + 1

    def remove(camera: int) -> None:
        views = slice(camera, None, observations.cameras)
        limit = 3 * float(observations.noise[camera])
        residual = fit.data.residual[views]
        dark = (observations.images[views] - residual < _DARK) & (observations.state[views] != blobs.MASKED)
        # A bright residual may be a missing particle, but a dark one can only be the background's fault.
        sums = (np.minimum(residual, limit) * dark).sum(axis=0), dark.sum(axis=0, dtype=np.float32)
        value, weight = (ndimage.uniform_filter(ndimage.uniform_filter(each, width), width) for each in sums)
        images[views] -= value / (weight + 0.1)

    thread_map(remove, range(observations.cameras))
    return images


def _weights(fit: Fit, which: np.ndarray, view: int) -> np.ndarray:
    intensities = fit.cloud.intensities[which]
    return np.minimum(intensities, 1.5 * np.median(intensities)) ** 2 * fit.data.seen[which, view]


def _smooth_part(terms: np.ndarray, values: np.ndarray, weights: np.ndarray, varies: bool) -> np.ndarray:
    """(terms, channels) weighted least squares. It is a constant unless the values clearly vary, or did before."""
    weights = weights / max(weights.mean(), 1e-30)
    constant = np.zeros((terms.shape[1], values.shape[1]))
    constant[0] = weights @ values / len(values)
    if np.count_nonzero(weights) < _SAMPLES_FOR_VARIATION:
        return constant
    weighted = terms * weights[:, None]
    rest = values - constant[0]
    pull = weighted.T @ rest
    varying = np.linalg.solve(weighted.T @ terms + 1e-3 * len(terms) * np.eye(terms.shape[1]), pull)
    gained = (varying * pull).sum(axis=0)
    clear = (gained > _SIGNIFICANT * terms.shape[1] * (weights @ rest**2) / len(rest)) & (gained > 1e-4 * len(rest))
    return constant + varying * (clear | varies)
