"""The dots of a 3D body whose points are known, labelled outward from a few hints.

The map from points to pixels is a Bayesian regression on polynomials. A point is matched once the map is sure enough
of its pixel to tell it from its neighbours, and each match makes it surer of the next.
"""

from __future__ import annotations

import numpy as np
from scipy import spatial

from jointpiv.cameras.coverage import in_image
from jointpiv.cameras.fitting import FEWEST_MARKERS, is_flat
from jointpiv.cameras.polynomial import all_exponents, monomials
from jointpiv.errors import InputError
from jointpiv.targets.finding.marker_fit import Fits, fit_dots
from jointpiv.targets.finding.scale_space import Candidates, find_blobs
from jointpiv.targets.labelling.labelled import Markers

_EXPONENTS = all_exponents(3)
_SIZES = np.array([10, 10, 0.04, 0.008])  # of the terms of each degree, in the body's radius: those of a usual lens
_CLICK = 0.1  # of the distance between markers: the error of a hint
_SURE = 0.4  # of the distance to the next point: the most that the error of a prediction may be
_SIGMAS = 3.0  # that this error is taken to be
_UNLIKE_SCALE = 2.0  # from the hinted dots
_FAINTEST = 0.12  # of the hinted dots' contrast; a body's levels are lit very differently
_LEAST_SHARE = 0.35  # of the points in view; a body hides some of its own, but a wrong hint finds fewer
_WORST_SCATTER = 0.08  # of the distance between markers; chance matches have 0.2
_MOST_OVAL = 0.12  # beside the others; a dot of which a step hides a fifth is that much narrower
_LEAST_FORMED = 2.0  # pixels of radius; hiding a fifth of such a dot moves it by a third of a pixel
_MANY_HINTS = 12  # among more, a wrong one is outvoted
_MOST_ROUNDS = 60  # each widens what is matched by a marker or more


def label_body(image: np.ndarray, points: np.ndarray, hints: np.ndarray) -> Markers:
    """The markers of a float32 image, from the body's (n, 3) points and (m, 5) hints X Y Z x y.

    A hint may be wrong, so each is also left out in turn, and the trial that finds the most is taken.
    """
    blobs = find_blobs(image)
    trials = [hints, *(np.delete(hints, n, axis=0) for n in range(len(hints) * (len(hints) <= _MANY_HINTS)))]
    found = (
        _from_hints(image, blobs, points, trial) for trial in trials if len(trial) > 3 and not is_flat(trial[:, :3])
    )
    best = max(filter(None, found), key=lambda markers: len(markers.points), default=None)
    if best is None:
        raise InputError(
            "the body's dots were not found where the hints lead. Check that this photograph shows the body, and that "
            "each hint has a marker's pixel x y, from the top left, and then its own X Y Z."
        )
    return best


