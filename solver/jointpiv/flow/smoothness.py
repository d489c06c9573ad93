"""The smoothness term (the paper's equations 10 and 11, for any spectrum S):

    E_S(u) = 1/2 sum over k of  (|u_T(k)|^2 + |u_L(k)|^2 / compressibility) / S(k)

u_L is the part of a Fourier mode along k, which alone has divergence, and u_T is the rest. The mean flow is free.

The flow is fitted in unknowns y, one for each mode, with spline coefficients G y. G removes the divergence that the
prior forbids, so every y is a valid flow. It also scales the modes so that the fit is well conditioned. In y,

    E_S = 1/2 sum of diagonal |y|^2
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.compute.jit import Real, inline, kernel, span
from jointpiv.compute.threads import in_pieces
from jointpiv.flow.field import Flow
from jointpiv.flow.fourier import from_modes, to_modes
from jointpiv.flow.prior import Prior

# Scattered points pin a mode down less than their total weight suggests, and the box's padding has none.
# This only preconditions: it changes how fast a fit converges, and not where to.
_PINNED_SHARE = 0.02
_LEAST_POWER = 1e-4  # of what the data can resolve: such a mode stays at rest, and G stays invertible in float32
_FREE_POWER = 1e9  # of the same, for the mean flow: as good as infinite in float32
_LEAST_TRANSFER = 0.01  # squared; undoing more of the spline's damping would amplify round-off
_PIECE = 16384  # modes per thread's piece


class Scaling(NamedTuple):
    """G = gain * (I - removed * k k^T / |k|^2). `kx`, `ky` and `kz` are the wavenumbers along each axis."""

    gain: np.ndarray
    removed: np.float32
    kx: np.ndarray
    ky: np.ndarray
    kz: np.ndarray


class SmoothnessTerm:
    """E_S for flows on the grid of `like`, beside other terms whose weights add up to `data_weight` per voxel^2.

    Unknowns are (3, nx, ny, nz // 2 + 1) complex64, as `to_modes` gives them. `diagonal` has one such component.
    """

    def __init__(self, like: Flow, prior: Prior, data_weight: float) -> None:
        self._like = like
        self._compressibility = prior.compressibility
        kx, ky, kz = (k.astype(np.float32) for k in like.wavenumbers())
        wavenumbers = np.sqrt(np.add.outer(np.add.outer(kx**2, ky**2), kz**2))
        pinned = np.float32(_PINNED_SHARE * data_weight / np.prod(like.shape))
        power = prior.power(wavenumbers) / np.float32(np.prod(like.spacing))
        power = np.maximum(power, _LEAST_POWER / pinned).astype(np.float32)
        power[0, 0, 0] = _FREE_POWER / pinned
        self.diagonal = 1 / (1 + pinned * power)
        gain = np.sqrt(power * self.diagonal / np.maximum(like.transfer() ** 2, np.float32(_LEAST_TRANSFER)))
        for axis, count in enumerate(like.shape):
            if count % 2 == 0:  # a Nyquist mode has no direction, so its divergence cannot be removed
                np.moveaxis(gain, axis, 0)[count // 2] = 0
        self.scaling = Scaling(gain, np.float32(1 - prior.compressibility**0.5), kx, ky, kz)
        self.grain = max(1, _PIECE // gain[0].size)

    def value(self, unknowns: np.ndarray) -> float:
        """E_S, which has no unit."""
        return sum(in_pieces(_weighted_square, len(self.diagonal), self.diagonal, unknowns, grain=self.grain)) / 2

    def gradient(self, unknowns: np.ndarray) -> np.ndarray:
        """The gradient of E_S by the unknowns: diagonal * y."""
        return self.diagonal * unknowns

    def flow(self, unknowns: np.ndarray) -> Flow:
        """The flow with the coefficients G y."""
        return self._like.with_coefficients(from_modes(self.scaled(unknowns), self._like.shape[2]))

    def unknowns(self, flow: Flow) -> np.ndarray:
        """The y of a flow on this grid, less what G cannot make."""
        gain = self.scaling.gain
        restored = 1 - self._compressibility**-0.5 if self._compressibility else 1.0
        inverse = self.scaling._replace(gain=(gain > 0) / np.maximum(gain, 1e-30), removed=np.float32(restored))
        return self.scaled(to_modes(flow.spline.coefficients), inverse)

    def scaled(self, modes: np.ndarray, by: Scaling | None = None) -> np.ndarray:
        """G modes. G is its own adjoint, so this also turns a gradient by the modes into one by y."""
        out = np.empty_like(modes)
        in_pieces(_scale, len(self.diagonal), by or self.scaling, modes, out, grain=self.grain)
        return out


@inline
def scaled_mode(by: Scaling, modes: np.ndarray, i: int, j: int, k: int) -> tuple[complex, complex, complex]:
    """The three components of G modes, at mode (i, j, k)."""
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
def mode_product(a: complex, b: complex, k: int) -> Real:
    """One mode's share of a scalar product. All but those with kz = 0 stand for their mirror image too."""
    return (a.real * b.real + a.imag * b.imag) * np.float32(2 if k else 1)


@kernel
def _scale(start: int, stop: int, by: Scaling, modes: np.ndarray, out: np.ndarray) -> None:
    for i in span(start, stop):
        for j in range(modes.shape[2]):
            for k in range(modes.shape[3]):
                out[0, i, j, k], out[1, i, j, k], out[2, i, j, k] = scaled_mode(by, modes, i, j, k)


@kernel
def _weighted_square(start: int, stop: int, diagonal: np.ndarray, modes: np.ndarray) -> float:
    total = 0.0
    for c in range(3):
        for i in span(start, stop):
            for j in range(modes.shape[2]):
                for k in range(modes.shape[3]):
                    total += diagonal[i, j, k] * mode_product(modes[c, i, j, k], modes[c, i, j, k], k)
    return total
