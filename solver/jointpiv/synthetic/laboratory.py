"""Particle images as a lens and a sensor make them. Nothing here shares a model with the solver.

    h = |Fourier transform of (pupil * exp(2 pi i W))|^2, averaged over a pixel

W is the wavefront's error in waves: defocus * rho^2 + astigmatism * rho^2 cos(2 phi) + coma * rho^3 cos(phi).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

_REACH = 8  # pixels that are drawn to either side; they hold the first three rings
_SAMPLES = 7  # per pixel; odd, so that a pixel's mean is centred, and linear interpolation is then good to 1 %
_PUPIL_SAMPLES = 65  # across the pupil; the pattern then repeats only far beyond the reach
_PLANES = 17  # of depth, between which the pattern is interpolated
_FIRST_ZERO = 0.61  # cycles across the pupil's radius, at Airy's first dark ring
_BLACK_LEVEL = 100.0  # electrons of stray light, which has its own shot noise
_READ_NOISE = 6.0  # electrons, as in a high-speed CMOS sensor
_FULL_WELL = 4095  # twelve bits, at one count per electron


@dataclass(frozen=True)
class Laboratory:
    """The defaults are a good recording.

    airy_radius   of the first dark ring, in pixels
    defocus       in waves at the volume's front; the middle is in focus
    astigmatism   in waves, along a direction that differs between the cameras; so does `coma`
    glare_points  pixels between the two highlights of a soap bubble
    electrons     in the brightest pixel of a median particle in focus
    spread        of the logarithm of the particles' brightness
    speckle       of that logarithm, between views
    shake         pixels by which the cameras lie off, at most, in each exposure after the first
    specks        of dirt on each camera's window, per particle
    duty          the exposure time over the time step; above 0, the particles leave streaks
    """

    airy_radius: float = 1.8
    defocus: float = 0.15
    astigmatism: float = 0.0
    coma: float = 0.0
    glare_points: float = 0.0
    electrons: float = 600.0
    spread: float = 0.3
    speckle: float = 0.05
    shake: float = 0.0
    specks: float = 0.0
    duty: float = 0.0

    def patterns(self, direction: float) -> np.ndarray:
        """(planes, y, x) h from the back of the volume to its front, finely sampled. `direction` is in radians."""
        across = np.linspace(-1, 1, _PUPIL_SAMPLES)
        along = across * np.cos(direction) + across[:, None] * np.sin(direction)
        squares = across**2 + across[:, None] ** 2
        pixels = np.arange(-_REACH * _SAMPLES, _REACH * _SAMPLES + 1) / _SAMPLES
        transform = np.exp(-2j * np.pi * _FIRST_ZERO / self.airy_radius * np.outer(pixels, across))

        def pattern(waves: np.ndarray) -> np.ndarray:
            field = transform @ ((squares <= 1) * np.exp(2j * np.pi * waves)) @ transform.T
            return ndimage.uniform_filter(np.abs(field) ** 2, _SAMPLES, mode="constant")

        # Less the tilt that would move the centroid off the chief ray.
        fixed = self.astigmatism * (2 * along**2 - squares) + self.coma * (squares - 1) * along
        planes = [pattern(fixed + depth * self.defocus * squares) for depth in np.linspace(-1, 1, _PLANES)]
        return np.array(planes) / pattern(0 * squares).max()

    def shakes(self, jacobians: np.ndarray, exposures: int, seed: int) -> np.ndarray:
        """(exposures, cameras, 2) pixels, for (cameras, 2, 3) Jacobians. No part of them equals a move of the fluid."""
        across = linalg.null_space(jacobians.reshape(-1, 3).T)
        draws = np.random.default_rng([seed, 4]).normal(size=(exposures, len(across)))
        shifts = (draws @ across @ across.T).reshape(exposures, -1, 2)
        shifts *= self.shake / np.linalg.norm(shifts, axis=2).max(axis=1)[:, None, None]
        shifts[0] = 0
        return shifts

    def images(
        self, pixels: np.ndarray, depths: np.ndarray, shape: tuple[int, int], camera: int, seed: int,
        moves: np.ndarray | None = None,
    ) -> np.ndarray:  # fmt: skip
        """(exposures, rows, columns) uint16, for (exposures, n, 2) pixels and (exposures, n) depths from -1 to 1.

        A particle whose depth is NaN is dark. `moves` are like `pixels`, per time step, and are needed for streaks.
        """
        count = depths.shape[1]
        brightness = self.electrons * np.exp(np.random.default_rng([seed, 2]).normal(0, self.spread, count))
        rng = np.random.default_rng([seed, 3, camera])
        direction = rng.uniform(0, 2 * np.pi)
        patterns = self.patterns(direction)
        glare = self.glare_points / 2 * np.array([np.cos(direction), np.sin(direction)])
        sides = (glare, -glare) if self.glare_points else (glare,)

        specks = rng.uniform(0, shape[::-1], (round(self.specks * np.isfinite(depths[0]).sum()), 2))
        still = _drawn(patterns, specks, np.zeros(len(specks)), np.full(len(specks), self.electrons), shape)
        images = []
        paths = np.zeros_like(pixels) if moves is None else self.duty * moves
        for centres, depth, path in zip(pixels, depths, paths, strict=True):
            lit = np.isfinite(depth)
            instants = 1 + int(np.linalg.norm(path[lit], axis=1).max(initial=0))  # under a pixel apart
            peaks = brightness[lit] * rng.lognormal(0, self.speckle, lit.sum()) / instants
            shifts = [side + ((n + 0.5) / instants - 0.5) * path[lit] for side in sides for n in range(instants)]
            light = still + sum(_drawn(patterns, centres[lit] + shift, depth[lit], peaks, shape) for shift in shifts)
            images.append(rng.poisson(light + _BLACK_LEVEL) + rng.normal(0, _READ_NOISE, shape))
        return np.clip(np.rint(images), 0, _FULL_WELL).astype(np.uint16)


def _drawn(
    patterns: np.ndarray, centres: np.ndarray, depths: np.ndarray, peaks: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """The sum of the patterns at (n, 2) centres and (n,) depths, times the (n,) peaks."""
    image = np.zeros(shape[0] * shape[1])
    planes = (np.clip(depths, -1, 1) + 1) * (_PLANES - 1) / 2
    pixels = np.rint(centres).astype(int)
    offsets = np.arange(1 - _REACH, _REACH)[:, None]
    x = pixels[:, 0] + offsets
    for y in pixels[:, 1] + offsets:
        places = (planes, (y - centres[:, 1] + _REACH) * _SAMPLES, (x - centres[:, 0] + _REACH) * _SAMPLES)
        light = peaks * ndimage.map_coordinates(patterns, np.broadcast_arrays(*places), order=1, mode="nearest")
        seen = (x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0])
        image += np.bincount((y * shape[1] + x)[seen], light[seen], image.size)
    return image.reshape(shape)
