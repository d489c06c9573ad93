"""Volume self-calibration from particle images, after Wieneke (2008), for errors too large for the solver to feel.

Bright peaks of two leading cameras are paired with a wide tolerance and triangulated. In every other camera,
the offsets to the peaks nearby pile up at the true disparity, over an even level of chance matches.
From that start, matching and a smooth fit alternate under a shrinking tolerance.
"""

from __future__ import annotations

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial

from jointpiv.cameras import rig as rigs
from jointpiv.cameras.polynomial import QUADRATIC
from jointpiv.compute.filters import gaussian_filtered
from jointpiv.compute.neighbours import nearest
from jointpiv.compute.statistics import ABOVE_NOISE, RIDGE
from jointpiv.compute.threads import thread_map
from jointpiv.energy.observations import Observations
from jointpiv.images.peaks import find_peaks
from jointpiv.selfcal.correction import CameraCorrection, observable

_PEAK_SMOOTHING = 0.6  # pixels: about a small particle image's own deviation, which is the matched filter
_FAINTEST_PEAK = 0.05  # of a typical one, for images without noise
_PEAKS_PER_PIXEL = 0.004  # so that a peak within the widest tolerance is there by chance one time in ten

_MOST_PEAKS = 2500  # the search costs their cube
_OUTSIDE = 32  # voxels beyond the domain, where cameras that are off may put a point

_CURVATURE = 2.0  # pixels by which a distorted epipolar line may leave the straight one

_LEAST_DEVIATIONS = 7.0  # of the chance level; the histogram has 180,000 bins, and its counts have long tails
_SMOOTHED_VARIANCE = 0.0225  # (4 pi)^(-3/2): what smoothing by one bin leaves of a Poisson count's variance
_LONE_MATCH = 0.004  # (2 pi)^(-3): one smoothed match's height, squared, so that it counts for one deviation at most
_SURROUNDINGS = 11  # bins: several times the width of a true peak

_FEWEST_MATCHES = 25  # twice what the four terms of a constant offset and a slope would need to be fitted at all
_MATCHES_PER_TERM = 12  # with fewer, a fit would follow the chance matches among them

# Each pass's tolerance in pixels and its polynomial's degree. The first takes what a constant offset leaves at the
# volume's faces, and the last is what overlapping peaks scatter by. It shrinks slowly, so that the faces keep up.
_PASSES = ((3.0, 1), (3.0, 1), (2.5, 1), (2.5, 2), (2.0, 2), (2.0, 2), (2.0, 2), (1.5, 2), (1.5, 2), (1.2, 2))


class _Search(NamedTuple):
    """The brightest `peaks`, the pixels `across` an epipolar line and `around` a projection, and the significance."""

    peaks: int
    across: int
    around: int
    significant: float


# The cheap searches come first, and must be clearer. In the last, each camera may be off by 10 pixels: two add up
# across an epipolar line, and three in the third camera.
_SEARCHES = (
    _Search(700, 22, 32, 2 * _LEAST_DEVIATIONS),
    _Search(_MOST_PEAKS, 7, 10, 1.5 * _LEAST_DEVIATIONS),
    _Search(_MOST_PEAKS, 22, 32, _LEAST_DEVIATIONS),
)


class _PeakPairs(NamedTuple):
    """Peaks of the two leading cameras: their (n, 3) point, and the (n, cameras, 2) pixels where it projects.

    `peaks` (n, 2, 2) are the peaks themselves, and `across` (n,) the second one's distance from the epipolar line.
    """

    points: np.ndarray
    pixels: np.ndarray
    peaks: np.ndarray
    across: np.ndarray


def find_correction(observations: Observations, correction: CameraCorrection) -> CameraCorrection | None:
    """What makes the cameras agree, added to the `correction` that they have; or None if the images show nothing."""
    cameras = observations.cameras
    peaks = thread_map(partial(_bright_peaks, observations), range(len(observations.images)))
    by_exposure = [peaks[t * cameras : (t + 1) * cameras] for t in range(observations.exposures)]
    if min(map(len, peaks)) < _FEWEST_MATCHES:
        return None
    jacobians = rigs.jacobians(observations.rig, np.zeros((1, 1, 3), np.float32))[0]
    lead = max(  # the two that triangulate best
        itertools.combinations(range(cameras), 2),
        key=lambda pair: np.linalg.svd(np.vstack(jacobians[list(pair)]))[1][2],
    )
    for search in _SEARCHES:
        some = [[view[: search.peaks] for view in views] for views in by_exposure]
        if (offsets := _constant_offsets(observations, some, lead, jacobians, search)) is not None:
            break
    else:
        return None

    correction = correction.shifted(offsets)
    for tolerance, degree in _PASSES:
        matches = thread_map(
            partial(_matches, observations, correction.rig, lead=lead, tolerance=tolerance), by_exposure
        )
        points, disparities = map(np.concatenate, zip(*matches, strict=True))
        if len(points) < _FEWEST_MATCHES:
            return None
        correction = correction.added(_robust_fit(correction.terms(points), disparities, tolerance, degree))
    return correction


