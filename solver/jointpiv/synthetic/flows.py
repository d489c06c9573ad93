"""Divergence-free flows, as functions from (n, 3) positions to (n, 3) displacements per step, all in voxels.

Each maker takes the volume's (3,) size and a random generator. Positions count from the volume's centre.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Field = Callable[[np.ndarray], np.ndarray]


def vortex_ring(size: np.ndarray, rng: np.random.Generator) -> Field:
    """A ring that travels along x, from a Stokes stream function r^2 g(x, r), with a gentle swirl."""
    radius = 0.26 * size[1:].min()
    core = 0.16 * size[1:].min()

    def field(points: np.ndarray) -> np.ndarray:
        x, y, z = points.T
        square = (y * y + z * z) / radius**2
        g = np.exp(-((x / core) ** 2) - (radius / (2 * core)) ** 2 * (square - 1) ** 2)
        along = 2 * g * (1 - 2 * (radius / (2 * core)) ** 2 * square * (square - 1))
        outward = 2 * x * g / core**2
        swirl = 0.8 * g / radius
        return 1.5 * np.c_[along + 0.4, outward * y - swirl * z, outward * z + swirl * y]

    return field


def turbulence(size: np.ndarray, rng: np.random.Generator) -> Field:
    """Random waves with Kolmogorov's spectrum, about as rough as the paper's data. It does not solve Navier-Stokes."""
    k = np.geomspace(2 * np.pi / 900, 0.6, 400)
    amplitudes = np.sqrt(k ** (-2 / 3) * np.exp(-10 * k))
    return _waves(k, amplitudes * 0.018 * np.sqrt(30 / ((amplitudes * k) ** 2).sum()), rng)


def fine_eddies(size: np.ndarray, rng: np.random.Generator) -> Field:
    """Turbulence, plus eddies of a voxel's strength that are far smaller than any particle spacing."""
    large = turbulence(size, rng)
    small = _waves(rng.uniform(0.8, 1.6, 60), np.full(60, 1.2 * np.sqrt(2 / 60)), rng)
    return lambda points: large(points) + small(points)


def shear_layer(size: np.ndarray, rng: np.random.Generator) -> Field:
    """Opposed streams between no-slip walls at the y faces, with a wavy layer 8 voxels thick between them."""
    half = size[1] / 2
    wavenumber = 2 * np.pi / 160

    def field(points: np.ndarray) -> np.ndarray:
        x, y, _ = points.T
        envelope = 5 * np.exp(-((y / 40) ** 2))
        bent = y - envelope * np.sin(wavenumber * x)  # streamlines are its contours
        speed = 3 * np.tanh(bent / 4) * np.tanh(np.maximum(half - np.abs(bent), 0) / 10)
        by_y = 1 + 2 * y / 40**2 * envelope * np.sin(wavenumber * x)
        return np.c_[speed * by_y, speed * envelope * wavenumber * np.cos(wavenumber * x), np.zeros(len(x))]

    return field


def jet(size: np.ndarray, rng: np.random.Generator) -> Field:
    """A round core that moves 36 voxels along x, inside a sleeve that moves 6 backwards, in weak turbulence."""
    stirred = turbulence(size, rng)
    radius = 0.25 * size[1:].min()

    def field(points: np.ndarray) -> np.ndarray:
        outward = np.hypot(points[:, 1], points[:, 2]) - radius
        speed = 18 * (1 - np.tanh(outward / 14)) - 6 * np.exp(-((outward / 30 - 1.5) ** 2))
        return 0.25 * stirred(points) + speed[:, None] * [1, 0, 0]

    return field


def boundary_layer(size: np.ndarray, rng: np.random.Generator) -> Field:
    """Ekman's spiral over a no-slip wall at the lowest y. Its scale is 16 voxels, and the outer speed 10."""

    def field(points: np.ndarray) -> np.ndarray:
        velocity = 10 * (1 - np.exp(-(1 + 1j) * (points[:, 1] + size[1] / 2) / 16))
        return np.c_[velocity.real, np.zeros(len(points)), velocity.imag]

    return field


def sphere_radius(size: np.ndarray) -> float:
    """Return the radius of the opaque sphere in the middle of the volume, in the flows called "sphere"."""
    return 0.2 * float(size.min())


def past_sphere(size: np.ndarray, rng: np.random.Generator) -> Field:
    """The potential flow of a stream of 5 voxels along x, which slips past the sphere."""

    def field(points: np.ndarray) -> np.ndarray:
        squares = np.square(points).sum(axis=1, keepdims=True)
        doublet = (sphere_radius(size) ** 2 / squares) ** 1.5 / 2
        return 5 * ((1 + doublet) * [1, 0, 0] - 3 * doublet * points * points[:, :1] / squares)

    return field


def convection_cell(size: np.ndarray, rng: np.random.Generator) -> Field:
    """A roll in a closed box. Its plumes rise and sink beside the x faces, with eddies finer than any seeding."""
    eddies = _waves(rng.uniform(0.35, 0.7, 40), np.full(40, 0.25), rng)

    def potential(points: np.ndarray) -> np.ndarray:
        across = np.clip(2 * points / size, -1, 1)
        closed = np.prod((1 - across**4) ** 2, axis=1, keepdims=True)
        return closed * ([0, 0, 1.2 * size[:2].min()] + 6 * across[:, :1] ** 4 * eddies(points))

    def field(points: np.ndarray) -> np.ndarray:
        x, y, z = ((potential(points + step) - potential(points - step)) / 0.2 for step in 0.1 * np.eye(3))
        return np.c_[y[:, 2] - z[:, 1], z[:, 0] - x[:, 2], x[:, 1] - y[:, 0]]

    return field


def _waves(k: np.ndarray, amplitudes: np.ndarray, rng: np.random.Generator) -> Field:
    along, other = rng.normal(size=(2, len(k), 3))
    across = np.cross(along, other)
    wavevectors = (along * (k / np.linalg.norm(along, axis=1))[:, None]).astype(np.float32)
    weights = (across * (amplitudes / np.linalg.norm(across, axis=1))[:, None]).astype(np.float32)
    phases = rng.uniform(0, 2 * np.pi, len(k)).astype(np.float32)

    def field(points: np.ndarray) -> np.ndarray:
        parts = np.array_split(points.astype(np.float32), 1 + len(points) // 2000)
        return np.concatenate([np.cos(part @ wavevectors.T + phases) @ weights for part in parts]).astype(float)

    return field


FLOWS = {
    "ring": vortex_ring,
    "turbulence": turbulence,
    "fine": fine_eddies,
    "shear": shear_layer,
    "jet": jet,
    "boundary layer": boundary_layer,
    "sphere": past_sphere,
    "cell": convection_cell,
}
