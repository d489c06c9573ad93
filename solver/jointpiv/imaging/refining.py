"""Refining how the images were formed, from a fit's residual: the PSF, the cameras and the shadows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.cameras.rig import depth_axis
from jointpiv.compute.statistics import thinned
from jointpiv.energy.fit import Fit
from jointpiv.energy.observations import SKIN, Observations
from jointpiv.imaging.domain import tracers_box
from jointpiv.particles.selection import CLEARLY_SIGNIFICANT
from jointpiv.psf.base import CalibrationSample
from jointpiv.psf.choice import refined_psf
from jointpiv.walls.carving import carved_shadows
from jointpiv.walls.shadows import NO_SHADOWS, Shadows

_FEWEST_SAMPLES = 10  # particles; the mean of fewer would be mostly their own sizes and neighbours
_MOST_SAMPLES = 12_000  # over 1,000 for each term of a quadratic; more cost time and change nothing
_FEWEST_SHADED = 0.02  # of the tracers, hidden from several cameras; a body that carving can find shades many more
_HEAVIEST = 1.5  # of the sample's median intensity; a brighter particle is often two, or a large one


def sample_rows(fit: Fit, tracers: np.ndarray) -> np.ndarray:
    """Return an even sample of the (m,) rows of `tracers` that are clear in every view, or none if they are too few.

    A particle that has barely passed owes that partly to the noise under it, which it would teach the PSF.
    """
    rows = tracers[fit.particles.view_gains[tracers].all(axis=1) & (fit.significances[tracers] > CLEARLY_SIGNIFICANT)]
    return thinned(rows, _MOST_SAMPLES) if len(rows) >= _FEWEST_SAMPLES else rows[:0]


def with_refined_psf(
    observations: Observations, sample: CalibrationSample, learns_shape: bool, is_gaussian: bool
) -> Observations:
    """Return the observations with a PSF whose gains, and perhaps whose shape, explain the sample better.

    If the PSF `is_gaussian` for certain, no free shape is tried.
    """
    psf = observations.psf
    if is_gaussian or not learns_shape:
        return replace(observations, psf=psf.refined(sample, keep_widths=not learns_shape))
    return replace(observations, psf=refined_psf(psf, sample, observations.cameras, depth_axis(observations.rig)))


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
    """Gather some particles with their images. A measurement's variance goes as 1 / c^2, so its weight is c^2."""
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
