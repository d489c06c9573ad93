"""Refining how the images were formed, from a fit's residual: the PSF, the cameras and the shadows."""

from __future__ import annotations

import numpy as np

from jointpiv.energy.fit import Fit
from jointpiv.energy.observations import SKIN
from jointpiv.imaging.domain import tracers_box
from jointpiv.psf.base import CalibrationSample
from jointpiv.walls.carving import carved_shadows
from jointpiv.walls.shadows import NO_SHADOWS, Shadows

FEWEST_SAMPLES = 10  # particles; the mean of fewer would be mostly their own sizes and neighbours
_MOST_SAMPLES = 12_000  # over 1,000 for each term of a quadratic; more cost time and change nothing
_FEWEST_SHADED = 0.02  # of the tracers, hidden from several cameras; a body that carving can find shades many more
_BRIGHT = 0.4  # of a typical intensity: twice what ghosts reach
_SIGNIFICANT = 10.0  # twice what a particle needs at least; defocused ones are faint, and must teach their form too
_HEAVIEST = 1.5  # of the sample's median intensity; a brighter particle is often two, or a large one


def sample_rows(fit: Fit, tracers: np.ndarray, typical: float) -> np.ndarray:
    """(m,) rows: an even sample of the `tracers` that come near the `typical` intensity, or far above the noise."""
    tracers = tracers[fit.particles.view_gains[tracers].all(axis=1)]
    bright = tracers[
        (fit.particles.intensities[tracers] > _BRIGHT * typical) | (fit.significances[tracers] > _SIGNIFICANT)
    ]
    return bright[:: 1 + len(bright) // _MOST_SAMPLES]


def undeclared_shadows(fit: Fit, tracers: np.ndarray) -> Shadows:
    """What the fit's (m,) rows of `tracers` show of bodies that block some cameras' view.

    Thin seeding casts shadows too. So if the fit had some, and they have brought no more tracers, there are none.
    """
    observations = fit.observations
    points = fit.particles.first_positions[tracers]
    hidden = fit.data.hidden[tracers, : observations.cameras]
    if len(observations.shadows.views) and (hidden.sum(axis=1) > 1).mean() < _FEWEST_SHADED:
        return NO_SHADOWS
    box = tracers_box(observations.domain, points, SKIN)
    return carved_shadows(points, hidden, observations.rig.matrices, observations.images.shape[1:], box)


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
        residual=fit.residual,
        haze=fit.observations.haze,
    )