def _robust_fit(terms: np.ndarray, disparities: np.ndarray, tolerance: float, degree: int) -> np.ndarray:
    """(10, cameras, 2) coefficients of (n, cameras, 2) disparities, under Cauchy weights of half the tolerance."""
    degrees = QUADRATIC.sum(axis=1)
    supported = sum(len(terms) >= _MATCHES_PER_TERM * np.count_nonzero(degrees <= order) for order in (1, 2))
    terms = terms * (degrees <= min(degree, supported))
    weighted = terms / (1 + (disparities**2).sum(axis=(1, 2)) / (tolerance / 2) ** 2)[:, None]
    normal = weighted.T @ terms + RIDGE * weighted[:, 0].sum() * np.eye(len(degrees))
    solution = np.linalg.solve(normal, weighted.T @ disparities.reshape(len(terms), -1))
    return solution.reshape(len(degrees), *disparities.shape[1:])


def _bright_peaks(observations: Observations, view: int) -> np.ndarray:
    """(n, 2) x and y, brightest first."""
    image = observations.images[view]
    floor = max(ABOVE_NOISE * observations.noise[view], _FAINTEST_PEAK)
    peaks = find_peaks(gaussian_filtered(image, _PEAK_SMOOTHING), floor)
    count = min(_MOST_PEAKS, int(_PEAKS_PER_PIXEL * image.size))
    return peaks[np.argsort(-peaks[:, 2], kind="stable")[:count], :2].astype(float)


