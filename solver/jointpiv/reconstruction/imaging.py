"""Refining how the images were formed, from a fit's residual: the PSF, the cameras and the background."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from jointpiv.compute.threads import thread_map
from jointpiv.energy.fit import Fit
from jointpiv.energy.observations import SKIN, Observations
from jointpiv.images.background import haze_of
from jointpiv.images.flags import MASKED, VALID
from jointpiv.images.noise import NoiseModel, local_light
from jointpiv.psf.base import CalibrationSample
from jointpiv.reconstruction.domain import tracers_box
from jointpiv.walls.carving import carved_shadows
from jointpiv.walls.shadows import NO_SHADOWS, Shadows

_log = logging.getLogger(__name__)

FEWEST_SAMPLES = 10  # particles; the mean of fewer would be mostly their own sizes and neighbours
_MOST_SAMPLES = 12_000  # over 1,000 for each term of a quadratic; more cost time and change nothing
_FEWEST_SHADED = 0.02  # of the tracers, hidden from several cameras; a body that carving can find shades many more
_BRIGHT = 0.4  # of a typical intensity: twice what ghosts reach
_SIGNIFICANT = 10.0  # twice what a particle needs at least; defocused ones are faint, and must teach their form too
_HEAVIEST = 1.5  # of the sample's median intensity; a brighter particle is often two, or a large one
_MISSING_PARTICLE = 3.0  # deviations; a larger residual may be a particle, so it is capped in the haze
_DIRT_MARGIN = 4.0  # on its square: averaging has about halved a speck's peak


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


def with_haze_and_noise(observations: Observations, fit: Fit, mostly_found: bool) -> Observations:
    """The observations with the haze and the pixels' weights that a fit's residual shows.

    Once the particles are `mostly_found`, what both exposures leave at the same pixels is dirt on a window, or a
    reflection. It counts as noise there, so it neither draws particles nor makes them.
    """
    images = observations.images.copy()
    haze = np.zeros_like(images) if observations.haze is None else observations.haze.copy()
    variances = np.empty_like(images)
    noise = observations.noise.copy()
    counted = observations.flags != MASKED
    left = fit.residual

    def refine(camera: int) -> float:
        views = slice(camera, None, observations.cameras)
        light = local_light(fit.observations.images[views] - left[views])
        model = NoiseModel.fitted(light, left[views], observations.flags[views] == VALID)
        expected = model.variances(light)
        variances[views] = expected
        if mostly_found and observations.exposures == 2:
            first, second = local_light(left[views])
            dirt = np.maximum(np.minimum(first, second) - np.abs(first - second), 0)
            variances[views] += np.maximum(_DIRT_MARGIN * dirt**2 - expected, 0)
        for view in range(len(images))[views]:
            limit = _MISSING_PARTICLE * np.sqrt(variances[view])
            unexplained = haze[view] + np.clip(left[view], -limit, limit)
            smooth = haze_of(unexplained, counted[view] / variances[view], observations.psf.sigma) * counted[view]
            images[view] += haze[view] - smooth
            haze[view] = smooth
        noise[views] = np.minimum(noise[views], model.floor)
        _log.debug("camera %d: %s", camera + 1, model)
        return float(np.minimum(expected, model.variances(np.ones(1, np.float32)))[counted[views]].mean())

    usual = np.mean(thread_map(refine, range(observations.cameras)))
    return replace(observations, images=images, haze=haze, noise=noise, weights=np.float32(usual) / variances)
