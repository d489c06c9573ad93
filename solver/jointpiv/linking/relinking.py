"""Mending wrong links: a particle that was given another one's image in the second exposure.

Both of its images are real, so it explains them well and never fades. And while it holds them, neither of the two
true particles is proposed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.energy.data_term import DataTerm
from jointpiv.energy.fit import Fit
from jointpiv.energy.state import ParticleState
from jointpiv.flow.field import Flow
from jointpiv.images.estimates import FAINTEST_TRACER
from jointpiv.particles.shade import is_shaded

_ANOTHER_IMAGE = 2.0  # voxels from where the flow leads; a particle that is nearer slides there by itself
_ALIKE = 0.3  # of its intensity, that every camera must show there: brightness differs, and the flow is a little off
_NO_LIGHT = 1e-6  # an intensity that draws nothing, and is still correlated


def relinked(particles: ParticleState, fit: Fit, flow: Flow) -> ParticleState:
    """The fit's `particles`, where those far from the flow follow it if it leads to light that nobody else explains."""
    observations = fit.observations
    positions = particles.positions.copy()
    positions[:, 1] = positions[:, 0] + flow(particles.first_positions)
    far = np.linalg.norm(positions[:, 1] - particles.positions[:, 1], axis=1) > _ANOTHER_IMAGE
    rows = np.flatnonzero(far & (particles.intensities > 0))
    if not len(rows):
        return particles
    free = fit.residual.copy()
    for view, image in enumerate(free):
        drawn = (fit.data.centres[view, rows], fit.data.parameters[view, rows], -particles.intensities[rows])
        observations.psf.subtract(image, *drawn)
    trials = replace(particles[rows], positions=positions[rows])
    data = DataTerm(replace(observations, images=free, weights=None), trials, free)
    data(trials.positions, np.full(len(rows), _NO_LIGHT, np.float32))
    shown = data.correlations[..., 0] / observations.psf.norms(data.parameters)[..., 0]
    second = np.s_[:, observations.cameras :]
    shares = (shown / trials.intensities).T[second]
    dark = (shares <= _ALIKE) & data.seen[second]
    shaded = (
        is_shaded(shares, data.seen[second]) & (trials.intensities > FAINTEST_TRACER) & trials.view_gains.all(axis=1)
    )
    shaded &= bool(len(observations.shadows.views))
    far[rows[dark.any(axis=1) & ~shaded]] = False
    gains = particles.view_gains.copy()
    gains[rows[shaded], observations.cameras :] *= ~dark[shaded]
    return replace(particles, positions=np.where(far[:, None, None], positions, particles.positions), view_gains=gains)
