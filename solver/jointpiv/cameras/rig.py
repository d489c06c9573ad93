"""All cameras in the one form that kernels evaluate: a polynomial over a linear denominator.

A pinhole is exact at degree 1 and Soloff's model at degree 3. Any other model is fitted once, over
the domain, so that adding a model never touches a kernel.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jointpiv.cameras.pinhole import fit_pinhole
from jointpiv.cameras.polynomial import all_exponents, monomials
from jointpiv.compute.jit import Real, inline, kernel, span
from jointpiv.compute.simd import WIDE, filled_wide, load_wide, stay_scalar, store
from jointpiv.compute.threads import in_pieces
from jointpiv.volume import Volume

_TOLERANCE = 0.005  # pixels: a tenth of a real particle image's position error
_HIGHEST_DEGREE = 6  # 84 terms; a higher one gains nothing in float32
_SAMPLES = 9  # per axis: enough beyond the highest degree that the fit does not swing between them
_BATCH = 8 * WIDE  # points that are projected together; they stay in the first cache
_DECOY_OFFSET = 10.0  # pixels: beyond any particle image, and small beside the changes of seeding and light
_DECOY_TRIALS = 200  # the best of these leaves any two of four cameras about half that offset apart


class Rig(NamedTuple):
    """Cameras from voxels to pixels.

    coefficients  (terms, 3, cameras) float32: x w, y w and w
    matrices      (cameras, 3, 4) the nearest pinholes, to start lines of sight from
    scale         1 / voxels: positions are multiplied by it before they are raised to powers
    """

    coefficients: np.ndarray
    degree: int
    scale: np.float32
    matrices: np.ndarray


def rig_samples(domain: Volume) -> np.ndarray:
    """The (n, 3) points at which `fit_rig` wants to know each camera."""
    return domain.lattice(_SAMPLES)


def fit_rig(points: np.ndarray, pixels: Sequence[np.ndarray]) -> Rig:
    """The rig of lowest degree that maps (n, 3) points to each camera's (n, 2) pixels."""
    scale = np.float32(1 / np.abs(points).max())
    matrices = np.array([fit_pinhole(points, pixel).matrix for pixel in pixels])
    for degree in range(1, _HIGHEST_DEGREE + 1):
        terms = monomials(points * float(scale), all_exponents(degree))
        inverse = np.linalg.pinv(terms)
        coefficients = np.zeros((terms.shape[1], 3, len(pixels)))
        worst = 0.0
        for k, (matrix, target) in enumerate(zip(matrices, pixels, strict=True)):
            depths = (points @ matrix[2, :3] + matrix[2, 3], np.ones(len(points)))
            fits = [inverse @ np.c_[target * depth[:, None], depth] for depth in depths]
            errors = [np.abs(terms @ fit[:, :2] / (terms @ fit[:, 2:]) - target).max() for fit in fits]
            coefficients[:, :, k] = fits[int(np.argmin(errors))]
            worst = max(worst, min(errors))
        if worst < _TOLERANCE:
            break
    return Rig(coefficients.astype(np.float32), degree, scale, matrices)


def shifted(rig: Rig, offsets: np.ndarray) -> Rig:
    """The rig whose pixels lie further by (cameras, 2) offsets."""
    coefficients = rig.coefficients.copy()
    matrices = rig.matrices.copy()
    coefficients[:, :2] += (offsets.T * coefficients[:, 2:]).astype(np.float32)
    matrices[:, :2] += offsets[:, :, None] * matrices[:, 2:]
    return Rig(coefficients, rig.degree, rig.scale, matrices)


def project(
    rig: Rig, positions: np.ndarray, out: np.ndarray | None = None, offsets: np.ndarray | None = None
) -> np.ndarray:
    """(n, exposures, 3 or more) float32 positions -> (views, n, 2) pixels, plus any (views, 2) `offsets`."""
    views = positions.shape[1] * len(rig.matrices)
    if out is None:
        out = np.empty((views, len(positions), 2), np.float32)
    offsets = np.zeros((views, 2), np.float32) if offsets is None else np.ascontiguousarray(offsets, np.float32)
    in_pieces(_project, len(positions), rig, np.ascontiguousarray(positions), offsets, out)
    return out


def jacobians(rig: Rig, positions: np.ndarray) -> np.ndarray:
    """(n, cameras, 2, 3) derivatives of pixels by position, midway between a particle's exposures."""
    out = np.empty((len(positions), len(rig.matrices), 2, 3), np.float32)
    in_pieces(_jacobians, len(positions), rig, positions, out)
    return out


