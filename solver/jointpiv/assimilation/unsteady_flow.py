"""A flow over space and time, without divergence:

    u(x, t) = U(t) + curl A(x - X(t), t),    U = dX/dt,    A(x, t) = sum over n of  A_n(x) cos(w_n (t - t0))

The box of the modes drifts along X with the mean of the tracks. Eddies change slowly in it, so few n are needed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial
from scipy import ndimage

from jointpiv.assimilation.modes import Modes, grid_over
from jointpiv.compute.separable import along_axes, along_first_axis
from jointpiv.volume import Volume

_TIME_PADDING = 0.3  # of the duration: cosines are flat at their ends, which must lie beyond the frames
_SPLINE_CELL = 1.6  # radians of the shortest wave; a cubic spline then errs by 2 % of that, and less of any other
_SPLINE_MARGIN = 4  # cells; the kernel needs three after the box


@dataclass(frozen=True)
class Basis:
    """What the coefficients A_n multiply, for times from 0 to `duration`.

    box      where the flow holds
    period   (3,) of the modes
    highest  their greatest wavenumber along an axis
    count    of the cosines
    drift    (degree + 1, 3) the coefficients of the polynomial X(t)
    """

    box: Volume
    period: np.ndarray
    highest: float
    duration: float
    count: int
    drift: np.ndarray

    @staticmethod
    def count_for(intervals: int) -> int:
        """The cosines that values at the ends of so many equal intervals determine."""
        return int((1 + _TIME_PADDING) * intervals) + 1

    @cached_property
    def modes(self) -> Modes:
        """The Fourier modes in space."""
        return Modes(self.period, self.highest)

    @property
    def frequencies(self) -> np.ndarray:
        """(count,) w_n, in radians per frame."""
        return np.pi * np.arange(self.count) / ((1 + _TIME_PADDING) * self.duration)

    def cosines(self, times: np.ndarray) -> np.ndarray:
        """(count, 2 m): their values at (m,) times, and then their derivatives. Each has a mean square of 1."""
        frequencies = self.frequencies[:, None]
        phases = frequencies * (times + _TIME_PADDING / 2 * self.duration)
        return np.where(frequencies > 0, np.sqrt(2), 1) * np.c_[np.cos(phases), -frequencies * np.sin(phases)]

    def drift_at(self, time: float, derivative: int = 0) -> np.ndarray:
        """(3,) X, U or dU/dt."""
        return np.asarray(polynomial.polyval(time, polynomial.polyder(self.drift, derivative)), np.float32)


class Snapshot:
    """The flow at one time, for (count, 3, *modes) `coefficients`."""

    def __init__(self, basis: Basis, coefficients: np.ndarray, time: float) -> None:
        cell = _SPLINE_CELL / basis.highest
        self._basis = basis
        self._time = time
        self._like = grid_over(basis.box.grown(_SPLINE_MARGIN * cell), cell)
        potentials = along_first_axis(coefficients, basis.cosines(np.array([time])))
        self._velocity, self._rate = map(basis.modes.curl, potentials)

    def velocities(self, points: np.ndarray) -> np.ndarray:
        """(n, 3) at (n, 3) points."""
        matrices = self._basis.modes.as_spline(self._like, self._basis.drift_at(self._time))
        spline = self._like.with_coefficients(along_axes(self._velocity, matrices))
        return spline(points) + self._basis.drift_at(self._time, 1)

    def accelerations(self, points: np.ndarray) -> np.ndarray:
        """(n, 3) du/dt + (u . grad) u at (n, 3) points."""
        modes = self._basis.modes
        matrices = modes.at_nodes(self._like, self._basis.drift_at(self._time))
        total = along_axes(self._rate, matrices)
        for axis, relative in enumerate(along_axes(self._velocity, matrices)):
            total += relative * along_axes(modes.derivative(self._velocity, axis), matrices)
        spline = self._like.with_coefficients(
            np.stack([ndimage.spline_filter(component, output=np.float32) for component in total])
        )
        return spline(points) + self._basis.drift_at(self._time, 2)
