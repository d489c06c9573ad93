"""MART tomography (Elsinga et al. 2006): an intensity volume whose projections match one exposure's images.

All of a camera's pixels correct the volume at once, so threads own their voxels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jointpiv.cameras.rig import Rig, project_lanes
from jointpiv.compute.jit import clamp, inline, kernel, span
from jointpiv.compute.simd import WIDE, filled_wide, load_wide, store
from jointpiv.compute.threads import in_pieces, thread_map
from jointpiv.energy.observations import Observations
from jointpiv.images.flags import MASKED
from jointpiv.progress import Progress

_ITERATIONS = 5  # as Elsinga et al. advise; later ones change little
_DARK = 0.03  # of a typical peak: a particle image's rim. Pixels below it are empty, and so are their voxels
_DARK_NOISE = 2.5  # deviations, likewise; so 99 % of the background is empty, and MART keeps it so
_EMPTY = np.float32(1e-4)  # a voxel below this is set to 0, and skipped from then on
_SLABS = 4  # each has an image of its own, so that threads never add to the same pixel


class Tomogram(NamedTuple):
    """values (nx, ny, nz) float32; node (i, j, k) lies at `origin + (i, j, k) * step`, in voxels."""

    values: np.ndarray
    origin: np.ndarray
    step: float


def reconstruct(
    observations: Observations, origin: np.ndarray, shape: tuple[int, ...], step: float, progress: Progress
) -> Tomogram:
    """The volume of `shape` nodes, `step` voxels apart, that explains the observations of one exposure."""
    tomogram = Tomogram(np.ones(shape, np.float32), origin.astype(float), float(step))
    images = np.where(
        observations.images > np.maximum(_DARK, _DARK_NOISE * observations.noise)[:, None, None],
        observations.images,
        np.float32(0),
    )

    def correct(camera: int, factors: np.ndarray) -> None:
        factors = np.where(observations.flags[camera] == MASKED, 1, factors).astype(np.float32)
        in_pieces(_sweep, shape[0], tomogram, observations.rig, camera, factors, True, grain=8)

    for camera in range(observations.cameras):  # the start is the geometric mean of the lines of sight
        correct(camera, images[camera] ** (1 / observations.cameras))
    for iteration in range(_ITERATIONS):
        for camera in range(observations.cameras):
            progress((iteration + camera / observations.cameras) / _ITERATIONS, "MART")
            correct(
                camera, images[camera] / np.maximum(project(tomogram, observations.rig, camera, images.shape[1:]), 1e-6)
            )
    return tomogram


def project(tomogram: Tomogram, rig: Rig, camera: int, shape: tuple[int, ...]) -> np.ndarray:
    """The image that a camera would take of the volume."""
    edges = np.linspace(0, len(tomogram.values), _SLABS + 1).astype(int)

    def slab(number: int) -> np.ndarray:
        image = np.zeros(shape, np.float32)
        _sweep(edges[number], edges[number + 1], tomogram, rig, camera, image, False)
        return image

    return np.sum(thread_map(slab, range(_SLABS)), axis=0)


def smoothed(tomogram: Tomogram) -> Tomogram:
    """MART leaves speckle of a voxel's size. This blurs it in place, by (1, 2, 1) along each axis."""
    values = tomogram.values
    taps = np.array([0.25, 0.5, 0.25], np.float32)

    def blur(plane: np.ndarray, axes: tuple[int, ...]) -> None:
        for axis in axes:
            plane[...] = ndimage.correlate1d(plane, taps, axis)

    thread_map(lambda plane: blur(plane, (0, 1)), values)
    thread_map(lambda plane: blur(plane, (0,)), values.swapaxes(0, 1))
    return tomogram


def find_particles(tomogram: Tomogram, floor: float) -> np.ndarray:
    """(n, 4) x, y, z in voxels and the height of the local maxima above `floor`."""
    found = np.concatenate(in_pieces(_maxima, len(tomogram.values), tomogram.values, np.float32(floor), grain=8))
    found[:, :3] = tomogram.origin + found[:, :3] * tomogram.step
    return found


