"""The flow under one prior, as a Gaussian process on small patches: choosing that prior, and the error that it leaves.

In each patch, a particle's displacement is held out and predicted from those before it. The product of these
predictions is the patch's likelihood. Each patch has an amplitude of its own, as turbulence is rougher in some places
than in others, and a few violent eddies must not decide for the whole flow. Lengths are in voxels.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from jointpiv.compute.jit import inline, kernel, signed, span
from jointpiv.compute.neighbours import nearest_rows
from jointpiv.compute.threads import in_pieces
from jointpiv.flow.local.patches import centres_among
from jointpiv.flow.model import Measurements
from jointpiv.flow.prior import CovarianceTable, Prior

_PATCHES = 96  # about 7,000 values in all, which is plenty for three numbers
_PATCH_SIZE = 24  # particles: three spacings across, which is as far as neighbours help a prediction
_OVERLAP = 3  # patches that a particle belongs to; more would add nothing
_FEWEST = 8  # particles; fewer cannot tell scatter from flow
_UNKNOWN_SCATTER = 1.0  # voxels: loose, as so few particles say little
_FREE_MEAN = 1e3  # a patch's mean has this many times the variance across the patch, so it is as good as free

_VECTOR = 16  # float64 values in one pass of LLVM's unrolled loops; a remainder would take as long as the rest
_QUERIES_AT_ONCE = 64  # their columns then just fit into the first caches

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
    patches = min(_PATCHES, 1 + _OVERLAP * len(points) // size)
    seeds = points[np.linspace(0, len(points) - 1, patches).astype(int)]
    members = nearest_rows(points, seeds, size)[1]
    places = points[members].astype(float)
    values = displacements[members].astype(float)
    table = CovarianceTable(np.linalg.norm(np.ptp(places, axis=1), axis=1).max() + grid_spacing, np.pi / grid_spacing)
    neighbour_distance = max(np.median(np.linalg.norm(places[:, 1:4] - places[:, :1], axis=2)), grid_spacing / 2)
    free_cutoff = prior.has_cutoff and not keep_cutoff

    def judged(logs: np.ndarray) -> tuple[float, Hyperparameters]:
        cutoff_length = neighbour_distance * np.exp(logs[1]) if free_cutoff else prior.cutoff_length
        trial = replace(prior, strength=1.0, cutoff_length=cutoff_length)
        covariances = np.array(table(trial))
        unit = covariances[0, 0] - np.interp(neighbour_distance, table.distances, covariances[0])
        noise = np.full(members.shape, np.exp(logs[0]))
        scores, _ = _posterior(covariances / unit, table, places, values, noise)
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


def flow_variances_at(
    prior: Prior, data: Measurements, scatter: float, grid_spacing: float, points: np.ndarray
) -> np.ndarray:
    """Return the (m,) mean square error at (m, 3) points, of the flow that was fitted to the `data`.

    It is the nearest patch's posterior variance and the `scatter`, times that patch's amplitude.
    """
    size = min(_PATCH_SIZE, len(data.points))
    centres = centres_among(np.asarray(data.points, float), _PATCH_SIZE // _OVERLAP)
    distances, members = nearest_rows(data.points, centres, size)
    apart, owners = (column[:, 0] for column in nearest_rows(centres, points, 1))
    table = CovarianceTable(2 * distances.max() + apart.max() + grid_spacing, np.pi / grid_spacing)
    places, values, noise = (array[members].astype(float) for array in data[:3])
    scores, variances = _posterior(np.array(table(prior)), table, places, values, noise, (owners, points))
    amplitudes = (scores[:, 1] + 3) / (3 * size)  # the three degrees of freedom of the mean count as the prior expects
    return amplitudes[owners] * (np.maximum(variances, 0) + 3 * scatter**2)


def _posterior(
    covariances: np.ndarray, table: CovarianceTable, places: np.ndarray, values: np.ndarray, noise: np.ndarray,
    queries: tuple[np.ndarray, np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Return log det C and v^T C^-1 v for each of p patches, and the (m,) posterior variances at any `queries`.

    The two `covariances` are from the `table`. The patches have (p, k, 3) `values` v at (p, k, 3) `places`, with the
    (p, k) variances of their `noise`. The queries are (m,) patches and (m, 3) points.
    """
    owners, points = queries or (np.empty(0, int), np.empty((0, 3)))
    order = np.argsort(owners, kind="stable")
    starts = np.searchsorted(owners[order], np.arange(len(places) + 1))
    isotropic, longitudinal = covariances
    free_mean = _FREE_MEAN * (isotropic[0] - isotropic[-1] + noise.max())
    covariance = np.c_[isotropic - isotropic[0] + free_mean, longitudinal]
    scores = np.empty((len(places), 2))
    variances = np.empty(len(points))
    known = (places, values - values.mean(axis=1, keepdims=True), noise, covariance, table.distances[-1])
    in_pieces(_solve, len(places), *known, starts, order, np.asarray(points, float), scores, variances, grain=24)
    return scores, variances


