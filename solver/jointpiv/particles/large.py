"""Placing large particles, each as one.

The parts of a cluster can share its light in many ways, and each way puts their centre somewhere else. One wide
particle has a single best place.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.compute.neighbours import nearest
from jointpiv.energy.coupling import FlowCoupling, PositionPrior
from jointpiv.energy.data_term import DataTerm
from jointpiv.energy.descent import particle_steps
from jointpiv.energy.fit import Fit
from jointpiv.energy.state import ParticleState

_LEAST_WIDENING = 1.1  # tracers of one size give under 1.02, and would only lose by a blur
_STEPS = 16  # as in a round of the loop; more change nothing


def widening(fit: Fit, clusters: ParticleState, radius: float) -> float:
    """Return the factor by which some `clusters` of the fit's particles are wider than its PSF.

    Parts that lie d pixels from their centre, and within `radius` voxels, give sqrt(1 + mean(d^2) / sigma^2). The mean
    is by light within a cluster, but all clusters count alike, so that a few bubbles do not decide.
    """
    parts = fit.particles
    owners = nearest(parts.first_positions, clusters.first_positions, radius)
    rows = np.flatnonzero((owners >= 0) & ~parts.decoys)
    offsets = parts.first_positions[rows] - clusters.first_positions[owners[rows]]
    squares = np.square(np.einsum("nkij,nj->nki", fit.data.jacobians[rows], offsets)).sum(axis=2).mean(axis=1)
    shares = np.minimum(parts.intensities[rows] / clusters.intensities[owners[rows]], 1)
    return float(np.sqrt(1 + shares @ squares / max(len(clusters), 1) / fit.observations.psf.sigma**2))


def fitted_as_one(
    fit: Fit, clusters: ParticleState, radius: float, coupling: FlowCoupling | PositionPrior | None
) -> np.ndarray:
    """Return the (m, exposures, 3) positions at which one particle for each of the `clusters` explains the images best.

    They are all drawn at their mean width. The images are blurred by as much again, so that their own widths matter
    less. Where the particles are no wider than the PSF, they stay where they are.
    """
    observations = fit.observations
    width = observations.feasible_width(widening(fit, clusters, radius))
    if width < _LEAST_WIDENING:
        return clusters.positions
    both = observations.feasible_width(np.sqrt(2 * width**2 - 1))  # the variances add up
    data = DataTerm(replace(observations.resized(width), psf=observations.psf.widened(both)), clusters)
    solver = particle_steps(data, clusters, coupling, "log", fit.mean_squares, sparsity_share=0.0)
    for _ in range(_STEPS):
        solver.step()
    return solver.current.positions