@inline
def _vertex(before: float, top: float, after: float) -> float:
    """Where a Gaussian through three values peaks."""
    low = np.log(max(before, 1e-3 * top) / top)
    high = np.log(max(after, 1e-3 * top) / top)
    return (low - high) / (2 * (low + high) - 1e-9)


@kernel
def _maxima(start: int, stop: int, values: np.ndarray, floor: float) -> np.ndarray:
    found = np.empty(((stop - start + 1) * values[0].size // 8 + values.size // 64 + 8, 4), np.float32)
    count = 0
    for i in range(max(start, 1), min(stop, len(values) - 1)):
        for j in range(1, values.shape[1] - 1):
            for k in range(1, values.shape[2] - 1):
                top = values[i, j, k]
                higher = 0
                if top > floor:
                    for n in range(27):
                        higher += values[i + n // 9 - 1, j + n // 3 % 3 - 1, k + n % 3 - 1] >= top
                if higher == 1 and count < len(found):
                    found[count, 0] = i + _vertex(values[i - 1, j, k], top, values[i + 1, j, k])
                    found[count, 1] = j + _vertex(values[i, j - 1, k], top, values[i, j + 1, k])
                    found[count, 2] = k + _vertex(values[i, j, k - 1], top, values[i, j, k + 1])
                    found[count, 3] = top
                    count += 1
    return found[:count]


@kernel
def _sweep(start: int, stop: int, tomogram: Tomogram, rig: Rig, camera: int, image: np.ndarray, backward: bool) -> None:
    """Add the voxels to the image or, `backward`, multiply them by it. Along z, pixels are linear over 32 voxels."""
    values = tomogram.values
    origin = tomogram.origin
    step = tomogram.step
    ends = np.zeros((2, WIDE), np.float32)
    depths = np.zeros(WIDE, np.float32)
    depths[1] = 32 * step
    one = np.float32(1)
    lit = np.zeros(33, np.uint64)
    for i in span(start, stop):
        for j in span(0, values.shape[1]):
            for first in range(0, values.shape[2], 32):
                count = np.uint64(0)
                for k in span(first, min(first + 32, values.shape[2])):
                    lit[count] = k
                    count += np.uint64(values[i, j, k] > 0)
                if count:
                    z = load_wide(depths, 0) + (origin[2] + first * step)
                    across = filled_wide(origin[0] + i * step)
                    columns, rows = project_lanes(rig, camera, across, filled_wide(origin[1] + j * step), z)
                    store(ends, 0, columns)
                    store(ends, WIDE, rows)
                for n in range(count):
                    k = lit[n]
                    share = (np.float32(k) - np.float32(first)) / np.float32(32)
                    x = clamp(ends[0, 0] + share * (ends[0, 1] - ends[0, 0]), one, np.float32(image.shape[1] - 2))
                    y = clamp(ends[1, 0] + share * (ends[1, 1] - ends[1, 0]), one, np.float32(image.shape[0] - 2))
                    left = np.uint32(x)
                    top = np.uint32(y)
                    right = left + np.uint32(1)
                    bottom = top + np.uint32(1)
                    dx = x - np.float32(left)
                    dy = y - np.float32(top)
                    value = values[i, j, k]
                    if backward:
                        upper = image[top, left] + dx * (image[top, right] - image[top, left])
                        lower = image[bottom, left] + dx * (image[bottom, right] - image[bottom, left])
                        value *= upper + dy * (lower - upper)
                        values[i, j, k] = value if value > _EMPTY else 0
                    else:
                        image[top, left] += value * (one - dx) * (one - dy)
                        image[top, right] += value * dx * (one - dy)
                        image[bottom, left] += value * (one - dx) * dy
                        image[bottom, right] += value * dx * dy
