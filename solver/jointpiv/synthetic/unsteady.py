"""Exact, unsteady solutions of the Navier-Stokes equations, in voxels and steps.

A `Solution` is a Beltrami field b, whose curl is k b. It decays as exp(-nu k^2 t), its pressure over density is
-|b|^2 / 2, and a uniform stream carries it along.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from jointpiv.synthetic.flows import Field, past_sphere, sphere_radius
from jointpiv.synthetic.simulated import SimulatedTurbulence

_DECAY = 0.01  # per step
_STREAM = np.array([1.5, 0.6, -0.4])
_SPEED = 2.5  # root mean square, at the start
_FIRST_SHARE = 0.4  # of the steady stream past the sphere
_GAIN = 0.03  # of it, per step


@dataclass(frozen=True)
class Solution:
    """An exact unsteady flow, with its acceleration and pressure, in voxels and steps."""

    shape: Field
    wavenumber: float

    @property
    def viscosity(self) -> float:
        return _DECAY / self.wavenumber**2

    def _eddies(self, points: np.ndarray, time: float) -> np.ndarray:
        return np.exp(-_DECAY * time) * self.shape(points - time * _STREAM)

    def velocity(self, points: np.ndarray, time: float) -> np.ndarray:
        return _STREAM + self._eddies(points, time)

    def pressure(self, points: np.ndarray, time: float) -> np.ndarray:
        """Over the density."""
        return -0.5 * (self._eddies(points, time) ** 2).sum(axis=1)

    def acceleration(self, points: np.ndarray, time: float) -> np.ndarray:
        return _along_path(self.velocity, points, time)


class SpeedingStream:
    """The potential flow past the sphere, in a stream that speeds up steadily."""

    viscosity = 0.0

    def __init__(self, size: np.ndarray, rng: np.random.Generator) -> None:
        self._shape = past_sphere(size, rng)
        self._radius = sphere_radius(size)
        self._stream = self._shape(np.full((1, 3), 1e9))[0, 0]

    def velocity(self, points: np.ndarray, time: float) -> np.ndarray:
        return (_FIRST_SHARE + _GAIN * time) * self._shape(points)

    def pressure(self, points: np.ndarray, time: float) -> np.ndarray:
        """Over the density, by Bernoulli's equation."""
        potential = self._stream * points[:, 0] * (1 + (self._radius / np.linalg.norm(points, axis=1)) ** 3 / 2)
        return -_GAIN * potential - 0.5 * np.square(self.velocity(points, time)).sum(axis=1)

    def acceleration(self, points: np.ndarray, time: float) -> np.ndarray:
        return _along_path(self.velocity, points, time)


def _along_path(velocity: Callable[[np.ndarray, float], np.ndarray], points: np.ndarray, time: float) -> np.ndarray:
    """The fluid's acceleration, by a central difference."""
    step = 1e-3
    here = velocity(points, time)
    later, earlier = (velocity(points + offset * here, time + offset) for offset in (step, -step))
    return (later - earlier) / (2 * step)


def ethier_steinman(size: np.ndarray, rng: np.random.Generator) -> Solution:
    """Ethier and Steinman's flow (1994), with a = pi / 4 and d = pi / 2 over the longest side, turned at random."""
    a, d = np.array([np.pi / 4, np.pi / 2]) / (size.max() / 2)
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]

    def shape(points: np.ndarray) -> np.ndarray:
        x = points @ turn
        y = np.roll(x, -1, axis=1)
        z = np.roll(x, -2, axis=1)
        return -(np.exp(a * x) * np.sin(a * y + d * z) + np.exp(a * z) * np.cos(a * x + d * y)) @ turn.T

    return _scaled(shape, d, size, rng)


def helical_waves(size: np.ndarray, rng: np.random.Generator) -> Solution:
    """Twelve helical waves of one length, 160 voxels, and one hand. They make a tangle of vortices."""
    k = 2 * np.pi / 160
    along, other = rng.normal(size=(2, 12, 3))
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    first = np.cross(along, other)
    second = np.cross(along, first)

    def shape(points: np.ndarray) -> np.ndarray:
        phases = k * points @ along.T + 10 * other[:, 0]
        return np.cos(phases) @ first - np.sin(phases) @ second

    return _scaled(shape, k, size, rng)


def _scaled(shape: Field, wavenumber: float, size: np.ndarray, rng: np.random.Generator) -> Solution:
    gain = _SPEED / np.sqrt((shape(rng.uniform(-size / 2, size / 2, (2000, 3))) ** 2).sum(axis=1).mean())
    return Solution(lambda points: gain * shape(points), wavenumber)


UnsteadyFlow = Solution | SpeedingStream | SimulatedTurbulence
SOLUTIONS: dict[str, Callable[[np.ndarray, np.random.Generator], UnsteadyFlow]] = {
    "ethier-steinman": ethier_steinman,
    "vortices": helical_waves,
    "sphere": SpeedingStream,
    "simulated": SimulatedTurbulence,
    "simulated-forced": partial(SimulatedTurbulence, forced=True),
}
