"""Turbulence that obeys the Navier-Stokes equations, from a pseudo-spectral simulation. In voxels and steps.

The volume is a part of its periodic box, which drifts with a stream, so fluid enters and leaves. The eddies decay
slowly, and their Kolmogorov length is about 4 voxels.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import fft, ndimage

_CELL = 6.0  # voxels: the shortest wave that is kept then has k times the Kolmogorov length of 1.5
_BEYOND = 128.0  # voxels of the box outside the volume: four particle spacings, where the seeding is thin
_STREAM = np.array([1.6, -0.8, 0.5])
_SPEED = 6.0  # root mean square of the random field that the simulation starts from
_LONGEST_WAVE = 300.0  # voxels; the energy peaks there
_STEP = 0.5  # so that the flow is known at the middle of each step too
_COURANT = 1.1  # cells per step at the fastest point; viscosity damps what grows there beyond 0.8
_SPIN_UP = 25.0  # steps: two turns of the large eddies, in which they form the small ones

# The body force stirs at about two particle spacings, as small plumes do, and is as strong as the pressure's.
_FORCE = 0.4
_FORCE_WAVE = 80.0
_FORCE_PERIOD = 30.0


class SimulatedTurbulence:
    """Known at whole and half steps from 0 on. If it is `forced`, an oscillating body force acts on it."""

    viscosity = 4.0

    def __init__(self, size: np.ndarray, rng: np.random.Generator, forced: bool = False) -> None:
        self._shape = tuple(fft.next_fast_len(int((side + _BEYOND) / _CELL), real=True) for side in size)
        along = zip((fft.fftfreq, fft.fftfreq, fft.rfftfreq), self._shape, strict=True)
        self._k = 2 * np.pi * np.array(np.meshgrid(*(f(n, _CELL) for f, n in along), indexing="ij"), np.float32)
        self._squares = np.square(self._k).sum(axis=0)
        self._kept = (self._squares > 0) & (self._squares < (2 / 3 * np.pi / _CELL) ** 2)  # so that nothing aliases
        self._over_squares = self._kept / np.maximum(self._squares, np.float32(1e-9))
        k = np.sqrt(self._squares)
        ring = np.exp(-np.square(k * _FORCE_WAVE / np.pi - 2) * 4)
        start = self._random(rng, k * (k * k + (2 * np.pi / _LONGEST_WAVE) ** 2) ** (-17 / 12) * np.exp(-8 * k), _SPEED)
        self._force = self._random(rng, ring, _FORCE * forced)
        for step in range(round(-_SPIN_UP / _STEP), 0):
            start = self._advanced(start, step * _STEP)
        self._states = [start]
        self._splines = functools.lru_cache(4)(self._spline)

    def velocity(self, points: np.ndarray, time: float) -> np.ndarray:
        return _STREAM + self._sampled("velocity", points, time)

    def pressure(self, points: np.ndarray, time: float) -> np.ndarray:
        """Over the density."""
        return self._sampled("pressure", points, time)[:, 0]

    def acceleration(self, points: np.ndarray, time: float) -> np.ndarray:
        return self._sampled("acceleration", points, time)

    def _random(self, rng: np.random.Generator, amplitudes: np.ndarray, rms: float) -> np.ndarray:
        modes = self._across(amplitudes * self._modes(rng.normal(size=(3, *self._shape)).astype(np.float32)))
        return (modes * rms / np.sqrt(3 * np.mean(self._values(modes) ** 2))).astype(np.complex64)

    def _modes(self, values: np.ndarray) -> np.ndarray:
        return self._kept * fft.rfftn(values, axes=(-3, -2, -1))

    def _values(self, modes: np.ndarray) -> np.ndarray:
        return fft.irfftn(modes, self._shape, axes=(-3, -2, -1))

    def _across(self, modes: np.ndarray) -> np.ndarray:
        """Their part without divergence."""
        return modes - self._k * (self._over_squares * (self._k * modes).sum(axis=0))

    def _advection(self, state: np.ndarray) -> np.ndarray:
        """The modes of div(u u)."""
        u = self._values(state)
        total = np.zeros_like(state)
        for a, b in zip(*np.triu_indices(3), strict=True):
            product = 1j * self._modes(u[a] * u[b])
            total[a] += self._k[b] * product
            total[b] += self._k[a] * product if a != b else 0
        return total

    def _other_forces(self, state: np.ndarray, time: float) -> np.ndarray:
        """All but the pressure's."""
        return float(np.cos(2 * np.pi * time / _FORCE_PERIOD)) * self._force - self.viscosity * self._squares * state

    def _advanced(self, state: np.ndarray, time: float) -> np.ndarray:
        """After `_STEP`, by Wicker and Skamarock's three-stage Runge-Kutta method."""
        fastest = np.linalg.norm(self._values(state), axis=0).max()
        count = int(np.ceil(fastest * _STEP / (_COURANT * _CELL)))
        step = _STEP / count
        for n in range(count):
            start = state
            for reached, share in ((0, 1 / 3), (1 / 3, 1 / 2), (1 / 2, 1)):
                forces = self._other_forces(state, time + (n + reached) * step)
                state = start + share * step * (forces - self._across(self._advection(state)))
        return state

    def _spline(self, quantity: str, step: int) -> list[np.ndarray]:
        while len(self._states) <= step:
            self._states.append(self._advanced(self._states[-1], (len(self._states) - 1) * _STEP))
        modes = self._states[step]
        if quantity != "velocity":
            pressure = 1j * self._over_squares * (self._k * self._advection(modes)).sum(axis=0)
            acceleration = self._other_forces(modes, step * _STEP) - 1j * self._k * pressure
            modes = pressure[None] if quantity == "pressure" else acceleration
        return [ndimage.spline_filter(component, mode="grid-wrap") for component in self._values(modes)]

    def _sampled(self, quantity: str, points: np.ndarray, time: float) -> np.ndarray:
        step = round(time / _STEP)
        assert 0 <= step * _STEP == time
        places = (points - time * _STREAM).T / _CELL
        splines = self._splines(quantity, step)
        return np.array(
            [ndimage.map_coordinates(spline, places, mode="grid-wrap", prefilter=False) for spline in splines]
        ).T
