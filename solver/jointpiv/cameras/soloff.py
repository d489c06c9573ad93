"""Soloff's polynomial for markers, which is cubic across the target's planes and quadratic along its depth."""

from __future__ import annotations

import numpy as np

from jointpiv.cameras.camera import Camera
from jointpiv.cameras.model_choice import Choice, linear_fit
from jointpiv.cameras.pinhole import fit_pinhole
from jointpiv.cameras.polynomial import PolynomialCamera, monomials, soloff_exponents
from jointpiv.volume import Volume

_PULLS = (1e-5, 1e-2, 1.0)  # trial weights of the pinhole over the whole volume, in markers: from none to one


def fit_soloff(points: np.ndarray, pixels: np.ndarray, region: Volume) -> Camera:
    """The polynomial for (n, 3) points and their (n, 2) pixels, which is meant to hold in a `region`.

    It is pulled weakly towards a pinhole, so that the terms which the markers leave open follow that.
    """
    planes = [len(np.unique(np.round((column - column.min()) / np.ptp(column), 2))) for column in points.T]
    exponents = soloff_exponents(min((2, 1, 0), key=lambda axis: (planes[axis], np.ptp(points[:, axis]))))
    anchors = region.lattice(5)
    terms, anchor_terms = (
        monomials((coordinates - region.centre) / (region.size / 2), exponents) for coordinates in (points, anchors)
    )
    pinhole = np.linalg.lstsq(anchor_terms, fit_pinhole(points, pixels).project(anchors), rcond=None)[0]
    choices = []
    for pull in _PULLS:
        priors = np.sqrt(pull / len(anchors)) * anchor_terms
        change, held_out, variance = linear_fit(terms, pixels - terms @ pinhole, priors, anchor_terms, pixels)
        camera = PolynomialCamera(exponents, pinhole + change, region.centre, region.size / 2)
        choices.append(Choice(camera, "soloff", held_out, held_out * np.sqrt(1 + variance)))
    return min(choices, key=lambda choice: choice.expected).camera
