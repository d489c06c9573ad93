"""Telling tracers from ghosts: which of the solver's particles are reported."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv import limits
from jointpiv.energy.fit import Fit
from jointpiv.energy.observations import SKIN
from jointpiv.energy.state import ParticleState
from jointpiv.images.estimates import typical
from jointpiv.particles.clusters import Clusters

# Thresholds are shares of a typical intensity. The valley is sought from just above the ghosts, which the sparsity
# term keeps below its knee, to where a threshold would begin to cut into any usual spread of tracers.
_VALLEY_RANGE = (0.15, 0.45)
_VALLEY_STEP = 0.02  # each trial counts the particles within two steps of it
_STRAYS = 1e-4  # of the particles: a count this much above the lowest is as good, even where that is 0
_FEWEST_FOR_HISTOGRAM = 500  # with fewer, a bin holds a handful, and any dip is chance
CAUTIOUS_THRESHOLD = 1 / 3  # without a histogram: a ghost shares the light of others, and seldom gets more than this

_SIGNIFICANCE = 3.0  # noise deviations, of the brightness in one view; chance passes it in three cameras almost never
_LEAST_SHARE = 0.1  # of its intensity, that a particle must show in a view; on noiseless images this decides alone
_CLEAR_OF_RESIDUAL = 0.15  # r over the intensity; above it, a peak is under 7 r, which overlapping errors can fake


class Selection(NamedTuple):
    """The particles to report, with intensities relative to a typical one.

    rows       (m,) each one's brightest part in the fit
    support    (m,) the cameras that show it
    threshold  the relative intensity that they had to pass
    """

    particles: ParticleState
    rows: np.ndarray
    support: np.ndarray
    threshold: float


def select(fit: Fit, clusters: Clusters, threshold: float | None) -> Selection:
    """The clusters in the volume that enough cameras show, and that pass `threshold` or else `ghost_threshold`."""
    particles = clusters.particles
    support = camera_support(fit)[clusters.brightest]
    wanted = fit.observations.volume.grown(SKIN).contains(particles.first_positions)
    wanted &= support >= limits.FEWEST_CAMERAS
    relative = particles.intensities / np.float32(typical(particles.intensities[wanted]) or 1)
    threshold = threshold or ghost_threshold(relative[wanted & (relative > 0)])
    wanted &= relative > threshold
    chosen = ParticleState(particles.positions, relative, particles.view_gains)[wanted]
    return Selection(chosen, clusters.brightest[wanted], support[wanted], threshold)


def camera_support(fit: Fit) -> np.ndarray:
    """(n,) int32: the number of cameras in which each particle stands out of the noise at every exposure."""
    particles = fit.particles
    observations = fit.observations
    norms = observations.psf.norms(fit.data.parameters)[..., 0].T
    brightness = particles.intensities[:, None] + fit.data.correlations[:, :, 0].T / norms  # by each view alone
    shown = (brightness > _SIGNIFICANCE * observations.noise / np.sqrt(norms)) & fit.data.seen
    shown &= brightness * particles.view_gains > _LEAST_SHARE * particles.intensities[:, None]
    by_camera = shown.reshape(len(particles), observations.exposures, observations.cameras).all(axis=1)
    return by_camera.sum(axis=1, dtype=np.int32)


def ghost_threshold(relative: np.ndarray, if_few: float = CAUTIOUS_THRESHOLD) -> float:
    """The middle of the valley between ghosts and tracers, in a histogram of (n,) relative intensities."""
    if len(relative) < _FEWEST_FOR_HISTOGRAM:
        return if_few
    trials = np.arange(*_VALLEY_RANGE, _VALLEY_STEP)
    ranked = np.sort(relative)
    counts = np.searchsorted(ranked, trials + 2 * _VALLEY_STEP) - np.searchsorted(ranked, trials - 2 * _VALLEY_STEP)
    as_low = counts.min() + 2 * np.sqrt(counts.min()) + _STRAYS * len(ranked)  # within two Poisson deviations
    return float(np.median(trials[counts <= as_low]))


def has_low_snr(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """(m,) bool: which of these particles do not stand clear of the residual around them, and so may be ghosts."""
    return fit.residual_rms[rows] > _CLEAR_OF_RESIDUAL * fit.particles.intensities[rows]
