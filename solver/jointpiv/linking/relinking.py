"""Mending wrong links: a particle that was given another one's image in the second exposure.

Both of its images are real, so it explains them well and never fades. And while it holds them, neither of the two
true particles is proposed.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.compute.threads import thread_map
from jointpiv.energy.data_term import DataTerm
from jointpiv.energy.fit import Fit
from jointpiv.energy.state import ParticleState
from jointpiv.flow.field import Flow
from jointpiv.images.estimates import FAINTEST_TRACER
from jointpiv.particles.pruning import RESOLVED
from jointpiv.particles.shade import DARK, is_shaded


def relinked(particles: ParticleState, fit: Fit, flow: Flow) -> ParticleState:
    """The fit's `particles`, where those far from the flow follow it if it leads to light that nobody else explains."""
    observations = fit.observations
    positions = particles.positions.copy()
    positions[:, 1] = positions[:, 0] + flow(particles.first_positions)
    # A particle that is nearer to where the flow leads slides there by itself.
    far = np.linalg.norm(positions[:, 1] - particles.positions[:, 1], axis=1) > RESOLVED
    rows = np.flatnonzero(far & (particles.intensities > 0))
    if not len(rows):
        return particles
    trials = replace(particles[rows], positions=positions[rows])
    data = DataTerm(replace(observations, weights=None), trials, fit.residual)  # it only projects them
    products = np.zeros((len(observations.images), len(rows), 3), np.float32)

    def correlate(view: int) -> None:
        free = fit.residual[view].copy()
        observations.psf.subtract(
            free, fit.data.centres[view, rows], fit.data.parameters[view, rows], -trials.intensities
        )
        observations.psf.correlate(free, data.centres[view], data.parameters[view], trials.intensities, products[view])

    thread_map(correlate, range(observations.cameras, len(products)))
    shown = products[..., 0] / observations.psf.norms(data.parameters)[..., 0]
    second = np.s_[:, observations.cameras :]
    shares = (shown / trials.intensities).T[second]
    dark = (shares <= DARK) & data.seen[second]
    shaded = (
        is_shaded(shares, data.seen[second]) & (trials.intensities > FAINTEST_TRACER) & trials.view_gains.all(axis=1)
    )
    shaded &= bool(len(observations.shadows.views))
    far[rows[dark.any(axis=1) & ~shaded]] = False
    gains = particles.view_gains.copy()
    gains[rows[shaded], observations.cameras :] *= ~dark[shaded]
    return replace(particles, positions=np.where(far[:, None, None], positions, particles.positions), view_gains=gains)
