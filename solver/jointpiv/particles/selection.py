"""Telling tracers from ghosts: which of the solver's particles are accepted, and which are reported."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jointpiv import limits
from jointpiv.compute.statistics import SIGNIFICANT
from jointpiv.energy.fit import Fit
from jointpiv.energy.observations import SKIN
from jointpiv.energy.state import ParticleState
from jointpiv.images.estimates import typical
from jointpiv.particles.clusters import Clusters
from jointpiv.particles.decoys import crowding, ghost_share, ghost_shares_by_traits
from jointpiv.particles.uncertainty import mean_square_errors

CLEARLY_SIGNIFICANT = 2 * SIGNIFICANT  # a particle's brightness varies by about that factor over time
_PER_DEVIATION = 10.0  # on the weakest camera's share of the significance, which varies by about a tenth
_PER_UNEVENNESS = 3.0  # on `_unevenness`, which varies by about a third

# Voxels. One in 20 of such particles is over a voxel off, and so lies beside its own image. Where the rig or the images
# leave most particles less sure than that, those within twice the median variance are reported.
_LARGEST_ERROR = 0.55
_USUAL_VARIANCES = 2.0

_SHOWN = 2.0  # noise deviations in one camera; chance passes it in three cameras at one place in 100,000
_LEAST_SHARE = 0.1  # of its intensity, that a particle must show in a camera; on noiseless images this decides alone


class Selection(NamedTuple):
    """The particles to report, with intensities relative to a typical one.

    rows         (m,) each one's brightest part in the fit
    support      (m,) the cameras that show it
    variances    (m,) the mean square error of its first position in voxels^2, without the calibration's
    threshold    the relative intensity that they had to pass, or else that of the faintest
    ghost_share  of chance matches among them, by the decoys that pass the same tests
    typical      the fit's intensity that counts as 1
    """

    particles: ParticleState
    rows: np.ndarray
    support: np.ndarray
    variances: np.ndarray
    threshold: float
    ghost_share: float
    typical: float


def ghost_probabilities(fit: Fit, clusters: Clusters, stride: int | None, residuals: np.ndarray | None) -> np.ndarray:
    """Return the (m,) probability that each cluster is a ghost. It is 1 for those that are not significant.

    The decoys came from one in `stride` peaks. They are judged alike, so those that pass show how many ghosts do.
    `residuals` (m,) is the square of each cluster's distance from the flow, over their median.
    """
    passes = fit.are_significant[clusters.brightest]
    probabilities = np.where(passes, 0.0, 1.0)
    candidates = clusters.of_rows(passes)
    decoys = candidates.particles.decoys
    if stride is None or not decoys.any():
        return probabilities
    rows = candidates.brightest
    by_camera = fit.camera_significances[rows]
    seen = by_camera != 0
    weakest = np.where(seen, by_camera, np.inf).min(axis=1) / fit.significances[rows]
    traits = np.c_[
        np.log(fit.significances[rows] / CLEARLY_SIGNIFICANT),
        crowding(candidates.particles.first_positions, fit.significances[rows], decoys),
        _PER_DEVIATION * (np.clip(weakest, 0, 1) - seen.shape[1] ** -0.5),
        seen.sum(axis=1) - seen.shape[1],
        _PER_UNEVENNESS * _unevenness(fit, rows),
        np.zeros(len(rows)) if residuals is None else np.log1p(residuals[passes]),
    ]
    probabilities[passes] = ghost_shares_by_traits(traits, decoys, stride)
    return probabilities


def _unevenness(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """(m,) the log of each particle's brightest view over its median one, less what is usual.

    A ghost may owe all its significance to a speck of dirt in one view.
    """
    brightness = np.where(
        fit.data.seen, fit.view_intensities * fit.particles.view_gains, fit.particles.intensities[:, None]
    )[rows]
    brightest = np.maximum(brightness.max(axis=1), 1e-9)
    logs = -np.log(np.maximum(np.median(brightness, axis=1) / brightest, _LEAST_SHARE))
    return logs - np.median(logs)


def select(fit: Fit, clusters: Clusters, stride: int, scatter: float | None, threshold: float | None) -> Selection:
    """Choose the accepted `clusters` in the volume's fluid that enough cameras show, and whose place is sure.

    `scatter` is that about the flow, in voxels. A `threshold` on the relative intensity may leave out more.
    """
    particles = clusters.particles
    support = camera_support(fit)[clusters.brightest]
    passes = support >= cameras_needed(fit)[clusters.brightest]
    passes &= fit.observations.volume.grown(SKIN).contains(particles.first_positions)
    passes &= fit.are_inside[clusters.brightest]
    if fit.observations.geometry is not None:
        passes &= ~fit.observations.geometry.in_solid(particles.first_positions)
    variances = mean_square_errors(fit, clusters, scatter)[:, 0]
    passes &= variances <= max(
        _LARGEST_ERROR**2, _USUAL_VARIANCES * np.median(variances[passes]) if passes.any() else 0
    )
    unit = typical(particles.intensities[passes & ~particles.decoys]) or 1.0
    relative = particles.intensities / np.float32(unit)
    passes &= relative > (threshold or 0)
    wanted = passes & ~particles.decoys
    return Selection(
        replace(particles, intensities=relative)[wanted],
        clusters.brightest[wanted],
        support[wanted],
        variances[wanted],
        threshold or float(relative[wanted].min(initial=1)),
        ghost_share(int(wanted.sum()), int((passes & particles.decoys).sum()), stride),
        unit,
    )


def cameras_needed(fit: Fit) -> np.ndarray:
    """(n,) the support that each particle must have: three cameras, or two if the rig or a body leaves it no third."""
    hidden = fit.data.hidden.reshape(len(fit.particles), fit.observations.exposures, fit.observations.cameras)
    return np.clip((~hidden.any(axis=1)).sum(axis=1), limits.FEWEST_CAMERAS, limits.SURE_CAMERAS)


def camera_support(fit: Fit) -> np.ndarray:
    """(n,) int32: the number of cameras in which each particle stands out of the noise at every exposure."""
    particles = fit.particles
    observations = fit.observations
    by_camera = (len(particles), observations.exposures, observations.cameras)
    norms = observations.psf.norms(fit.data.parameters)[..., 0].T
    brightness = fit.view_intensities
    shown = (brightness * particles.view_gains > _LEAST_SHARE * particles.intensities[:, None]) & fit.data.seen
    significances = (brightness * np.sqrt(norms) / observations.noise.clip(1e-9)).reshape(by_camera).sum(axis=1)
    significant = significances > _SHOWN * np.sqrt(observations.exposures)
    return (shown.reshape(by_camera).all(axis=1) & significant).sum(axis=1, dtype=np.int32)