@inline
def _write_block(
    covariance: np.ndarray, reach: float, first: np.ndarray, second: np.ndarray, out: np.ndarray, i: int, j: int
) -> None:
    """out[i:i + 3, j:j + 3] <- C between two (3,) points, from the (distances, 2) table that ends at `reach`."""
    apart = (first[0] - second[0], first[1] - second[1], first[2] - second[2])
    square = apart[0] ** 2 + apart[1] ** 2 + apart[2] ** 2
    place = np.sqrt(np.sqrt(square) / reach) * (len(covariance) - 1)
    n = min(int(place), len(covariance) - 2)
    isotropic = covariance[n, 0] + (place - n) * (covariance[n + 1, 0] - covariance[n, 0])
    longitudinal = (covariance[n, 1] + (place - n) * (covariance[n + 1, 1] - covariance[n, 1])) / (square + 1e-12)
    for c in range(3):
        for d in range(3):
            value = longitudinal * apart[c] * apart[d] + (isotropic if c == d else 0.0)
            out[np.uint64(i + c), np.uint64(j + d)] = value


@inline
def _factorise(matrix: np.ndarray, size: int, width: int, noise: np.ndarray) -> float:
    """Turn the rows [C, B] into [L^T, L^-1 B], where C = L L^T has `size` columns. Returns log det C.

    Only C's upper triangle counts. Each pass takes one particle's three rows off all later ones, in whole vectors.
    """
    logarithm = 0.0
    for k in range(0, size, 3):
        determinant = 1.0
        for i in span(k, k + 3):
            for m in span(k, i):
                factor = matrix[m, i]
                for j in span(i, width):
                    matrix[i, j] -= factor * matrix[m, j]
            pivot = max(matrix[i, i] + noise[k // 3], noise[k // 3] / 2)
            determinant *= pivot
            scale = 1 / np.sqrt(pivot)
            for j in span(i, width):
                matrix[i, j] *= scale
        logarithm += np.log(determinant)
        first = matrix[k]
        second = matrix[k + 1]
        third = matrix[k + 2]
        for i in span(k + 3, size):
            a = first[i]
            b = second[i]
            c = third[i]
            row = matrix[i]
            for j in span(width - (width - signed(i) + _VECTOR - 1) // _VECTOR * _VECTOR, width):
                row[j] -= a * first[j] + b * second[j] + c * third[j]
    return logarithm


@kernel
def _solve(
    start: int, stop: int, places: np.ndarray, values: np.ndarray, noise: np.ndarray, covariance: np.ndarray,
    reach: float, starts: np.ndarray, order: np.ndarray, points: np.ndarray, scores: np.ndarray, variances: np.ndarray,
) -> None:  # fmt: skip
    """Beside C stand v, and each query's covariance with the patch. Many queries take several turns."""
    count = places.shape[1]
    size = 3 * count
    matrix = np.zeros((size, size + 3 * _QUERIES_AT_ONCE + _VECTOR + 1))
    for patch in range(start, stop):
        for first in range(starts[patch], max(starts[patch + 1], starts[patch] + 1), _QUERIES_AT_ONCE):
            queries = order[first : min(first + _QUERIES_AT_ONCE, starts[patch + 1])]
            width = (size + 3 * len(queries) + _VECTOR) // _VECTOR * _VECTOR
            for a in range(count):
                for i in span(3 * a, 3 * a + 3):
                    for j in span(0, width):
                        matrix[i, j] = 0
                    matrix[i, size] = values[patch, a, signed(i) - 3 * a]
                for b in range(a, count):
                    _write_block(covariance, reach, places[patch, a], places[patch, b], matrix, 3 * a, 3 * b)
                for q, query in enumerate(queries):
                    _write_block(covariance, reach, places[patch, a], points[query], matrix, 3 * a, size + 1 + 3 * q)
            scores[patch, 0] = _factorise(matrix, size, width, noise[patch])
            squares = np.zeros(width - size)
            for i in span(0, size):
                for j in span(0, len(squares)):
                    squares[j] += matrix[i, np.uint64(size) + j] ** 2
            scores[patch, 1] = squares[0] + 1e-12
            for q, query in enumerate(queries):
                variances[query] = 3 * covariance[0, 0] - squares[3 * q + 1 : 3 * q + 4].sum()
