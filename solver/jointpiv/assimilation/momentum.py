"""How far a flow is from obeying the momentum equation, at one time. The force that it leaves unexplained is

    f = du/dt - u x curl u - viscosity laplace u + a gradient

The curl removes that gradient, and with it the pressure. A smooth mask m limits the equation to the fluid that was
seen, so nothing is assumed of what flows in. The residual is the modes of

    r = m curl f = curl(m f) - grad m x f
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from jointpiv.assimilation.modes import Matrices, Modes
from jointpiv.compute.jit import Real, inline, kernel, span
from jointpiv.compute.separable import along_axes

Vector = tuple[Real, Real, Real]

_BLUR = 1.0  # cells: the narrowest Gaussian that the nodes sample without aliasing


def smooth_mask(holds: np.ndarray, spacing: float) -> np.ndarray:
    """(4, nx, ny, nz) float32: m and its gradient, from a bool at nodes `spacing` apart."""
    orders = ((0, 0, 0), *np.eye(3, dtype=int))
    mask = np.stack(
        [ndimage.gaussian_filter(holds.astype(np.float32), _BLUR, order, mode="constant") for order in orders]
    )
    mask[1:] /= np.float32(spacing)
    return mask


class Residual:
    """r for the modes of a `velocity`, and of its `rate`, which is du/dt - viscosity laplace u.

    `sampling` gives values at the `mask`'s nodes, and `analysis` is its adjoint.
    """

    def __init__(
        self, modes: Modes, mask: np.ndarray, sampling: Matrices, analysis: Matrices, velocity: np.ndarray,
        rate: np.ndarray,
    ) -> None:  # fmt: skip
        self._modes = modes
        self._mask = mask[0].reshape(-1), mask[1:].reshape(3, -1)
        self._sampling = sampling
        self._analysis = analysis
        self._velocity = along_axes(velocity, sampling)
        self._vorticity = along_axes(modes.curl(velocity), sampling)
        masked = along_axes(rate, sampling)
        rim = np.empty_like(masked)
        _force(*self._mask, *(array.reshape(3, -1) for array in (self._velocity, self._vorticity, masked, rim)))
        self.values = modes.curl(along_axes(masked, analysis))
        self.values -= along_axes(rim, analysis)

    def adjoint(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradients of the sum of `weights` * r, by the velocity and by the rate. It can be called only once."""
        by_rate = along_axes(self._modes.curl(weights), self._sampling)
        rim = along_axes(weights, self._sampling)
        _force_adjoint(
            *self._mask, *(array.reshape(3, -1) for array in (self._velocity, self._vorticity, by_rate, rim))
        )
        by_velocity = self._modes.curl(along_axes(self._vorticity, self._analysis))
        by_velocity += along_axes(self._velocity, self._analysis)
        return by_velocity, along_axes(by_rate, self._analysis)


@inline
def _at(field: np.ndarray, n: int) -> Vector:
    return field[0, n], field[1, n], field[2, n]


@inline
def _put(field: np.ndarray, n: int, value: Vector) -> None:
    field[0, n], field[1, n], field[2, n] = value


@inline
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def _times(factor: Real, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@kernel
def _force(m: np.ndarray, slope: np.ndarray, u: np.ndarray, w: np.ndarray, rate: np.ndarray, rim: np.ndarray) -> None:
    """rate <- m f, and rim <- slope x f, for the velocity u and the vorticity w. Vectors are (3, nodes)."""
    for n in span(0, len(m)):
        force = _minus(_at(rate, n), _cross(_at(u, n), _at(w, n)))
        _put(rim, n, _cross(_at(slope, n), force))
        _put(rate, n, _times(m[n], force))


@kernel
def _force_adjoint(
    m: np.ndarray, slope: np.ndarray, u: np.ndarray, w: np.ndarray, rate: np.ndarray, rim: np.ndarray
) -> None:
    """From the gradients by m f in `rate` and by -slope x f in `rim`: u, w and rate <- the gradients by each."""
    for n in span(0, len(m)):
        by_force = _minus(_times(m[n], _at(rate, n)), _cross(_at(rim, n), _at(slope, n)))
        by_u = _cross(by_force, _at(w, n))
        _put(w, n, _cross(_at(u, n), by_force))
        _put(u, n, by_u)
        _put(rate, n, by_force)
