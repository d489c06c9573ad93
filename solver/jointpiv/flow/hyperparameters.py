"""Choosing the flow's prior from the particles.

In small patches, each particle's displacement is held out and predicted from those before it. The
product of these predictions is the patch's likelihood. Each patch has an amplitude of its own, so
that a few violent eddies do not decide for the whole flow.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from jointpiv.compute.jit import kernel
from jointpiv.compute.neighbours import nearest_rows
from jointpiv.compute.threads import in_pieces
from jointpiv.flow.prior import CovarianceTable, Prior

_PATCHES = 96  # about 7,000 values in all, which is plenty for three numbers
_PATCH_SIZE = 24  # particles: three spacings across, which is as far as neighbours help a prediction
_PATCHES_PER_PARTICLE = 3  # few particles are used this many times over at most; more would add nothing
_FEWEST = 8  # particles; fewer cannot tell scatter from flow
_UNKNOWN_SCATTER = 1.0  # voxels: loose, as so few particles say little
_FREE_MEAN = 1e3  # a patch's mean has this many times the variance across the patch, so it is as good as free

# The search is over log(scatter^2 / the flow's variance between neighbours) and log(cut-off length / their distance).
# It starts from a scatter of a fifth of that change and a cut-off near the distance, and stops within 10 %.
_SIMPLEX = np.array([[-3.0, -0.3], [-1.5, -0.3], [-3.0, -1.0]])
_BOUNDS = [(-9.0, 4.0), (-3.0, 2.0)]  # from exact to all scatter, and from no cut-off to one wider than a patch
_STOPPING = {"xatol": 0.1, "fatol": 0.05, "maxfev": 50}  # a likelihood that changes by less chooses nothing


@dataclass(frozen=True)
class Hyperparameters:
    """A prior, and `scatter`: the standard deviation, per axis and in voxels, of particles about the flow."""

    prior: Prior
    scatter: float


def fit_hyperparameters(
    prior: Prior, points: np.ndarray, displacements: np.ndarray, grid_spacing: float, keep_cutoff: bool = False
) -> Hyperparameters:
    """The cut-off length, strength and scatter that best predict (n, 3) displacements at (n, 3) points.

    All lengths are in voxels. What a grid of `grid_spacing` cannot hold counts as scatter. With each patch's
    amplitude at its likeliest, the cost is the mean of  log det C + (3 size - 3) log(v^T C^-1 v).
    """
    size = min(_PATCH_SIZE, len(points))
    if size < _FEWEST:
        return assumed_hyperparameters(prior, grid_spacing, _UNKNOWN_SCATTER)
    patches = min(_PATCHES, 1 + _PATCHES_PER_PARTICLE * len(points) // size)
    seeds = points[np.linspace(0, len(points) - 1, patches).astype(int)]
    members = nearest_rows(points, seeds, size)[1]
    places = points[members].astype(float)
    values = displacements[members].astype(float)
    values -= values.mean(axis=1, keepdims=True)
    table = CovarianceTable(np.linalg.norm(np.ptp(places, axis=1), axis=1).max() + grid_spacing, np.pi / grid_spacing)
    step = table.distances[1]
    neighbour_distance = max(np.median(np.linalg.norm(places[:, 1:4] - places[:, :1], axis=2)), grid_spacing / 2)
    free_cutoff = prior.has_cutoff and not keep_cutoff

    def judged(logs: np.ndarray) -> tuple[float, Hyperparameters]:
        cutoff_length = neighbour_distance * np.exp(logs[1]) if free_cutoff else prior.cutoff_length
        trial = replace(prior, strength=1.0, cutoff_length=cutoff_length)
        isotropic, longitudinal = table(trial)
        unit = isotropic[0] - np.interp(max(neighbour_distance, step), table.distances, isotropic)
        covariance = np.c_[isotropic - isotropic[0], longitudinal] / unit
        scores = np.empty((patches, 2))
        in_pieces(_score_patches, patches, places, values, covariance, step, np.exp(logs[0]), scores, grain=24)
        freedom = 3 * size - 3
        amplitude = np.exp(np.log(scores[:, 1] / freedom).mean())
        cost = (scores[:, 0] + freedom * np.log(scores[:, 1].copy())).mean()
        scatter = float(np.sqrt(amplitude * np.exp(logs[0])))
        return cost, Hyperparameters(replace(trial, strength=amplitude / unit), scatter)

    count = 2 if free_cutoff else 1
    simplex = _SIMPLEX[: count + 1, :count]
    options = {"initial_simplex": simplex, **_STOPPING}
    best = optimize.minimize(
        lambda logs: judged(logs)[0], simplex[0], method="Nelder-Mead", bounds=_BOUNDS[:count], options=options
    )
    return judged(best.x)[1]


def assumed_hyperparameters(prior: Prior, grid_spacing: float, scatter: float) -> Hyperparameters:
    """For want of data: the strength at which the flow changes by about `scatter` voxels over two grid cells."""
    isotropic, _ = CovarianceTable(2 * grid_spacing, np.pi / grid_spacing)(replace(prior, strength=1.0))
    return Hyperparameters(replace(prior, strength=scatter**2 / (isotropic[0] - isotropic[-1])), scatter)


@kernel
def _score_patches(
    start: int, stop: int, places: np.ndarray, values: np.ndarray, covariance: np.ndarray, step: float, noise: float,
    scores: np.ndarray,
) -> None:  # fmt: skip
    """scores (patches, 2) <- log det C and v^T C^-1 v, by a Cholesky factorisation of C with v as its last row.

    `covariance` (distances, 2) is the table at multiples of `step`, and `noise` the scatter's variance in its units.
    """
    size = 3 * places.shape[1]
    matrix = np.zeros((size + 1, size + 1))
    apart = np.zeros(3)
    unknown_mean = _FREE_MEAN * (1 - covariance[-1, 0])
    for patch in range(start, stop):
        for a in range(places.shape[1]):
            for b in range(a + 1):
                for c in range(3):
                    apart[c] = places[patch, a, c] - places[patch, b, c]
                square = apart[0] ** 2 + apart[1] ** 2 + apart[2] ** 2
                place = np.sqrt(square) / step
                n = min(int(place), len(covariance) - 2)
                isotropic = covariance[n, 0] + (place - n) * (covariance[n + 1, 0] - covariance[n, 0])
                longitudinal = (covariance[n, 1] + (place - n) * (covariance[n + 1, 1] - covariance[n, 1])) / (
                    square + 1e-12
                )
                for c in range(3):
                    for d in range(3):
                        matrix[3 * a + c, 3 * b + d] = longitudinal * apart[c] * apart[d]
                    matrix[3 * a + c, 3 * b + c] += isotropic + unknown_mean + (noise if a == b else 0.0)
            for c in range(3):
                matrix[size, 3 * a + c] = values[patch, a, c]
        log_determinant = 0.0
        misfit = 1e-12
        for j in range(size):
            for i in range(j, size + 1):
                rest = matrix[i, j]
                for k in range(np.uint64(j)):
                    rest -= matrix[i, k] * matrix[j, k]
                matrix[i, j] = np.sqrt(max(rest, noise / 2)) if i == j else rest / matrix[j, j]
            log_determinant += 2 * np.log(matrix[j, j])
            misfit += matrix[size, j] ** 2
        scores[patch, 0] = log_determinant
        scores[patch, 1] = misfit
