"""Removing particles that have faded, and merging two that stand for one."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jointpiv.compute.neighbours import nearest
from jointpiv.energy.observations import Observations
from jointpiv.energy.sparsity import LEAST_RMS
from jointpiv.energy.state import ParticleState

_OUTSIDE = 1.0  # voxels; steps keep a particle in the domain, so one beyond this was left out when that shrank
SAME_PROPOSAL = 1.3  # voxels: both exposures' proposals of one particle differ by a marching step and the flow's error
_GROWN = 1.5  # of a score; another camera's line of sight through the same point finds less of a difference
RESOLVED = 2.0  # voxels; farther apart, two particle images have a dip between them


class MergeTolerance(NamedTuple):
    """Two particles merge if that changes their image by less than `max(per_rms * r, least)` of a typical peak."""

    per_rms: float
    least: float


def pruned(
    particles: ParticleState, residual_rms: np.ndarray, observations: Observations, tolerance: MergeTolerance
) -> ParticleState:
    """The particles without those that have faded or lie outside the domain or the fluid, and with close ones merged.

    `residual_rms` (n,) is r around each.
    """
    inside = observations.domain.grown(_OUTSIDE).contains(particles.first_positions)
    alive = inside & (particles.intensities > LEAST_RMS)
    if observations.geometry is not None:
        alive[alive] = ~observations.geometry.in_solid(particles.first_positions[alive], _OUTSIDE)
    largest_change = np.maximum(tolerance.per_rms * residual_rms[alive], tolerance.least)
    particles = particles[alive]
    psf = observations.psf
    return merged(
        particles, RESOLVED, largest_change * psf.sigma**2, psf.streaks(particles.first_positions) / psf.sigma
    )


def distinct(proposals: ParticleState) -> ParticleState:
    """The proposals in memory order, with those merged that were made twice, once from each exposure."""
    return merged(proposals.in_memory_order(), SAME_PROPOSAL)


def untried(proposals: ParticleState, tried: ParticleState) -> tuple[ParticleState, ParticleState]:
    """Return the proposals that are worth a trial, and all that will then have been `tried`.

    One that was tried at the same place is worth another only if the residual there has clearly grown.
    """
    rows = nearest(proposals.first_positions, tried.first_positions, RESOLVED)
    new = proposals[proposals.intensities > _GROWN * np.r_[tried.intensities, 0][rows]]
    return new, new + tried[nearest(tried.first_positions, new.first_positions, RESOLVED) < 0]


def merged(
    particles: ParticleState, radius: float, tolerances: np.ndarray | None = None, streaks: np.ndarray | None = None
) -> ParticleState:
    """Replace mutual nearest neighbours within `radius` voxels by one particle at their centre of intensity.

    At a distance d, their image differs from the merged one by about c1 c2 / (c1 + c2) d^2 / sigma^2. Given (n,)
    `tolerances` for c1 c2 / (c1 + c2) d^2, pairs above theirs stay apart: the images show that they are two.

    Along (n, 3) `streaks` s, which are in sigmas, an image is wider by sqrt(1 + s^2 / 6), and d counts that much less.
    """
    points = particles.first_positions
    streaks = np.zeros_like(points) if streaks is None else streaks
    stretches = 1 + np.einsum("ni,ni->n", streaks, streaks) / 6
    partner = nearest(points, points, radius * float(np.sqrt(stretches.max(initial=1))), others=True)
    a = np.flatnonzero(partner > np.arange(len(particles)))
    a = a[(partner[partner[a]] == a) & (particles.decoys[a] == particles.decoys[partner[a]])]
    b = partner[a]
    positions = particles.positions.copy()
    intensities = particles.intensities.copy()
    apart = points[a] - points[b]
    squares = (apart**2).sum(axis=1) - (apart * streaks[a]).sum(axis=1) ** 2 / (6 * stretches[a])
    close = squares <= radius**2
    if tolerances is not None:
        close &= intensities[a] * intensities[b] / (intensities[a] + intensities[b]) * squares < tolerances[a]
    a = a[close]
    b = partner[a]
    share = intensities[b] / (intensities[a] + intensities[b])
    diverging = np.linalg.norm(positions[b, -1] - positions[a, -1], axis=1) > 2 * radius * np.sqrt(stretches[a])
    share[diverging] = np.round(share[diverging])  # one of the two was linked wrongly: keep the brighter
    positions[a] += share[:, None, None] * (positions[b] - positions[a])
    intensities[a] += intensities[b]
    intensities[b] = 0
    return replace(particles, positions=positions, intensities=intensities)[intensities > 0]