@inline
def project_lanes(rig: Rig, camera: int, x: Real, y: Real, z: Real) -> tuple[Real, Real]:
    """The column and row in one camera of sixteen points, one to a lane."""
    sx = x * rig.scale
    sy = y * rig.scale
    sz = z * rig.scale
    column = filled_wide(0)
    row = filled_wide(0)
    depth = filled_wide(0)
    k = np.uint64(camera)
    at = np.uint64(0)
    x_power = filled_wide(1)
    for i in range(rig.degree + 1):
        xy_power = x_power
        for j in range(rig.degree + 1 - i):
            term = xy_power
            for _ in range(rig.degree + 1 - i - j):
                column += term * rig.coefficients[at, 0, k]
                row += term * rig.coefficients[at, 1, k]
                depth += term * rig.coefficients[at, 2, k]
                at += np.uint64(1)
                term *= sz
            xy_power *= sy
        x_power *= sx
    return column / depth, row / depth


@kernel
def _project(start: int, stop: int, rig: Rig, positions: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    cameras = len(rig.matrices)
    points = np.zeros((3, _BATCH), np.float32)
    pixels = np.zeros((2, _BATCH), np.float32)
    flat = out.reshape(-1)
    for first in range(start, stop, _BATCH):
        count = min(_BATCH, stop - first)
        for t in span(0, positions.shape[1]):
            for b in span(0, count):
                stay_scalar()
                for axis in range(3):
                    points[axis, b] = positions[np.uint64(first) + b, t, axis]
            for k in range(cameras):
                view = np.int64(t) * cameras + k
                for at in range(0, count, WIDE):
                    x, y, z = _lanes(points, at)
                    column, row = project_lanes(rig, k, x, y, z)
                    store(pixels, at, column + offsets[view, 0])
                    store(pixels, _BATCH + at, row + offsets[view, 1])
                place = np.uint64(2 * (view * out.shape[1] + first))
                for b in span(0, count):
                    flat[place + np.uint64(2) * b] = pixels[0, b]
                    flat[place + np.uint64(2) * b + np.uint64(1)] = pixels[1, b]


@kernel
def _jacobians(start: int, stop: int, rig: Rig, positions: np.ndarray, out: np.ndarray) -> None:
    points = np.zeros((3, _BATCH), np.float32)
    jacobian = np.zeros((2, 3, WIDE), np.float32)
    for first in range(start, stop, WIDE):
        count = min(WIDE, stop - first)
        for b in range(count):
            stay_scalar()
            for axis in range(3):
                points[axis, b] = (positions[first + b, 0, axis] + positions[first + b, -1, axis]) / 2
        x, y, z = _lanes(points, 0)
        for k in span(0, out.shape[1]):
            column, row = project_lanes(rig, k, x, y, z)
            for axis in range(3):
                moved = project_lanes(rig, k, x + int(axis == 0), y + int(axis == 1), z + int(axis == 2))
                store(jacobian, axis * WIDE, moved[0] - column)
                store(jacobian, (3 + axis) * WIDE, moved[1] - row)
            for b in span(0, count):
                stay_scalar()
                for axis in range(3):
                    out[np.uint64(first) + b, k, 0, axis] = jacobian[0, axis, b]
                    out[np.uint64(first) + b, k, 1, axis] = jacobian[1, axis, b]


@inline
def _lanes(points: np.ndarray, at: int) -> tuple[Real, Real, Real]:
    return load_wide(points, at), load_wide(points, _BATCH + at), load_wide(points, 2 * _BATCH + at)


def depth_axis(rig: Rig) -> int:
    """The axis that the cameras look along most nearly."""
    jacobian = jacobians(rig, np.zeros((1, 1, 3), np.float32))[0]
    return int(np.square(jacobian).sum(axis=(0, 1)).argmin())


def decoy_offsets(rig: Rig) -> np.ndarray:
    """(cameras, 2) pixels that put the rig out of line, so that no two cameras' lines of sight meet as they did.

    Of some trials, it is the one in which the two cameras that still agree best agree least.
    """
    jacobian = jacobians(rig, np.zeros((1, 1, 3), np.float32))[0].astype(float)
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (_DECOY_TRIALS, len(jacobian)))
    trials = _DECOY_OFFSET * np.stack([np.cos(angles), np.sin(angles)], axis=2)
    residuals = [
        np.abs(trials[:, pair].reshape(-1, 4) @ np.linalg.svd(jacobian[pair].reshape(4, 3))[0][:, 3])
        for pair in map(list, itertools.combinations(range(len(jacobian)), 2))
    ]
    return trials[np.min(residuals, axis=0).argmax()].astype(np.float32)
