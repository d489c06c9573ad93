"""Kriging in small patches: the exact posterior of a Gaussian flow, given a few dozen displacements.

The covariance of two displacements that are r apart is a sum over components, each with an amplitude a and a 3 x 3
matrix S of squared lengths:

    C(r) = a (f S + m g r r^T),    f = w^(1/2) (1 + w) / 2,    g = w^(3/2) / 2,    w = 1 / (1 + r^T S^-1 r)

With m = 1 it is the curl of the curl of a multiquadric in stretched coordinates, so the flow has no divergence. Where
S is flat, the flow changes quickly across it and moves mostly along it, as in a shear layer. Lengths are in voxels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.compute.jit import inline, kernel, span
from jointpiv.compute.threads import in_pieces

# The six entries of a symmetric matrix, in the order that derivatives by S have.
ROWS = (0, 1, 2, 0, 0, 1)
COLUMNS = (0, 1, 2, 1, 2, 2)
_PER_COMPONENT = 7  # parameters: a, and those entries of S


class Covariances(NamedTuple):
    """For each of p patches, in float64.

    amplitudes  (p, components) a
    shapes      (p, components, 3, 3) S
    metrics     the same shape: S^-1
    nuggets     (p,) the variance per axis of what is finer than all components; a particle has it, and a wall not
    solenoidal  m
    """

    amplitudes: np.ndarray
    shapes: np.ndarray
    metrics: np.ndarray
    nuggets: np.ndarray
    solenoidal: float


class Samples(NamedTuple):
    """What is known of the flow, in float64, and what each of p patches uses of it.

    points, values  (n, 3)
    noise           (n, 3, 3) each value's covariance
    particles       how many of the first rows are particles; the rest lie on walls
    members         (p, k) rows, padded with -1
    """

    points: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    particles: int
    members: np.ndarray


class Solved(NamedTuple):
    """means (p, 3) and weights (p, k, 3):  u(x) = mean + sum over the members of C(x - point) weight.

    residuals       (p, k, 3) each member's value, less its prediction by the others
    precisions   (p, k, 3, 3) the inverse of that miss's covariance
    gradients    (p, q) of the log likelihood, by each component's a and S, and last by the nugget
    information  (p, q, q) its average information matrix (Gilmour, Thompson and Cullis 1995)
    """

    means: np.ndarray
    weights: np.ndarray
    residuals: np.ndarray
    precisions: np.ndarray
    gradients: np.ndarray
    information: np.ndarray


def solve(samples: Samples, covariances: Covariances, derivatives: bool) -> Solved:
    """Every patch's posterior. Without `derivatives`, `gradients` and `information` have no columns."""
    patches, size = samples.members.shape
    count = (_PER_COMPONENT * covariances.amplitudes.shape[1] + 1) * derivatives
    shapes = ((3,), (size, 3), (size, 3), (size, 3, 3), (count,), (count, count))
    solved = Solved(*(np.zeros((patches, *shape)) for shape in shapes))
    in_pieces(_solve, patches, samples, covariances, solved, grain=4)
    return solved


