"""Exact, unsteady solutions of the Navier-Stokes equations, in voxels and steps.

Each is a Beltrami field b, whose curl is k b. It decays as exp(-nu k^2 t), its pressure over density is -|b|^2 / 2,
and a uniform stream carries it along.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jointpiv.synthetic.flows import Field

_DECAY = 0.01  # per step
_STREAM = np.array([1.5, 0.6, -0.4])
_SPEED = 2.5  # root mean square, at the start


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
        """Of the fluid, by a central difference along its path."""
        step = 1e-3
        velocity = self.velocity(points, time)
        later, earlier = (self.velocity(points + each * velocity, time + each) for each in (step, -step))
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


SOLUTIONS = {"ethier-steinman": ethier_steinman, "vortices": helical_waves}
