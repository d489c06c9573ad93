"""Unresolved pairs: two particles that are drawn as one.

A faint proposal beside such a particle would take hundreds of steps to grow into the second, so it is split instead.
Moving its halves by +d and -d lowers the data term by about c d^T M d / 2, where M is the second derivative by position
of the residual's product with the particle's images. A large particle raises M in all directions, and a pair in one.
"""

from __future__ import annotations

import numpy as np

from jointpiv.compute.threads import thread_map
from jointpiv.energy.fit import Fit
from jointpiv.energy.state import ParticleState
from jointpiv.particles.pruning import MergeTolerance

_STEP = 0.3  # pixels, of the difference quotient: small beside a particle image, and large beside round-off
_SIGNIFICANCE = 5.0  # deviations of M under a residual of noise, which about one particle in 100,000 passes by chance

_HYSTERESIS = 2.0  # of the merging's tolerance, so that a pair is not split and merged in turn
_WITHOUT_ONE = 0.6  # of that significance, without the camera that shows most; a neighbour overlaps in one camera only
_FARTHEST = 0.8  # sigmas that each half moves; a wider pair has two peaks, and proposals find it


def find_unresolved_pairs(fit: Fit, floor: float, merging: MergeTolerance) -> tuple[np.ndarray, np.ndarray]:
    """Among the particles brighter than `floor`: the (m,) rows of those that are two, and their (m, 3) d in voxels.

    The halves must lie farther apart than `merging` would undo.
    """
    observations = fit.observations
    rows = np.flatnonzero(fit.particles.intensities > floor)
    if not len(rows):
        return rows, np.empty((0, 3))
    jacobians = fit.data.jacobians[rows].swapaxes(0, 1)
    cameras = range(observations.cameras)
    by_camera = np.array(thread_map(lambda camera: _second_derivatives(fit, rows, camera, jacobians[camera]), cameras))

    # In these axes, a step of 1 moves a particle by about one pixel in each image.
    middle = jacobians[:, len(rows) // 2].reshape(-1, 3).astype(float)
    axes = np.linalg.inv(np.linalg.cholesky(middle.T @ middle / len(jacobians))).T
    matrices = axes.T @ by_camera.sum(axis=0) @ axes
    # The squared norm of a Gaussian image's second derivative, less what a change of intensity takes up.
    norm = np.pi * len(observations.images) / observations.psf.sigma**2
    rms = fit.residual_rms[rows]
    # The best d has c d^2 = 2 M / norm, and merging measures c d^2 / sigma^2.
    unmergeable = _HYSTERESIS * merging.largest_change(rms) * observations.psf.sigma**2 * norm / 2
    least = np.maximum(_SIGNIFICANCE * np.sqrt(norm) * rms, unmergeable)

    likely = np.flatnonzero(np.linalg.norm(matrices, axis=(1, 2)) > least)
    values, vectors = np.linalg.eigh(matrices[likely])
    directions = vectors[..., 2] @ axes.T
    shares = np.einsum("na,knab,nb->kn", directions, by_camera[:, likely], directions)
    is_pair = values[:, 2] - np.maximum(values[:, 1], 0) > least[likely]
    is_pair &= values[:, 2] - shares.max(axis=0) > _WITHOUT_ONE * least[likely]
    parents = rows[likely[is_pair]]
    lengths = np.sqrt(2 * values[is_pair, 2] / (norm * fit.particles.intensities[parents]))
    return parents, directions[is_pair] * np.minimum(lengths, _FARTHEST * observations.psf.sigma)[:, None]


def halved(particles: ParticleState, parents: np.ndarray, shifts: np.ndarray) -> ParticleState:
    """The particles, where the (m,) `parents` have become two, (m, 3) `shifts` to either side. New ones come last."""
    positions = particles.positions.copy()
    intensities = particles.intensities.copy()
    positions[parents] -= shifts[:, None]
    intensities[parents] /= 2
    others = (particles.positions[parents] + shifts[:, None]).astype(np.float32)
    halves = ParticleState(others, intensities[parents], particles.view_gains[parents])
    return ParticleState(positions, intensities, particles.view_gains) + halves


def _second_derivatives(fit: Fit, rows: np.ndarray, camera: int, jacobians: np.ndarray) -> np.ndarray:
    """(m, 3, 3) one camera's part of M, over all exposures, from its (m, 2, 3) Jacobians."""
    data = fit.data
    observations = fit.observations
    intensities = fit.particles.intensities[rows]
    correlations = np.empty((2, 2, len(rows), 3), np.float32)
    in_image = np.zeros((len(rows), 2, 2), np.float32)
    for view in range(camera, len(observations.images), observations.cameras):
        centres = data.centres[view].take(rows, 0)
        parameters = data.parameters[view].take(rows, 0)
        for axis, side in np.ndindex(2, 2):
            shift = np.eye(2, dtype=np.float32)[axis] * np.float32(_STEP * (1 - 2 * side))
            out = correlations[axis, side]
            observations.psf.correlate(data.residual[view], centres + shift, parameters, intensities, out)
        in_image += (correlations[:, 0, :, 1:] - correlations[:, 1, :, 1:]).swapaxes(0, 1) / (2 * _STEP)
    return jacobians.swapaxes(1, 2) @ ((in_image + in_image.swapaxes(1, 2)) / 2) @ jacobians
