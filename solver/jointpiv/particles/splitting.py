"""Unresolved pairs: two particles that are drawn as one.

A faint proposal beside such a particle would take hundreds of steps to grow into the second, so it is split instead.
Moving its halves by +d and -d lowers the data term by about c d^T M d / 2, where M is the second derivative by position
of the residual's product with the particle's images. A large particle raises M in all directions, and a pair in one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.compute.jit import kernel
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
    cameras = range(observations.cameras)
    weights = fit.data.mean_weights[rows, None, None]
    by_camera = thread_map(lambda camera: _second_derivatives(fit, rows, camera) / weights, cameras)

    # In these axes, a step of 1 moves a particle by about one pixel in each image.
    middle = fit.data.jacobians[rows[len(rows) // 2]].reshape(-1, 3).astype(float)
    axes = np.linalg.inv(np.linalg.cholesky(middle.T @ middle / len(cameras))).T
    matrices = (np.sum(by_camera, axis=0).reshape(-1, 9) @ np.kron(axes, axes)).reshape(-1, 3, 3)  # axes^T M axes
    # The squared norm of a Gaussian image's second derivative, less what a change of intensity takes up.
    norm = np.pi * len(observations.images) / observations.psf.sigma**2
    rms = fit.image_noise[rows]
    # The best d has c d^2 = 2 M / norm, and merging measures c d^2 / sigma^2.
    unmergeable = _HYSTERESIS * merging.largest_change(rms) * observations.psf.sigma**2 * norm / 2
    least = np.maximum(_SIGNIFICANCE * np.sqrt(norm) * rms, unmergeable)

    likely = np.flatnonzero(np.einsum("nab,nab->n", matrices, matrices) > least**2)
    values, vectors = np.linalg.eigh(matrices[likely])
    directions = vectors[..., 2] @ axes.T
    shares = np.einsum("na,knab,nb->kn", directions, np.array([part[likely] for part in by_camera]), directions)
    is_pair = values[:, 2] - np.maximum(values[:, 1], 0) > least[likely]
    is_pair &= values[:, 2] - shares.max(axis=0) > _WITHOUT_ONE * least[likely]
    parents = rows[likely[is_pair]]
    lengths = np.sqrt(2 * values[is_pair, 2] / (norm * fit.particles.intensities[parents]))
    return parents, directions[is_pair] * np.minimum(lengths, _FARTHEST * observations.psf.sigma)[:, None]


def halved(particles: ParticleState, shifts: np.ndarray) -> ParticleState:
    """Two particles of half the intensity for each one, (n, 3) `shifts` to either side of it."""
    halves = replace(particles, intensities=particles.intensities / 2)
    first, second = ((particles.positions + sign * shifts[:, None]).astype(np.float32) for sign in (-1, 1))
    return replace(halves, positions=first) + replace(halves, positions=second)


def _second_derivatives(fit: Fit, rows: np.ndarray, camera: int) -> np.ndarray:
    """(m, 3, 3) one camera's part of M, over all exposures."""
    data = fit.data
    observations = fit.observations
    intensities = fit.particles.intensities[rows]
    correlations = np.empty((2, 2, len(rows), 3), np.float32)
    matrices = np.zeros((len(rows), 3, 3), np.float32)
    for view in range(camera, len(observations.images), observations.cameras):
        centres = data.centres[view].take(rows, 0)
        parameters = data.parameters[view].take(rows, 0)
        for axis, side in np.ndindex(2, 2):
            shifted = centres.copy()
            shifted[:, axis] += np.float32(_STEP * (1 - 2 * side))
            observations.psf.correlate(data.residual[view], shifted, parameters, intensities, correlations[axis, side])
        _add_difference_quotients(correlations, data.jacobians, rows, camera, matrices)
    return matrices


@kernel
def _add_difference_quotients(
    correlations: np.ndarray, jacobians: np.ndarray, rows: np.ndarray, camera: int, out: np.ndarray
) -> None:
    """out += J^T H J, where H is the symmetric derivative of the (axis, side, m, 3) correlations by the centre."""
    per_step = np.float32(1 / (2 * _STEP))
    for n in range(len(rows)):
        xx = (correlations[0, 0, n, 1] - correlations[0, 1, n, 1]) * per_step
        yy = (correlations[1, 0, n, 2] - correlations[1, 1, n, 2]) * per_step
        xy = correlations[0, 0, n, 2] - correlations[0, 1, n, 2] + correlations[1, 0, n, 1] - correlations[1, 1, n, 1]
        xy *= per_step * np.float32(0.5)
        for a in range(3):
            along_x = xx * jacobians[rows[n], camera, 0, a] + xy * jacobians[rows[n], camera, 1, a]
            along_y = xy * jacobians[rows[n], camera, 0, a] + yy * jacobians[rows[n], camera, 1, a]
            for b in range(3):
                out[n, a, b] += along_x * jacobians[rows[n], camera, 0, b] + along_y * jacobians[rows[n], camera, 1, b]
