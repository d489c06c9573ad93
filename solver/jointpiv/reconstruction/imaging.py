"""Refining how the images were formed, from a fit's residual: the PSF, the cameras and the background."""

from __future__ import annotations

import numpy as np

from jointpiv.compute.threads import thread_map
from jointpiv.energy.fit import Fit
from jointpiv.images.background import residual_background
from jointpiv.psf.base import CalibrationSample

FEWEST_SAMPLES = 10  # particles; the mean of fewer would be mostly their own sizes and neighbours
_MOST_SAMPLES = 12_000  # over 1,000 for each term of a quadratic; more cost time and change nothing
_BRIGHT = 0.4  # of a typical intensity: twice what ghosts reach
_HEAVIEST = 1.5  # of the sample's median intensity; a brighter particle is often two, or a large one


def sample_rows(fit: Fit, typical: float) -> np.ndarray:
    """(m,) rows: an even sample of the particles that come near the `typical` intensity."""
    bright = np.flatnonzero(fit.particles.intensities > _BRIGHT * typical)
    return bright[:: 1 + len(bright) // _MOST_SAMPLES]


def calibration_sample(fit: Fit, rows: np.ndarray) -> CalibrationSample:
    """Those particles with their images. A measurement's variance goes as 1 / c^2, so its weight is c^2."""
    intensities = fit.particles.intensities[rows]
    weights = np.minimum(intensities, _HEAVIEST * np.median(intensities)) ** 2 * fit.data.seen[rows].T
    return CalibrationSample(
        positions=fit.particles.first_positions[rows],
        intensities=intensities,
        view_gains=fit.particles.view_gains[rows],
        centres=fit.data.centres.take(rows, 1),
        parameters=fit.data.parameters.take(rows, 1),
        weights=np.ascontiguousarray(weights),
        images=fit.observations.images,
        residual=fit.data.residual,
    )


def without_background(fit: Fit, share: float) -> np.ndarray:
    """The fit's (views, rows, columns) images, less a `share` of the background that each camera's residual shows."""
    observations = fit.observations
    images = observations.images.copy()

    def remove(camera: int) -> None:
        views = slice(camera, None, observations.cameras)
        arrays = (observations.images[views], fit.data.residual[views], observations.flags[views])
        background = residual_background(*arrays, observations.psf.sigma, float(observations.noise[camera]))
        images[views] -= np.float32(share) * background

    thread_map(remove, range(observations.cameras))
    return images
