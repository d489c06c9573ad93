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

# Scattered points pin a mode down less than their total weight suggests, and the box's padding has none. This only
# preconditions: anything from 0.1 to 1 converges about as fast, for full volumes and for half empty ones.
_PINNED_SHARE = 0.3
_LEAST_POWER = 1e-4  # of what the data can resolve: such a mode stays at rest, and G stays invertible in float32
_FREE_POWER = 1e9  # of the same, for the mean flow: as good as infinite in float32
_LEAST_TRANSFER = 0.01  # squared; undoing more of the spline's damping would amplify round-off
_PIECE = 32768  # modes per thread's piece


class Scaling(NamedTuple):
    """G = gain * (I - removed * k k^T / |k|^2), for `as_planes`: `gain` is (nx, m), `kx` (nx,), `ky` and `kz` (m,)."""

    gain: np.ndarray
    removed: np.float32
    kx: np.ndarray
    ky: np.ndarray
    kz: np.ndarray


class SmoothnessTerm:
    """E_S for flows on the grid of `like`, beside other terms whose weights add up to `data_weight` per voxel^2.

    Unknowns are (3, nx, ny, nz // 2 + 1) complex64, as `to_modes` gives them. `diagonal` is (nx, m), like the gain.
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
        diagonal = 1 / (1 + pinned * power)
        gain = np.sqrt(power * diagonal / np.maximum(like.transfer() ** 2, np.float32(_LEAST_TRANSFER)))
        for axis, count in enumerate(like.shape):
            if count % 2 == 0:  # a Nyquist mode has no direction, so its divergence cannot be removed
                np.moveaxis(gain, axis, 0)[count // 2] = 0
        across = map(_per_part, np.meshgrid(ky, kz, indexing="ij"))
        self.scaling = Scaling(_per_part(gain), np.float32(1 - prior.compressibility**0.5), kx, *across)
        self.diagonal = _per_part(diagonal)
        self.grain = max(1, _PIECE // gain[0].size)

    def value(self, unknowns: np.ndarray) -> float:
        """E_S, which has no unit."""
        squares = np.einsum("cim,cim,im->m", as_planes(unknowns), as_planes(unknowns), self.diagonal)
        return float(squares @ np.where(self.scaling.kz, 1, 0.5))

    def gradient(self, unknowns: np.ndarray) -> np.ndarray:
        """The gradient of E_S by the unknowns: diagonal * y."""
        return (self.diagonal * as_planes(unknowns)).view(np.complex64).reshape(unknowns.shape)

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
        in_pieces(_scale, len(self.diagonal), by or self.scaling, as_planes(modes), as_planes(out), grain=self.grain)
        return out


def as_planes(modes: np.ndarray) -> np.ndarray:
    """(3, nx, m) float32, for kernels: a view of modes, with each plane's real and imaginary parts in one row."""
    return modes.view(np.float32).reshape(*modes.shape[:2], -1)


def _per_part(values: np.ndarray) -> np.ndarray:
    """(..., ny, nz // 2 + 1) -> (..., m): each value for both parts of its mode."""
    return np.repeat(values.astype(np.float32), 2, axis=-1).reshape(*values.shape[:-2], -1)


@inline
def scaled_mode(by: Scaling, planes: np.ndarray, i: int, m: int) -> tuple[Real, Real, Real]:
    """The three components of G modes, at part m of plane i."""
    kx = by.kx[i]
    ky = by.ky[m]
    kz = by.kz[m]
    gain = by.gain[i, m]
    u = planes[0, i, m]
    v = planes[1, i, m]
    w = planes[2, i, m]
    along = (kx * u + ky * v + kz * w) * (by.removed / (kx * kx + ky * ky + kz * kz + np.float32(1e-20)))
    return gain * (u - kx * along), gain * (v - ky * along), gain * (w - kz * along)


@inline
def multiplicity(by: Scaling, m: int) -> Real:
    """How often part m counts in a scalar product. A mode with kz > 0 stands for its mirror image too."""
    return np.float32(2) if by.kz[m] else np.float32(1)


@kernel
def _scale(start: int, stop: int, by: Scaling, planes: np.ndarray, out: np.ndarray) -> None:
    for i in span(start, stop):
        for m in span(0, planes.shape[2]):
            out[0, i, m], out[1, i, m], out[2, i, m] = scaled_mode(by, planes, i, m)
