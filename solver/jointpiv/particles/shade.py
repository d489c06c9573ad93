"""Particles that enter or leave the shadow of a body which nobody has declared.

All cameras show such a particle at one exposure, and only some at the other. The flow tells where to look.
A tracer that flickers looks the same, so they are sought only once there are shadows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from jointpiv import limits
from jointpiv.cameras.rig import Rig, project
from jointpiv.energy.observations import Observations
from jointpiv.energy.state import ParticleState
from jointpiv.flow.field import Flow
from jointpiv.images.estimates import FAINTEST_TRACER
from jointpiv.images.flags import MASKED

# Shares of the particle's brightness at its clear exposure. Between them, a view decides nothing.
_LIT = 0.5
DARK = 0.3


def is_shaded(shares: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(n,) bool, from the (n, cameras) shares of their light that particles show where they are `seen`."""
    return (((shares > _LIT) & seen).sum(axis=1) >= limits.FEWEST_CAMERAS) & ((shares <= DARK) & seen).any(axis=1)


def shaded_particles(
    observations: Observations, rig: Rig, residual: np.ndarray, lone: np.ndarray, exposure: int, flow: Flow
) -> ParticleState:
    """Return those of one exposure's (n, 4) points and scores that are shaded at the other, with dark views hidden."""
    points, scores = np.split(lone[lone[:, 3] > FAINTEST_TRACER], [3], axis=1)
    first = points - flow(points - flow(points)) if exposure else points
    positions = np.stack([first, points if exposure else points + flow(points)], axis=1)
    particles = ParticleState.of(positions, scores[:, 0], observations.cameras)
    views = (1 - exposure) * observations.cameras + np.arange(observations.cameras)
    pixels = project(rig, particles.positions, None, observations.shake)

    def sampled(images: np.ndarray, order: int) -> np.ndarray:
        return np.stack([ndimage.map_coordinates(images[v], pixels[v].T[::-1], order=order) for v in views], axis=1)

    shares = sampled(residual, 1) / scores
    seen = sampled(observations.flags, 0) != MASKED
    gains = particles.view_gains
    gains[:, views] = (shares > DARK) | ~seen
    return replace(particles, view_gains=gains)[is_shaded(shares, seen) & observations.domain.contains(first)]