class _Regression:
    """From (n, 3) points to their pixels, learnt from some."""

    def __init__(self, points: np.ndarray, hints: np.ndarray) -> None:
        self._centre = points.mean(axis=0)
        self._radius = np.abs(points - self._centre).max()
        self._terms = self.terms(points)
        jacobians = np.linalg.lstsq(np.c_[hints[:, :3] - self._centre, np.ones(len(hints))], hints[:, 3:], rcond=None)[
            0
        ]
        self._middle = jacobians[3]
        self._sizes = _SIZES[_EXPONENTS.sum(axis=1)] * self._radius * np.linalg.norm(jacobians[:3], 2)

    def terms(self, points: np.ndarray) -> np.ndarray:
        return monomials((points - self._centre) / self._radius, _EXPONENTS)

    def predict(self, known: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """All (n, 2) pixels and their (n,) standard errors, from (m, 5) rows of X Y Z x y with that noise."""
        terms = self.terms(known[:, :3])
        covariance = np.linalg.inv(terms.T @ terms / noise**2 + np.diag(self._sizes**-2.0))
        pixels = self._terms @ covariance @ terms.T @ (known[:, 3:] - self._middle) / noise**2
        return self._middle + pixels, np.sqrt(np.abs(((self._terms @ covariance) * self._terms).sum(axis=1)))


def _from_hints(image: np.ndarray, blobs: Candidates, points: np.ndarray, hints: np.ndarray) -> Markers | None:
    regression = _Regression(points, hints)
    spacing = float(np.median(_room(regression.predict(hints, 1.0)[0])))
    dots = _like_the_hinted(blobs, hints[:, 3:], spacing)
    if dots is None:
        return None
    known = hints
    noise = _CLICK * spacing / 2
    matched = np.full(len(points), -1)
    for _ in range(_MOST_ROUNDS):
        expected, errors = regression.predict(known, noise)
        before = matched
        matched = _matches(dots, expected, np.hypot(errors, noise), int(np.sum(matched >= 0)))
        found = matched >= 0
        known = np.c_[points[found], dots.pixels[matched[found]]]
        if len(known) < 4 * FEWEST_MARKERS or is_flat(known[:, :3]):
            known = np.r_[hints, known]
        else:
            residuals = np.linalg.norm(expected[found] - known[:, 3:], axis=1)
            noise = max(float(np.median(residuals)), 0.15 * float(np.median(dots.scales[matched[found]])))
        if np.array_equal(matched, before):
            break
    if found.sum() < FEWEST_MARKERS:
        return None
    fits, good = _measured(image, dots.subset(matched[found]), expected, found)
    scatter = np.median(np.linalg.norm(fits.pixels - expected, axis=1)[good]) if good.any() else np.inf
    enough = good.sum() >= max(_LEAST_SHARE * in_image(expected, image.shape).sum(), FEWEST_MARKERS)
    if not enough or scatter > _WORST_SCATTER * spacing or is_flat(points[good]):
        return None
    return Markers(points[good], fits.pixels[good], points[good])


def _room(pixels: np.ndarray) -> np.ndarray:
    """(n,) the distance from each pixel to the next."""
    return spatial.KDTree(pixels).query(pixels, 2)[0][:, 1]


def _like_the_hinted(blobs: Candidates, hinted: np.ndarray, spacing: float) -> Candidates | None:
    """The blobs of the same sign and size as the strongest near the (m, 2) hinted pixels."""
    small = blobs.subset(blobs.scales < 0.4 * spacing)
    near = spatial.KDTree(small.pixels).query_ball_point(hinted, np.maximum(3 * _CLICK * spacing, 3))
    models = small.subset(
        np.array(
            [max(rows, key=lambda n: abs(small.strengths[n]) * small.scales[n] ** 0.5) for rows in near if rows], int
        )
    )
    if 2 * len(models.pixels) < len(hinted):
        return None
    ratios = blobs.scales / np.median(models.scales)
    alike = blobs.strengths * np.sign(np.median(models.strengths)) > _FAINTEST * np.median(np.abs(models.strengths))
    alike &= (ratios < _UNLIKE_SCALE) & (ratios > 1 / _UNLIKE_SCALE)
    return blobs.subset(alike) if alike.sum() >= FEWEST_MARKERS else None


def _matches(dots: Candidates, expected: np.ndarray, errors: np.ndarray, count: int) -> np.ndarray:
    """(n,) the strongest dot within each sure point's reach, or -1. A few more than `count` are tried in any case."""
    rooms = _room(expected)
    ambiguities = _SIGMAS * errors / np.maximum(rooms, 1e-9)
    sure = ambiguities <= max(_SURE, min(np.sort(ambiguities)[min(count + 3, len(ambiguities) - 1)], 3 * _SURE))
    distances, near = spatial.KDTree(dots.pixels).query(expected, 5)
    reach = np.minimum(_SIGMAS * errors + np.median(dots.scales) / 2, _SURE * rooms)
    merits = np.where(distances < reach[:, None], np.abs(dots.strengths[near]), 0)
    return np.where(sure & merits.any(axis=1), near[np.arange(len(near)), merits.argmax(axis=1)], -1)


def _measured(image: np.ndarray, dots: Candidates, expected: np.ndarray, found: np.ndarray) -> tuple[Fits, np.ndarray]:
    """The fit of a dot at every point, also where none was a candidate, and (n,) which of them are dots."""
    starts = expected.copy()
    starts[found] = dots.pixels
    rooms = _room(expected)
    radius = np.sqrt(2) * np.median(dots.scales)
    fits = fit_dots(
        image, starts, np.tile(radius * np.eye(2), (len(starts), 1, 1)), np.maximum(0.6 * rooms, 1.5 * radius)
    )
    usual = fits.subset(found & np.isfinite(fits.misfits))
    if not len(usual.pixels):
        return fits, np.zeros(len(starts), bool)
    gains = fits.heights / np.median(usual.heights)
    good = np.isfinite(fits.misfits) & (gains > _FAINTEST) & (fits.errors < 0.2 * radius) & (rooms > 2 * radius)
    good &= np.abs(np.log(fits.sizes / np.median(usual.sizes))) < np.log(1.5 * _UNLIKE_SCALE)
    good &= _whole(fits, good)
    return fits, good & (np.linalg.norm(fits.pixels - expected, axis=1) < np.minimum(_SURE * rooms, 2 * radius))


def _whole(fits: Fits, good: np.ndarray) -> np.ndarray:
    """(n,) whether each dot has the size of the `good` ones, or the form of the larger. A step may hide a part.

    Dots that are hardly larger than their blur show no form, and what is hidden of them moves them little.
    """
    forms = fits.shapes.reshape(-1, 4) / np.maximum(fits.radii, 1e-9)[:, None]
    if not good.any() or np.median(fits.radii[good]) < _LEAST_FORMED:
        return good
    larger = good & (fits.radii >= np.median(fits.radii[good]))
    differences = np.linalg.norm(forms - np.median(forms[larger], axis=0), axis=1)
    full_size = fits.radii > (1 - _MOST_OVAL / 2) * np.median(fits.radii[good])
    return full_size | (differences < max(_MOST_OVAL, 5 * np.median(differences[larger])))