def _linearised(rig: rigs.Rig, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (n, cameras, 2) pixels of (n, 3) points, and their (n, cameras, 2, 3) Jacobians."""
    positions = np.ascontiguousarray(points[:, None], np.float32)
    return rigs.project(rig, positions).transpose(1, 0, 2).astype(float), rigs.jacobians(rig, positions).astype(float)


def _moved_onto(rig: rigs.Rig, camera: int, points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The (n, 3) points nearest to the given ones that the camera sees at the (n, 2) targets, by Newton steps."""
    for _ in range(3):
        pixels, jacobians = (values[:, camera] for values in _linearised(rig, points))
        points = points + np.einsum("nij,nj->ni", _right_inverse(jacobians), targets - pixels)
    return points


def _right_inverse(jacobians: np.ndarray) -> np.ndarray:
    """(n, 3, 2) J^T (J J^T)^-1, of (n, 2, 3) Jacobians J."""
    ray = np.cross(jacobians[:, 0], jacobians[:, 1])
    columns = np.stack([np.cross(jacobians[:, 1], ray), np.cross(ray, jacobians[:, 0])], axis=2)
    return columns / np.square(ray).sum(axis=1)[:, None, None]


def _pairs(
    observations: Observations, rig: rigs.Rig, peaks: list[np.ndarray], lead: tuple[int, int], tolerance: float
) -> _PeakPairs:
    """All pairs of the leading cameras' peaks that lie within `tolerance` pixels of each other's epipolar line."""
    a, b = lead
    middles = _moved_onto(rig, a, np.zeros((len(peaks[a]), 3)), peaks[a])
    pixels, jacobians = _linearised(rig, middles)
    rays = np.cross(jacobians[:, a, 0], jacobians[:, a, 1])
    lines = np.einsum("nij,nj->ni", jacobians[:, b], rays)
    along = lines / (lines**2).sum(axis=1, keepdims=True)
    normals = lines[:, ::-1] * (-1, 1) / np.linalg.norm(lines, axis=1, keepdims=True)
    # The straight line only narrows the search. The pairs that pass are measured on the curved one.
    planes = np.c_[normals, -(normals * pixels[:, b]).sum(axis=1)].astype(np.float32)
    distances = planes @ np.c_[peaks[b], np.ones(len(peaks[b]))].astype(np.float32).T
    i, j = np.divmod(np.flatnonzero(np.abs(distances, out=distances) < tolerance + _CURVATURE), len(peaks[b]))
    depths = np.einsum("ni,ni->n", peaks[b].take(j, 0) - pixels[:, b].take(i, 0), along.take(i, 0))
    points = middles.take(i, 0) + rays.take(i, 0) * depths[:, None]
    inside = np.flatnonzero(observations.domain.grown(_OUTSIDE).contains(points))
    i = i[inside]
    j = j[inside]
    points = points.take(inside, 0)
    # Newton steps by the Jacobians at the middle: onto the first peak's line of sight, and along it to the second peak.
    sliding = rays[:, :, None] * along[:, None]
    onto = (np.eye(3) - sliding @ jacobians[:, b]) @ _right_inverse(jacobians[:, a])
    steps = np.concatenate([onto, sliding], axis=2).take(i, 0)
    both = np.c_[peaks[a].take(i, 0), peaks[b].take(j, 0)]
    for _ in range(3):
        drawn = rigs.project(rig, points[:, None].astype(np.float32))
        points += np.einsum("nij,nj->ni", steps, both - np.c_[drawn[a], drawn[b]])
    pixels = rigs.project(rig, points[:, None].astype(np.float32)).swapaxes(0, 1)
    across = np.einsum("ni,ni->n", both[:, 2:] - pixels[:, b], normals.take(i, 0))
    near = np.flatnonzero(np.abs(across) < tolerance)
    return _PeakPairs(points[near], pixels[near].astype(float), both[near].reshape(-1, 2, 2), across[near])


def _constant_offsets(
    observations: Observations, by_exposure: list[list[np.ndarray]], lead: tuple[int, int], jacobians: np.ndarray,
    search: _Search,
) -> np.ndarray | None:  # fmt: skip
    """(cameras, 2) pixels, from one disparity histogram for each further camera; None unless each has a clear peak."""
    pairs = thread_map(lambda peaks: _pairs(observations, observations.rig, peaks, lead, search.across), by_exposure)
    others = [k for k in range(observations.cameras) if k not in lead]
    histograms = thread_map(
        lambda k: _significances(_histogram(pairs, [of_exposure[k] for of_exposure in by_exposure], k, search)), others
    )
    histograms = histograms or [_significances_across(pairs, search)[:, None, None]]
    row = int(np.argmax(sum(histogram.max(axis=(1, 2)) for histogram in histograms)))
    rows = slice(max(row - 1, 0), row + 2)
    if min(histogram[rows].max() for histogram in histograms) < search.significant:
        return None
    offsets = np.zeros((observations.cameras, 2))
    line = jacobians[lead[1]] @ np.cross(*jacobians[lead[0]])
    offsets[lead[1]] = (row + 0.5 - search.across) * line[::-1] * (-1, 1) / np.linalg.norm(line)
    for k, histogram in zip(others, histograms[: len(others)], strict=True):
        plane = histogram[rows].max(axis=0)
        offsets[k] = np.array(np.unravel_index(plane.argmax(), plane.shape)) + 0.5 - search.around
    return offsets


def _histogram(pairs: list[_PeakPairs], peaks: list[np.ndarray], camera: int, search: _Search) -> np.ndarray:
    """Counts in bins of a pixel: over a pair's `across`, and the x and y from its projection to a camera's peaks."""
    _, across, around, _ = search
    shape = (2 * across, 2 * around, 2 * around)
    counts = np.zeros(np.prod(shape))
    for paired, peak in zip(pairs, peaks, strict=True):
        predicted = paired.pixels[:, camera]
        near = spatial.KDTree(predicted).sparse_distance_matrix(spatial.KDTree(peak), around - 1e-3, np.inf, "ndarray")
        places = np.c_[paired.across[near["i"]] + across, peak[near["j"]] - predicted[near["i"]] + around]
        counts += np.bincount(np.ravel_multi_index(places.astype(int).T, shape, mode="clip"), minlength=len(counts))
    return counts.reshape(shape)


def _significances(counts: np.ndarray) -> np.ndarray:
    """By how many deviations each bin of a smoothed histogram exceeds the chance level.

    If only two cameras agree, a whole plane or line of bins is raised. Three give a single spot. So the chance
    level is the highest of the means over a bin's plane, its line and its surroundings.
    """
    counts = ndimage.gaussian_filter(counts, 1.0)
    chance = np.maximum(counts.mean(axis=(1, 2), keepdims=True), counts.mean(axis=0))
    chance = np.maximum(chance, ndimage.uniform_filter(counts, _SURROUNDINGS))
    return (counts - chance) / np.sqrt(_SMOOTHED_VARIANCE * chance + _LONE_MATCH)


def _significances_across(pairs: list[_PeakPairs], search: _Search) -> np.ndarray:
    """Return the significances of bins of `across` alone, which is all that two cameras can disagree about."""
    across = np.concatenate([pair.across for pair in pairs])
    counts = np.histogram(across, np.arange(-search.across, search.across + 1))[0]
    counts = ndimage.gaussian_filter(counts.astype(float), 1.0)
    chance = ndimage.median_filter(counts, _SURROUNDINGS)
    return (counts - chance) / np.sqrt(np.cbrt(_SMOOTHED_VARIANCE) * chance + np.cbrt(_LONE_MATCH))


def _matches(
    observations: Observations, rig: rigs.Rig, peaks: list[np.ndarray], lead: tuple[int, int], tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 3) points that have a peak within `tolerance` in every camera, and their (n, cameras, 2) disparities."""
    pairs = _pairs(observations, rig, peaks, lead, tolerance)
    found = pairs.pixels.copy()
    found[:, lead] = pairs.peaks
    matched = np.arange(len(pairs.points))
    for k in set(range(observations.cameras)) - set(lead):
        drawn, recorded = (np.pad(places, ((0, 0), (0, 1))) for places in (pairs.pixels[matched, k], peaks[k]))
        closest = nearest(drawn, recorded, tolerance)
        matched = matched[closest >= 0]
        found[matched, k] = peaks[k][closest[closest >= 0]]
    points = pairs.points[matched]
    if not len(points):
        return points, np.empty((0, observations.cameras, 2))
    return points, observable(found[matched] - pairs.pixels[matched], _linearised(rig, points)[1])
