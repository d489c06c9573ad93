"""Measuring the exposure time, from how much longer the particle images are along their motion than across it.

The profile P(t) is the sharp PSF's product with the image at t pixels from a particle. Its equivalent width is

    W = integral of P(t) dt / P(0) = L / erf(L / (2 sqrt(2) sigma))

for a Gaussian that is drawn out to a length L. It hardly changes if the particle lies off its streak's middle, or is
one of several that share it. Neighbours and haze add as much across the motion as along it, so only the difference
counts.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from jointpiv.cameras.rig import jacobians
from jointpiv.compute.statistics import SIGNIFICANT, thinned
from jointpiv.compute.threads import thread_map
from jointpiv.energy.fit import Fit
from jointpiv.psf.base import CalibrationSample, PointSpreadFunction
from jointpiv.psf.choice import without_elongation
from jointpiv.psf.streaks import Motion, StreakedPsf, without_streaks

_MOST_PARTICLES = 800  # they give the duty to a few hundredths, also where the images overlap
_PLACES = np.linspace(-1, 1, 13, dtype=np.float32)  # where the profile is taken, in its reach
_REACH = 0.75  # displacements; at a whole one lies any trace of the other exposure
_LEAST_REACH = 2.0  # sigmas: a short streak shows most at 1.4, and farther out the neighbours only add noise


def with_streaks(
    refined: PointSpreadFunction, fit: Fit, sample: CalibrationSample, motion: Motion
) -> PointSpreadFunction:
    """Return a `refined` PSF with the streaks that the faster half of a fit's sample shows, or with none.

    Streaks that are shorter than half of sigma are left to the PSF's shape.
    """
    observations = fit.observations
    psf = observations.psf
    duty = psf.duty if isinstance(psf, StreakedPsf) else 0.0
    displacements = motion(sample.positions)
    rows = np.argsort(np.linalg.norm(displacements, axis=1), kind="stable")[len(displacements) // 2 :]
    rows = thinned(rows, _MOST_PARTICLES)
    slopes = jacobians(observations.rig, sample.positions[rows, None])
    moves = np.tile(np.einsum("nkij,nj->kni", slopes, displacements[rows]), (observations.exposures, 1, 1))
    lengths = np.linalg.norm(moves, axis=2)
    reaches = moves * np.maximum(_REACH, _LEAST_REACH * psf.sigma / np.maximum(lengths, 1e-6))[..., None]
    counted = (sample.weights[:, rows] > 0) / sample.intensities[rows]
    sharp = without_streaks(psf)
    at_rest = sharp.parameters(sample.positions[rows, None], sample.view_gains[rows])

    def of_view(view: int) -> np.ndarray:
        particles = (sample.centres[view, rows], sample.parameters[view, rows], sample.intensities[rows])
        drawn = np.zeros_like(sample.images[view])
        psf.subtract(drawn, *particles[:2], -particles[2])
        images = (sample.images[view], drawn)
        return np.array([_profile(sharp, image, particles[0], at_rest[view], reaches[view]) for image in images])

    sums = np.stack(thread_map(of_view, range(len(moves))), axis=2) * counted  # (recorded or drawn, 2, views, m)
    heights, excesses = sums.sum(axis=2).swapaxes(0, 1)
    if heights.mean(axis=1).min() <= 0:
        return refined
    recorded, drawn = excesses / heights.mean(axis=1, keepdims=True)
    missing = float(np.mean(recorded - drawn))
    if not duty and missing <= SIGNIFICANT * np.std(recorded - drawn) / np.sqrt(len(rows)):
        return refined

    def width(trial: float) -> float:
        streaks = np.maximum(trial * lengths, 1e-3)
        return float(np.mean(streaks / special.erf(streaks / (2 * np.sqrt(2) * psf.sigma))))

    wanted = np.clip(width(duty) + missing, width(0), width(1))
    duty = optimize.brentq(lambda trial: width(trial) - wanted, 0, 1)
    if isinstance(refined, StreakedPsf):
        return replace(refined, motion=motion, duty=duty) if duty else refined.sharp
    if duty * np.median(lengths) < psf.sigma / 2:
        return refined
    # The refinement that was just made has taken the streaks for a part of the shape, so it is dropped.
    return StreakedPsf(without_elongation(psf), observations.rig, motion, duty)


def _profile(
    psf: PointSpreadFunction, image: np.ndarray, centres: np.ndarray, parameters: np.ndarray, reaches: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (m,) P(0) above the background, and the integral of P along (m, 2) `reaches` less that across them."""
    directions = np.stack([reaches, reaches[:, ::-1] * np.array([-1, 1], np.float32)])
    places = (centres + _PLACES[:, None, None, None] * directions).reshape(-1, 2)
    products = np.empty((len(places), 3), np.float32)
    psf.correlate(image, places, np.tile(parameters, (2 * len(_PLACES), 1)), np.ones(len(places), np.float32), products)
    along, across = products[:, 0].reshape(len(_PLACES), 2, -1).swapaxes(0, 1)
    step = (_PLACES[1] - _PLACES[0]) * np.linalg.norm(reaches, axis=1)
    return along[len(_PLACES) // 2] - (across[0] + across[-1]) / 2, step * (along - across).sum(axis=0)
