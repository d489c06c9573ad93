"""The flow's block of the energy. It is quadratic, so its proximal step is one linear solve:

    argmin over u of  sum over i of  weight_i |u(p_i) - d_i|^2  +  E_S(u)

Conjugate gradients run on Fourier modes y with u = G y. G holds the divergence constraint and the
preconditioner, so every iterate is a valid flow and the solve may be stopped early.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.compute.jit import Real, inline, kernel, span
from jointpiv.compute.threads import in_pieces
from jointpiv.flow import spline
from jointpiv.flow.field import Flow, from_modes, to_modes
from jointpiv.flow.prior import Prior

_DAMPING = 0.02  # scattered points pin a mode down less than their total weight suggests
_SETTLING_LENGTHS = (8.0, 3.0, 1.3)  # coarsest cells: the shortest half wave that the data pin down, step by step
_SETTLING_ITERATIONS = 12
_LEAST_POWER = 1e-4  # relative to what the data can resolve; keeps G invertible in float32


class _Scaling(NamedTuple):
    """G = gain * (I - removed * k k^T / |k|^2). `kx`, `ky` and `kz` are the wavenumbers along each axis."""

    gain: np.ndarray
    removed: np.float32
    kx: np.ndarray
    ky: np.ndarray
    kz: np.ndarray


def fit_flow(
    flow: Flow, prior: Prior, points: np.ndarray, displacements: np.ndarray, weights: np.ndarray, iterations: int
) -> Flow:
    """Improve `flow` towards (n, 3) displacements at (n, 3) points. Weights (n,) are 1 / variance."""
    points = np.ascontiguousarray(points, np.float32)
    weights = weights.astype(np.float32)[:, None]
    scaling, stiffness = _preconditioned(flow, prior, float(weights.sum(dtype=float)))
    rows = flow.shape[0]
    depth = flow.shape[2]
    grain = max(1, 16384 // stiffness[0].size)
    work = flow.with_coefficients(np.empty_like(flow.spline.coefficients))

    def scaled(modes: np.ndarray, by: _Scaling = scaling) -> np.ndarray:
        out = np.empty_like(modes)
        in_pieces(_scale, rows, by, modes, out, grain=grain)
        return out

    def pulled(values: np.ndarray) -> np.ndarray:
        spline.spread(work.spline, points, weights * values)
        return to_modes(work.spline.coefficients)

    def field(modes: np.ndarray) -> Flow:
        return flow.with_coefficients(from_modes(scaled(modes), depth))

    undone = 1 - prior.compressible**-0.5 if prior.compressible else 1.0
    inverse = scaling._replace(gain=(scaling.gain > 0) / np.maximum(scaling.gain, 1e-30), removed=np.float32(undone))
    solution = scaled(to_modes(flow.spline.coefficients), inverse)
    residual = scaled(pulled((displacements - field(solution)(points)).astype(np.float32))) - stiffness * solution
    direction = residual.copy()
    size = first = sum(in_pieces(_advance, rows, 0.0, solution, direction, residual, direction, grain=grain))
    for _ in range(iterations):
        if size <= 1e-12 * first:
            break
        response = pulled(field(direction)(points))
        curvature = sum(in_pieces(_respond, rows, scaling, stiffness, direction, response, grain=grain))
        before = size
        size = sum(in_pieces(_advance, rows, size / curvature, solution, direction, residual, response, grain=grain))
        in_pieces(_turn, rows, size / before, direction, residual, grain=grain)
    return field(solution)


def fresh_flow(flow: Flow, prior: Prior, points: np.ndarray, displacements: np.ndarray, weights: np.ndarray) -> Flow:
    """A start for `fit_flow` on the same grid that forgets `flow`, and has the large scales right.

    The preconditioner expects data everywhere, so under strong data the box's padding hardly moves, and holds
    the faces back. Weak data, made stronger in steps, let it settle first.
    """
    fresh = flow.coarse_rest()
    some = slice(None, None, 1 + len(points) // int(np.prod(fresh.shape)))
    density = weights[some].sum(dtype=float) / np.prod(flow.box.size)
    for length in _SETTLING_LENGTHS:
        share = min(
            1 / (density * prior.power(np.array(np.pi / (length * flow.coarsest)))), len(points) / len(points[some])
        )
        fresh = fit_flow(fresh, prior, points[some], displacements[some], share * weights[some], _SETTLING_ITERATIONS)
    return fresh.reshaped(flow.shape)


def _preconditioned(flow: Flow, prior: Prior, total_weight: float) -> tuple[_Scaling, np.ndarray]:
    """G, and the prior's diagonal in y."""
    kx, ky, kz = (k.astype(np.float32) for k in flow.wavenumbers())
    damped = flow.transfer() ** 2
    power = prior.power(np.sqrt(np.add.outer(np.add.outer(kx**2, ky**2), kz**2))) / np.float32(np.prod(flow.spacing))
    pinned = np.float32(_DAMPING * total_weight / np.prod(flow.shape))
    power = np.maximum(power, _LEAST_POWER / pinned).astype(np.float32)
    power[0, 0, 0] = 1e9 / pinned  # the mean flow is free
    stiffness = 1 / (1 + pinned * power)
    gain = np.sqrt(power * stiffness / np.maximum(damped, np.float32(0.01)))
    for axis, count in enumerate(flow.shape):
        if count % 2 == 0:  # a Nyquist mode has no direction, so its divergence cannot be removed
            np.moveaxis(gain, axis, 0)[count // 2] = 0
    return _Scaling(gain, np.float32(1 - prior.compressible**0.5), kx, ky, kz), stiffness


@inline
def _scaled_mode(by: _Scaling, modes: np.ndarray, i: int, j: int, k: int) -> tuple[complex, complex, complex]:
    kx = by.kx[i]
    ky = by.ky[j]
    kz = by.kz[k]
    gain = by.gain[i, j, k]
    u = modes[0, i, j, k]
    v = modes[1, i, j, k]
    w = modes[2, i, j, k]
    along = (kx * u + ky * v + kz * w) * (by.removed / (kx * kx + ky * ky + kz * kz + np.float32(1e-20)))
    return gain * (u - kx * along), gain * (v - ky * along), gain * (w - kz * along)


@inline
def _product(a: complex, b: complex, k: int) -> Real:
    """One mode's share of a scalar product: all but those with kz = 0 stand for their mirror image too."""
    return (a.real * b.real + a.imag * b.imag) * np.float32(2 if k else 1)


@kernel
def _scale(start: int, stop: int, by: _Scaling, modes: np.ndarray, out: np.ndarray) -> None:
    for i in span(start, stop):
        for j in range(modes.shape[2]):
            for k in range(modes.shape[3]):
                out[0, i, j, k], out[1, i, j, k], out[2, i, j, k] = _scaled_mode(by, modes, i, j, k)


@kernel
def _respond(
    start: int, stop: int, by: _Scaling, stiffness: np.ndarray, direction: np.ndarray, response: np.ndarray
) -> float:
    """response <- G response + stiffness * direction. Returns its product with the direction."""
    curvature = 0.0
    for i in span(start, stop):
        for j in range(response.shape[2]):
            for k in range(response.shape[3]):
                data = _scaled_mode(by, response, i, j, k)
                for c in range(3):
                    response[c, i, j, k] = data[c] + stiffness[i, j, k] * direction[c, i, j, k]
                    curvature += _product(response[c, i, j, k], direction[c, i, j, k], k)
    return curvature


@kernel
def _advance(
    start: int, stop: int, step: float, solution: np.ndarray, direction: np.ndarray, residual: np.ndarray,
    response: np.ndarray,
) -> float:  # fmt: skip
    """Step along the direction. Returns the new residual's squared norm."""
    size = 0.0
    length = np.float32(step)
    for c in range(3):
        for i in span(start, stop):
            for j in range(solution.shape[2]):
                for k in range(solution.shape[3]):
                    solution[c, i, j, k] += length * direction[c, i, j, k]
                    residual[c, i, j, k] -= length * response[c, i, j, k]
                    size += _product(residual[c, i, j, k], residual[c, i, j, k], k)
    return size


@kernel
def _turn(start: int, stop: int, kept: float, direction: np.ndarray, residual: np.ndarray) -> None:
    for c in range(3):
        for i in span(start, stop):
            for j in range(direction.shape[2]):
                for k in range(direction.shape[3]):
                    direction[c, i, j, k] = residual[c, i, j, k] + np.float32(kept) * direction[c, i, j, k]
