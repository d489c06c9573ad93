"""Volume self-calibration from particle images, after Wieneke (2008), for errors too large for the solver to feel.

Bright peaks of two cameras are paired with a wide tolerance and triangulated. In every other camera,
the offsets to the peaks nearby pile up at the true disparity, over a flat ground of chance matches.
From that start, matching and a smooth fit alternate under a shrinking tolerance.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from jointpiv.cameras import rig as rigs
from jointpiv.energy.observations import Observations
from jointpiv.images.peaks import find_peaks
from jointpiv.selfcal.correction import EXPONENTS, CameraCorrection, observable

_PEAKS_PER_PIXEL = 0.004
_FEW_PEAKS = 700
_MOST_PEAKS = 2500
_ACROSS = 22
_AROUND = 32  # pixels searched across an epipolar line, and around a third camera's prediction
_SIGNIFICANT = 7.0
_FEWEST_MATCHES = 25
_MATCHES_PER_TERM = 12
_SCHEDULE = (
    (3.0, 1),
    (3.0, 1),
    (2.5, 1),
    (2.5, 2),
    (2.0, 2),
    (2.0, 2),
    (2.0, 2),
    (1.5, 2),
    (1.5, 2),
    (1.2, 2),
)  # pixels, degree


class _Pairs(NamedTuple):
    """Peaks of the two leading cameras: their (n, 3) point, and the (n, cameras, 2) pixels where it projects.

    `seen` (n, 2, 2) are the peaks themselves, and `across` (n,) the second one's distance from the epipolar line.
    """

    points: np.ndarray
    pixels: np.ndarray
    seen: np.ndarray
    across: np.ndarray


def find_misalignment(observations: Observations) -> CameraCorrection | None:
    """The correction that makes the cameras agree, or None if the images show none."""
    peaks = [_bright_peaks(observations, view) for view in range(len(observations.images))]
    by_exposure = [
        peaks[t * observations.cameras : (t + 1) * observations.cameras] for t in range(observations.exposures)
    ]
    if min(map(len, peaks)) < _FEWEST_MATCHES:
        return None
    slopes = rigs.jacobians(observations.rig, np.zeros((1, 1, 3), np.float32))[0]
    lead = max(
        itertools.combinations(range(observations.cameras), 2),
        key=lambda pair: np.linalg.svd(np.vstack(slopes[list(pair)]))[1][2],
    )
    # The search costs the cube of the peaks, and the brightest few are usually enough.
    few = [[each[:_FEW_PEAKS] for each in views] for views in by_exposure]
    offsets = _coarse_offsets(observations, few, lead, slopes, 2 * _SIGNIFICANT) if len(peaks[0]) > _FEW_PEAKS else None
    if offsets is None:
        offsets = _coarse_offsets(observations, by_exposure, lead, slopes, _SIGNIFICANT)
    if offsets is None:
        return None

    misalignment = CameraCorrection(observations)
    change = np.zeros((len(EXPONENTS), observations.cameras, 2))
    change[0] = offsets
    rig = misalignment.add(change)
    for tolerance, degree in _SCHEDULE:
        points, errors = map(
            np.concatenate,
            zip(*(_matches(observations, rig, each, lead, tolerance) for each in by_exposure), strict=True),
        )
        if len(points) < _FEWEST_MATCHES:
            return None
        supported = sum(len(points) >= _MATCHES_PER_TERM * terms for terms in (4, 10))
        used = EXPONENTS.sum(axis=1) <= min(degree, supported)
        terms = misalignment.terms(points) * used
        weighted = terms / (1 + (errors**2).sum(axis=(1, 2)) / (tolerance / 2) ** 2)[:, None]
        normal = weighted.T @ terms + 0.002 * weighted[:, 0].sum() * np.eye(len(used))
        rig = misalignment.add(
            np.linalg.solve(normal, weighted.T @ errors.reshape(len(points), -1)).reshape(change.shape)
        )
    return misalignment


def _bright_peaks(observations: Observations, view: int) -> np.ndarray:
    image = observations.images[view]
    peaks = find_peaks(ndimage.gaussian_filter(image, 0.6), max(3 * observations.noise[view], 0.05))
    return peaks[
        np.argsort(-peaks[:, 2], kind="stable")[: min(_MOST_PEAKS, int(_PEAKS_PER_PIXEL * image.size))], :2
    ].astype(float)


def _linearised(rig: rigs.Rig, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    positions = np.ascontiguousarray(points[:, None], np.float32)
    return rigs.project(rig, positions).transpose(1, 0, 2).astype(float), rigs.jacobians(rig, positions).astype(float)


def _moved_onto(rig: rigs.Rig, camera: int, points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The points nearest to the given ones that the camera sees at the targets."""
    for _ in range(3):
        pixels, slopes = (each[:, camera] for each in _linearised(rig, points))
        steps = np.linalg.solve(slopes @ slopes.swapaxes(1, 2), (targets - pixels)[..., None])
        points = points + (slopes.swapaxes(1, 2) @ steps)[..., 0]
    return points


