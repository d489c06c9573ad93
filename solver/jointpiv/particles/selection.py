"""Which of the solver's particles are reported, and how sure each is."""

from __future__ import annotations

import numpy as np

from jointpiv import limits
from jointpiv.energy.descent import Fit
from jointpiv.images import estimates as statistics
from jointpiv.outputs import Particles
from jointpiv.particles.clusters import Clusters
from jointpiv.units import Units

_LOWEST_THRESHOLD = 0.15
_HIGHEST_THRESHOLD = 0.45  # of a typical particle
CAUTIOUS_THRESHOLD = 1 / 3
_FEWEST_FOR_HISTOGRAM = 500
_SIGNIFICANCE = 3.0  # noise standard deviations, of one blob's brightness
_LEAST_SHARE = 0.1  # of its particle's intensity, that a blob must show
_CLEAR_OF_RESIDUAL = 0.15
SKIN = 0.5  # voxels


def support(fit: Fit) -> np.ndarray:
    """(n,) the number of cameras in which a particle stands out at every exposure."""
    cloud = fit.cloud
    observations = fit.data.observations
    norms = fit.blob_norms(np.arange(len(cloud))).T
    brightness = cloud.intensities[:, None] + fit.data.moments[:, :, 0].T / norms
    shown = (brightness > _SIGNIFICANCE * observations.noise / np.sqrt(norms)) & fit.data.seen
    shown &= brightness * cloud.view_gains > _LEAST_SHARE * cloud.intensities[:, None]
    return shown.reshape(len(cloud), observations.exposures, observations.cameras).all(axis=1).sum(axis=1)


def ghost_threshold(relative: np.ndarray, if_few: float = CAUTIOUS_THRESHOLD) -> float:
    """The valley between faint ghosts and true particles, in a histogram of intensities relative to a typical one."""
    if len(relative) < _FEWEST_FOR_HISTOGRAM:
        return if_few
    trials = np.arange(_LOWEST_THRESHOLD, _HIGHEST_THRESHOLD, 0.02)
    ranked = np.sort(relative)
    counts = np.searchsorted(ranked, trials + 0.04) - np.searchsorted(ranked, trials - 0.04)
    valley = trials[counts <= counts.min() + 2 * np.sqrt(counts.min()) + 1e-4 * len(ranked)]
    return float(np.median(valley))


def select(fit: Fit, clusters: Clusters, units: Units, threshold: float | None) -> tuple[Particles, np.ndarray, float]:
    """The particles to report, the index in the fit of each one's brightest part, and the threshold that was used."""
    observations = fit.data.observations
    cameras = support(fit)[clusters.brightest]
    wanted = observations.volume.grown(SKIN).contains(clusters.cloud.first_positions) & (
        cameras >= limits.FEWEST_CAMERAS
    )
    relative = clusters.cloud.intensities / np.float32(statistics.typical(clusters.cloud.intensities[wanted]) or 1)
    threshold = threshold or ghost_threshold(relative[wanted & (relative > 0)])
    wanted &= relative > threshold
    cloud = clusters.cloud[wanted]
    which = clusters.brightest[wanted]
    velocities = cloud.displacements.astype(float) * units.speed if observations.exposures == 2 else None
    uncertainties = np.sqrt(3 * fit.position_variances(which)) * np.float32(units.voxel)
    return (
        Particles(
            units.to_world(cloud.first_positions),
            velocities,
            relative[wanted],
            uncertainties,
            cameras[wanted].astype(np.int32),
        ),
        which,
        threshold,
    )


def low_snr(fit: Fit, which: np.ndarray) -> np.ndarray:
    """Which of these particles do not stand clear of the residual around them, as ghosts do not."""
    return fit.levels[which] > _CLEAR_OF_RESIDUAL * fit.cloud.intensities[which]
