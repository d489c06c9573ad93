"""Choosing the flow's prior from the particles.

In small patches, each particle's displacement is held out and predicted from those before it. The
product of these predictions is the patch's likelihood. Each patch has an amplitude of its own, so
that a few violent eddies do not decide for the whole flow.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, spatial

from jointpiv.compute.jit import kernel
from jointpiv.compute.threads import in_pieces
from jointpiv.flow.prior import CovarianceTable, Prior

_PATCHES = 96
_PATCH_SIZE = 24
_FEWEST = 8


@dataclass(frozen=True)
class Smoothness:
    """A prior, and `scatter`: the standard deviation, per axis and in voxels, of particles about the flow."""

    prior: Prior
    scatter: float


def choose_smoothness(
    prior: Prior, points: np.ndarray, displacements: np.ndarray, grid_spacing: float, keep_inner: bool = False
) -> Smoothness:
    """The inner length, strength and scatter that best predict (n, 3) displacements at (n, 3) points."""
    size = min(_PATCH_SIZE, len(points))
    if size < _FEWEST:
        return assumed_smoothness(prior, grid_spacing, 1.0)
    seeds = points[np.linspace(0, len(points) - 1, min(_PATCHES, 1 + 3 * len(points) // size)).astype(int)]
    members = spatial.KDTree(points, balanced_tree=False, compact_nodes=False).query(seeds, size)[1]
    places = points[members].astype(float)
    values = displacements[members].astype(float)
    values -= values.mean(axis=1, keepdims=True)
    table = CovarianceTable(np.linalg.norm(np.ptp(places, axis=1), axis=1).max() + grid_spacing, np.pi / grid_spacing)
    typical = max(np.median(np.linalg.norm(places[:, 1:4] - places[:, :1], axis=2)), grid_spacing / 2)
    free_inner = prior.kind == "spectral" and not keep_inner

    def judged(logs: np.ndarray) -> tuple[float, Smoothness]:
        trial = replace(prior, strength=1.0, inner=typical * np.exp(logs[1]) if free_inner else prior.inner)
        plain, radial = table(trial)
        unit = plain[0] - np.interp(max(typical, table.distances[1]), table.distances, plain)
        scores = np.empty((len(places), 2))
        covariance = np.c_[plain - plain[0], radial] / unit
        in_pieces(
            _judge, len(places), places, values, covariance, table.distances[1], np.exp(logs[0]), scores, grain=24
        )
        freedom = 3 * size - 3
        amplitude = np.exp(np.log(scores[:, 1] / freedom).mean())
        cost = (scores[:, 0] + freedom * np.log(scores[:, 1])).mean()
        return cost, Smoothness(replace(trial, strength=amplitude / unit), float(np.sqrt(amplitude * np.exp(logs[0]))))

    count = 2 if free_inner else 1
    start = np.array([[-3.0, -0.3], [-1.5, -0.3], [-3.0, -1.0]])[: count + 1, :count]
    options = {"initial_simplex": start, "xatol": 0.1, "fatol": 0.05, "maxfev": 50}
    bounds = [(-9.0, 4.0), (-3.0, 2.0)][:count]
    best = optimize.minimize(
        lambda logs: judged(logs)[0], start[0], method="Nelder-Mead", bounds=bounds, options=options
    )
    return judged(best.x)[1]


def assumed_smoothness(prior: Prior, grid_spacing: float, scatter: float) -> Smoothness:
    """Without data to choose from: a flow that changes by `scatter` over two grid cells."""
    plain, _ = CovarianceTable(2 * grid_spacing, np.pi / grid_spacing)(replace(prior, strength=1.0))
    return Smoothness(replace(prior, strength=scatter**2 / (plain[0] - plain[-1])), scatter)


@kernel
def _judge(
    start: int, stop: int, places: np.ndarray, values: np.ndarray, covariance: np.ndarray, step: float, noise: float,
    scores: np.ndarray,
) -> None:  # fmt: skip
    """scores (patches, 2): log det C and v^T C^-1 v, by a Cholesky factorisation of C with v as its last row."""
    size = 3 * places.shape[1]
    matrix = np.zeros((size + 1, size + 1))
    apart = np.zeros(3)
    unknown_mean = 1e3 * (1 - covariance[-1, 0])
    for patch in range(start, stop):
        for a in range(places.shape[1]):
            for b in range(a + 1):
                for c in range(3):
                    apart[c] = places[patch, a, c] - places[patch, b, c]
                square = apart[0] ** 2 + apart[1] ** 2 + apart[2] ** 2
                place = np.sqrt(square) / step
                n = min(int(place), len(covariance) - 2)
                plain = covariance[n, 0] + (place - n) * (covariance[n + 1, 0] - covariance[n, 0])
                radial = (covariance[n, 1] + (place - n) * (covariance[n + 1, 1] - covariance[n, 1])) / (square + 1e-12)
                for c in range(3):
                    for d in range(3):
                        matrix[3 * a + c, 3 * b + d] = radial * apart[c] * apart[d]
                    matrix[3 * a + c, 3 * b + c] += plain + unknown_mean + (noise if a == b else 0.0)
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