def _pairs(
    observations: Observations, rig: rigs.Rig, peaks: list[np.ndarray], lead: tuple[int, int], tolerance: float
) -> _Pairs:
    a, b = lead
    middles = _moved_onto(rig, a, np.zeros((len(peaks[a]), 3)), peaks[a])
    pixels, slopes = _linearised(rig, middles)
    rays = np.cross(slopes[:, a, 0], slopes[:, a, 1])
    lines = np.einsum("nij,nj->ni", slopes[:, b], rays)
    along = lines / (lines**2).sum(axis=1, keepdims=True)
    normals = lines[:, ::-1] * (-1, 1) / np.linalg.norm(lines, axis=1, keepdims=True)
    # The straight line is only a sieve; what passes is measured on the curved one.
    i, j = np.nonzero(
        np.abs(normals @ peaks[b].T - (normals * pixels[:, b]).sum(axis=1, keepdims=True)) < tolerance + 2
    )
    points = middles[i] + rays[i] * ((peaks[b][j] - pixels[i, b]) * along[i]).sum(axis=1, keepdims=True)
    inside = observations.domain.grown(_AROUND).contains(points)
    i = i[inside]
    j = j[inside]
    points = points[inside]
    for _ in range(2):
        miss = peaks[b][j] - _linearised(rig, points)[0][:, b]
        points = _moved_onto(rig, a, points + rays[i] * (miss * along[i]).sum(axis=1, keepdims=True), peaks[a][i])
    pixels = _linearised(rig, points)[0]
    across = ((peaks[b][j] - pixels[:, b]) * normals[i]).sum(axis=1)
    near = np.abs(across) < tolerance
    return _Pairs(points[near], pixels[near], np.stack([peaks[a][i], peaks[b][j]], axis=1)[near], across[near])


def _coarse_offsets(
    observations: Observations,
    by_exposure: list[list[np.ndarray]],
    lead: tuple[int, int],
    slopes: np.ndarray,
    significant: float,
) -> np.ndarray | None:
    """(cameras, 2) constant offsets, from histograms over (across, x, y), one for each further camera."""
    pairs = [_pairs(observations, observations.rig, peaks, lead, _ACROSS) for peaks in by_exposure]
    shape = (2 * _ACROSS, 2 * _AROUND, 2 * _AROUND)
    others = [k for k in range(observations.cameras) if k not in lead]
    standing = []
    for k in others:
        counts = np.zeros(np.prod(shape))
        for each, peaks in zip(pairs, by_exposure, strict=True):
            near = spatial.KDTree(each.pixels[:, k]).sparse_distance_matrix(
                spatial.KDTree(peaks[k]), _AROUND - 1e-3, np.inf, "ndarray"
            )
            votes = np.c_[each.across[near["i"]] + _ACROSS, peaks[k][near["j"]] - each.pixels[near["i"], k] + _AROUND]
            counts += np.bincount(np.ravel_multi_index(votes.astype(int).T, shape, mode="clip"), minlength=len(counts))
        # Two cameras that agree make a ridge on their own. Only a spot counts, so the ground is taken per row.
        counts = ndimage.gaussian_filter(counts.reshape(shape), 1.0)
        ground = np.maximum(counts.mean(axis=(1, 2), keepdims=True), counts.mean(axis=0))
        ground = np.maximum(ground, ndimage.uniform_filter(counts, 11))
        standing.append((counts - ground) / np.sqrt(0.0225 * ground + 0.004))
    row = int(np.argmax(sum(each.max(axis=(1, 2)) for each in standing)))
    rows = slice(max(row - 1, 0), row + 2)
    if min(each[rows].max() for each in standing) < significant:
        return None
    offsets = np.zeros((observations.cameras, 2))
    line = slopes[lead[1]] @ np.cross(*slopes[lead[0]])
    offsets[lead[1]] = (row + 0.5 - _ACROSS) * line[::-1] * (-1, 1) / np.linalg.norm(line)
    for k, each in zip(others, standing, strict=True):
        offsets[k] = np.array(np.unravel_index(each[rows].max(axis=0).argmax(), shape[1:])) + 0.5 - _AROUND
    return offsets


def _matches(
    observations: Observations, rig: rigs.Rig, peaks: list[np.ndarray], lead: tuple[int, int], tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 3) points that have a peak in every camera, and their (n, cameras, 2) disparities."""
    pairs = _pairs(observations, rig, peaks, lead, tolerance)
    seen = pairs.pixels.copy()
    matched = np.ones(len(pairs.points), bool)
    seen[:, lead] = pairs.seen
    for k in set(range(observations.cameras)) - set(lead):
        distances, nearest = spatial.KDTree(peaks[k]).query(pairs.pixels[:, k])
        seen[:, k] = peaks[k][nearest]
        matched = matched & (distances < tolerance)
    points = pairs.points[matched]
    if not len(points):
        return points, np.empty((0, observations.cameras, 2))
    return points, observable((seen - pairs.pixels)[matched], _linearised(rig, points)[1])
