"""A particle's brightness differs between cameras and pulses, as it scatters unevenly and moves through the light."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.compute.statistics import DAMPING, MAD_TO_SIGMA
from jointpiv.energy.fit import Fit
from jointpiv.energy.state import ParticleState

_LEAST_SPREAD = 0.02  # a smaller one moves no position, and free gains would only help ghosts to fit
_GAIN_RANGE = (0.1, 5.0)  # a view that shows less does not count as showing the particle; one with more shows another
_FAINTEST = 1e-3  # keeps a faded particle's gains finite


def with_view_gains(fit: Fit, sample: np.ndarray) -> ParticleState:
    """The fit's particles with better `view_gains`, or with gains of 1 if the (m,) rows in `sample` show no spread.

    A measured deviation from 1 is shrunk by v / (v + its noise variance), where v is the sample's true variance.
    """
    particles = fit.particles
    deviations, noise = _measured(fit, sample)
    seen = fit.data.seen[sample]
    variance = (MAD_TO_SIGMA * np.median(np.abs(deviations[seen]))) ** 2 - np.median(noise[seen])
    if variance < _LEAST_SPREAD**2:
        return replace(particles, view_gains=np.sign(particles.view_gains))
    deviations, noise = _measured(fit, np.arange(len(particles)))
    wanted = 1 + fit.data.seen * deviations * variance / (variance + noise)
    gains = np.clip(particles.view_gains + DAMPING * (wanted - particles.view_gains), *_GAIN_RANGE)
    return replace(particles, view_gains=np.ascontiguousarray(gains * (particles.view_gains > 0), np.float32))


def _measured(fit: Fit, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(m, views) each least-squares gain's deviation from its particle's mean, and (m, views) its noise variance."""
    norms = fit.image_norms(rows)[..., 0].T
    intensities = np.maximum(fit.particles.intensities[rows, None], _FAINTEST)
    gains = np.where(fit.data.hidden[rows], 1, fit.particles.view_gains[rows])
    measured = gains * (1 + fit.data.correlations[:, rows, 0].T / (norms * intensities))
    noise = (fit.residual_rms[rows, None] * gains / intensities) ** 2 / norms
    return measured / np.maximum(measured.mean(axis=1, keepdims=True), _GAIN_RANGE[0]) - 1, noise