def means_at(
    samples: Samples, covariances: Covariances, solved: Solved, patches: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """(m, 3) the posterior mean of each of (m,) sorted patches, at its own of (m, 3) points."""
    out = np.empty((len(points), 3))
    in_pieces(_means, len(solved.means), samples, covariances, solved, _starts(samples, patches), points, out, grain=4)
    return out


def covariances_at(samples: Samples, covariances: Covariances, patches: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(m, 3, 3) the posterior covariance likewise, without the nugget."""
    out = np.empty((len(points), 3, 3))
    in_pieces(_posterior, len(samples.members), samples, covariances, _starts(samples, patches), points, out, grain=4)
    return out


def _starts(samples: Samples, patches: np.ndarray) -> np.ndarray:
    return np.searchsorted(patches, np.arange(len(samples.members) + 1))


@inline
def _times(matrix: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z,
        matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z,
        matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z,
    )


@inline
def _dot(a: tuple[float, float, float], b: tuple[float, float, float]) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _profile(square: float) -> tuple[float, float, float, float]:
    """f and g, and their derivatives by `square`, which is r^T S^-1 r."""
    w = 1 / (1 + square)
    half = np.sqrt(w) / 2
    return half * (1 + w), half * w, -half * w * (1 + 3 * w) / 2, -1.5 * half * w * w


@inline
def _write_block(
    covariances: Covariances, patch: int, r: tuple[float, float, float], mean: float, out: np.ndarray, i: int, j: int
) -> None:
    """out[i:i + 3, j:j + 3] <- C(r), plus the variance of the patch's `mean` on the diagonal."""
    for c in range(3):
        for d in range(3):
            out[i + c, j + d] = mean if c == d else 0.0
    for component in range(covariances.amplitudes.shape[1]):
        shape = covariances.shapes[patch, component]
        f, g, _, _ = _profile(_dot(r, _times(covariances.metrics[patch, component], r[0], r[1], r[2])))
        f *= covariances.amplitudes[patch, component]
        g *= covariances.amplitudes[patch, component] * covariances.solenoidal
        for c in range(3):
            for d in range(3):
                out[i + c, j + d] += f * shape[c, d] + g * r[c] * r[d]


@inline
def _apart(first: np.ndarray, a: int, second: np.ndarray, b: int) -> tuple[float, float, float]:
    return first[a, 0] - second[b, 0], first[a, 1] - second[b, 1], first[a, 2] - second[b, 2]


@inline
def _invert_patch(
    samples: Samples, covariances: Covariances, patch: int, matrix: np.ndarray, work: np.ndarray, mean: np.ndarray
) -> tuple[int, float]:
    """matrix <- the inverse of the members' covariance, and mean (3,) <- that of its particles' values.

    Returns the number of members, and the variance of that mean: the values' own, which leaves it nearly free.
    """
    members = samples.members[patch]
    size = 0
    particles = 0
    for c in range(3):
        mean[c] = 0
    while size < len(members) and members[size] >= 0:
        if members[size] < samples.particles:
            particles += 1
            for c in range(3):
                mean[c] += (samples.values[members[size], c] - mean[c]) / particles
        size += 1
    freedom = 0.0
    for a in range(particles):
        for c in range(3):
            freedom += (samples.values[members[a], c] - mean[c]) ** 2 / particles
    for a in range(size):
        for b in range(a + 1):
            r = _apart(samples.points, members[a], samples.points, members[b])
            _write_block(covariances, patch, r, freedom, matrix, 3 * a, 3 * b)
        for c in range(3):
            for d in range(3):
                matrix[3 * a + c, 3 * a + d] += samples.noise[members[a], c, d]
            matrix[3 * a + c, 3 * a + c] += covariances.nuggets[patch] * (a < particles)
    _sweep(matrix, 3 * size, work)
    return size, freedom


@inline
def _sweep(matrix: np.ndarray, size: int, work: np.ndarray) -> None:
    """Invert the positive definite matrix whose lower triangle is given, by Gauss-Jordan steps on 3 x 3 pivots.

    `work` has three rows. Each pass over the matrix does three pivots' work, as memory and not arithmetic limits it.
    """
    for k in range(0, size, 3):
        for m in range(3):
            for j in range(size):
                work[m, j] = matrix[k + m, j] if j <= k + m else matrix[j, k + m]
        xx = work[0, k]
        xy = work[1, k]
        xz = work[2, k]
        yy = work[1, k + 1]
        yz = work[2, k + 1]
        zz = work[2, k + 2]
        first = (yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy)
        second = (first[1], xx * zz - xz * xz, xy * xz - xx * yz)
        third = (first[2], second[2], xx * yy - xy * xy)
        scale = 1 / _dot(first, (xx, xy, xz))
        for i in range(size):
            pivot_column = (work[0, i], work[1, i], work[2, i])
            if k <= i < k + 3:
                pivot_column = (-1.0 * (i == k), -1.0 * (i == k + 1), -1.0 * (i == k + 2))
            u = scale * _dot(first, pivot_column)
            v = scale * _dot(second, pivot_column)
            w = scale * _dot(third, pivot_column)
            row = np.uint64(i)
            kept = 0.0 if k <= i < k + 3 else 1.0
            for j in span(0, min((i + 16) // 16 * 16, matrix.shape[1])):  # whole vectors; the excess is overwritten
                matrix[row, j] = kept * matrix[row, j] - (u * work[0, j] + v * work[1, j] + w * work[2, j])
            matrix[i, k] = u
            matrix[i, k + 1] = v
            matrix[i, k + 2] = w
    for i in range(size):
        for j in range(i + 1):
            matrix[i, j] = -matrix[i, j]
            matrix[j, i] = matrix[i, j]


@inline
def _row_product(first: np.ndarray, i: int, second: np.ndarray, j: int, size: int) -> float:
    total = 0.0
    for n in span(0, size):
        total += first[np.uint64(i), n] * second[np.uint64(j), n]
    return total


@kernel
def _solve(start: int, stop: int, samples: Samples, covariances: Covariances, solved: Solved) -> None:
    width = -(-3 * samples.members.shape[1] // 16) * 16
    count = solved.gradients.shape[1]
    inverse = np.zeros((width, width))
    work = np.zeros((3, width))
    changes = np.zeros((count, width))
    for patch in range(start, stop):
        members = samples.members[patch]
        weights = solved.weights[patch]
        size, freedom = _invert_patch(samples, covariances, patch, inverse, work, solved.means[patch])
        for i in range(3 * size):
            work[0, i] = samples.values[members[i // 3], i % 3] - solved.means[patch, i % 3]
        for i in range(3 * size):
            weights[i // 3, i % 3] = _row_product(inverse, i, work, 0, 3 * size)
        for a in range(size):
            for c in range(3):
                solved.means[patch, c] += freedom * weights[a, c]
                for d in range(3):
                    solved.precisions[patch, a, c, d] = inverse[3 * a + c, 3 * a + d]
                    work[c, d] = inverse[3 * a + c, 3 * a + d]
            _solve_three(work, weights[a], solved.residuals[patch, a])
        if count:
            _differentiate(samples, covariances, patch, size, inverse, weights, changes, solved.gradients[patch])
            for m in range(count):
                for i in range(3 * size):
                    work[0, i] = _row_product(inverse, i, changes, m, 3 * size)
                for n in range(count):
                    solved.information[patch, m, n] = _row_product(work, 0, changes, n, 3 * size) / 2


@inline
def _solve_three(matrix: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out <- matrix[:3, :3]^-1 right, by Cramer's rule."""
    for c in range(3):
        total = 0.0
        determinant = 0.0
        for d in range(3):
            cofactor = matrix[(c + 1) % 3, (d + 1) % 3] * matrix[(c + 2) % 3, (d + 2) % 3]
            cofactor -= matrix[(c + 1) % 3, (d + 2) % 3] * matrix[(c + 2) % 3, (d + 1) % 3]
            total += cofactor * right[d]
            determinant += cofactor * matrix[c, d]
        out[c] = total / determinant


@inline
def _differentiate(
    samples: Samples, covariances: Covariances, patch: int, size: int, inverse: np.ndarray, weights: np.ndarray,
    changes: np.ndarray, gradient: np.ndarray,
) -> None:  # fmt: skip
    """For each parameter: changes <- dC weights, and gradient <- (weights . dC weights - trace(C^-1 dC)) / 2."""
    members = samples.members[patch]
    for m in range(len(changes)):
        for i in range(3 * size):
            changes[m, i] = 0
    for component in range(covariances.amplitudes.shape[1]):
        at = _PER_COMPONENT * component
        shape = covariances.shapes[patch, component]
        metric = covariances.metrics[patch, component]
        amplitude = covariances.amplitudes[patch, component]
        for a in range(size):
            for b in range(a + 1):
                r = _apart(samples.points, members[a], samples.points, members[b])
                pulled = _times(metric, r[0], r[1], r[2])
                f, g, by_f, by_g = _profile(_dot(r, pulled))
                g *= covariances.solenoidal
                by_g *= covariances.solenoidal
                half = 0.5 if a == b else 1.0  # the other pairs stand for their mirror image too
                with_shape = 0.0
                with_apart = 0.0
                for c in range(3):
                    for d in range(3):
                        with_shape += inverse[3 * a + c, 3 * b + d] * shape[c, d]
                        with_apart += inverse[3 * a + c, 3 * b + d] * r[c] * r[d]
                gradient[at] -= half * (f * with_shape + g * with_apart)
                for m in range(6):
                    c = ROWS[m]
                    d = COLUMNS[m]
                    both = amplitude * half * (1.0 if m < 3 else 2.0)
                    entry = (inverse[3 * a + c, 3 * b + d] + inverse[3 * a + d, 3 * b + c]) / 2
                    stretch = -pulled[c] * pulled[d] * (by_f * with_shape + by_g * with_apart)
                    gradient[at + 1 + m] -= both * (f * entry + stretch)
                for one, other in ((a, b), (b, a)):
                    weight = (weights[other, 0], weights[other, 1], weights[other, 2])
                    shaped = _times(shape, weight[0], weight[1], weight[2])
                    along = _dot(r, weight)
                    for e in range(3):
                        changes[at, 3 * one + e] += half * (f * shaped[e] + g * along * r[e])
                        slope = half * amplitude * (by_f * shaped[e] + by_g * along * r[e])
                        for m in range(6):
                            factor = pulled[ROWS[m]] * pulled[COLUMNS[m]] * (1.0 if m < 3 else 2.0)
                            changes[at + 1 + m, 3 * one + e] -= factor * slope
                    for m in range(6):
                        changes[at + 1 + m, 3 * one + ROWS[m]] += half * amplitude * f * weight[COLUMNS[m]]
                        if m >= 3:
                            changes[at + 1 + m, 3 * one + COLUMNS[m]] += half * amplitude * f * weight[ROWS[m]]
    last = len(changes) - 1
    for i in range(3 * size):
        if members[i // 3] < samples.particles:
            changes[last, i] = weights[i // 3, i % 3]
            gradient[last] -= inverse[i, i] / 2
    for m in range(len(changes)):
        for i in range(3 * size):
            gradient[m] += changes[m, i] * weights[i // 3, i % 3] / 2


@kernel
def _means(
    start: int, stop: int, samples: Samples, covariances: Covariances, solved: Solved, starts: np.ndarray,
    points: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """The sum over the members is vectorised, so their places and weights are first laid out in rows."""
    size = samples.members.shape[1]
    rows = np.zeros((6, size))
    for patch in range(start, stop):
        for a in range(size):
            for c in range(3):
                rows[c, a] = samples.points[max(samples.members[patch, a], 0), c]
                rows[3 + c, a] = solved.weights[patch, a, c]
        for n in range(starts[patch], starts[patch + 1]):
            for c in range(3):
                out[n, c] = solved.means[patch, c]
            for component in range(covariances.amplitudes.shape[1]):
                metric = covariances.metrics[patch, component]
                plain = (0.0, 0.0, 0.0)
                radial = (0.0, 0.0, 0.0)
                for b in span(0, size):
                    r = (points[n, 0] - rows[0, b], points[n, 1] - rows[1, b], points[n, 2] - rows[2, b])
                    weight = (rows[3, b], rows[4, b], rows[5, b])
                    f, g, _, _ = _profile(_dot(r, _times(metric, r[0], r[1], r[2])))
                    g *= _dot(r, weight)
                    plain = (plain[0] + f * weight[0], plain[1] + f * weight[1], plain[2] + f * weight[2])
                    radial = (radial[0] + g * r[0], radial[1] + g * r[1], radial[2] + g * r[2])
                shaped = _times(covariances.shapes[patch, component], plain[0], plain[1], plain[2])
                for c in range(3):
                    term = shaped[c] + covariances.solenoidal * radial[c]
                    out[n, c] += covariances.amplitudes[patch, component] * term


@kernel
def _posterior(
    start: int, stop: int, samples: Samples, covariances: Covariances, starts: np.ndarray, points: np.ndarray,
    out: np.ndarray,
) -> None:  # fmt: skip
    """out <- C(0) - c^T C^-1 c, where c is the covariance between a point and the members."""
    width = -(-3 * samples.members.shape[1] // 16) * 16
    inverse = np.zeros((width, width))
    between = np.zeros((3, width))
    products = np.zeros((3, width))
    mean = np.zeros(3)
    for patch in range(start, stop):
        if starts[patch] == starts[patch + 1]:
            continue
        size, freedom = _invert_patch(samples, covariances, patch, inverse, between, mean)
        for n in range(starts[patch], starts[patch + 1]):
            for a in range(size):
                r = _apart(points, n, samples.points, samples.members[patch, a])
                _write_block(covariances, patch, r, freedom, between, 0, 3 * a)
            for i in span(0, 3 * size):
                u = 0.0
                v = 0.0
                w = 0.0
                for j in span(0, 3 * size):
                    u += inverse[i, j] * between[0, j]
                    v += inverse[i, j] * between[1, j]
                    w += inverse[i, j] * between[2, j]
                products[0, i] = u
                products[1, i] = v
                products[2, i] = w
            _write_block(covariances, patch, (0.0, 0.0, 0.0), freedom, out[n], 0, 0)
            for c in range(3):
                for d in range(3):
                    out[n, c, d] -= _row_product(products, c, between, d, 3 * size)
