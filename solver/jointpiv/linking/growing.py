"""Pairing two exposures' points, by growing the flow outward from sure links. Lengths are in voxels.

The links so far predict each free point's partner, with a covariance. A point is linked once a single partner is far
likelier than chance, and the front moves on. So it waits where the flow is unsure, and crosses a shear layer as the
patches learn its direction.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jointpiv.compute.neighbours import nearest_rows
from jointpiv.flow.local.fit import FRESH_STEPS, Kriging, LocalFlow
from jointpiv.flow.local.model import FEWEST_LINKS
from jointpiv.linking.seeds import densities_around, seed_links, unambiguous

_NOISE = 0.01  # voxels^2 per axis, of a displacement while the images are only mostly explained
_FRONT = 2.0  # particle spacings from a link, within which points are tried
_PATCH_REACH = 3.0  # particle spacings from such a point, within which patches have weight at it
_PARTNERS = 4  # that are weighed against each other
_NO_PARTNER = 0.3  # the odds that a point has none, as it is a ghost or its partner has not been found
_SURE = 0.9  # probability of a new link; the few wrong ones are dropped when their neighbours arrive
_MOST_STEPS = 30  # each crosses about a particle spacing, and the next round goes on from there
_WORTH_A_STEP = 0.005  # of the links that have been gained
_CONFIRMED = 0.05  # particle spacings; right links miss by under half of that, and those grown by chance by twice it


def match_points(
    model: Kriging, first: np.ndarray, second: np.ndarray, sure: np.ndarray, reaches: Sequence[float]
) -> np.ndarray:
    """(k, 2) rows of the (n, 3) `first` and (m, 3) `second` points that belong together, from (j, 2) `sure` ones.

    What does not grow from those is seeded, with displacements of up to each of the `reaches` in turn.
    """
    links = sure
    for number, reach in enumerate(reaches):
        rows, partners = _free(first, second, links)
        seeds = seed_links(first[rows], second[partners], reach)
        links = np.r_[links, np.c_[rows[seeds[:, 0]], partners[seeds[:, 1]]]]
        if len(seeds) or not number:
            links = _grown(model, first, second, links)
    return links


def is_confirmed(model: Kriging, points: np.ndarray, displacements: np.ndarray) -> np.ndarray:
    """(n,) bool: which of (n, 3) displacements the others predict closely. An unsure flow also grows by chance."""
    flow = model.fit(points, displacements, np.full(len(points), _NOISE), FRESH_STEPS // 2)
    return np.linalg.norm(flow.held_out.residuals, axis=1) < _CONFIRMED * model.spacing


def _grown(model: Kriging, first: np.ndarray, second: np.ndarray, links: np.ndarray) -> np.ndarray:
    flow = None
    most = len(links)
    start = len(links)
    for step in range(_MOST_STEPS):
        rows, partners = _free(first, second, links)
        if len(links) < FEWEST_LINKS or not (len(rows) and len(partners)):
            break
        points = first[links[:, 0]]
        rows = rows[nearest_rows(points, first[rows], 1)[0][:, 0] < _FRONT * model.spacing]
        if not len(rows):
            break
        centres = model.centres_among(points)
        distances = nearest_rows(first[rows], centres, 1)[0][:, 0]
        centres = centres[distances <= max(_PATCH_REACH * model.spacing, distances.min())]
        displacements = second[links[:, 1]] - points
        steps = 1 if step else FRESH_STEPS // 2
        flow = model.fit(points, displacements, np.full(len(links), _NOISE), steps, flow, centres=centres)
        found = _likely_links(flow, first[rows], second[partners])
        links = np.r_[links[flow.held_out.outlier_shares < 0.5], np.c_[rows[found[:, 0]], partners[found[:, 1]]]]
        if step and len(links) <= most + _WORTH_A_STEP * (most - start):
            break
        most = max(most, len(links))
    return links


def _likely_links(flow: LocalFlow, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(k, 2) rows: the first points with a second one where the flow expects it, and no other."""
    displacements, covariances = flow.predicted(first)
    covariances = covariances + _NOISE * np.eye(3)
    expected = first + displacements
    partners = nearest_rows(second, expected, _PARTNERS)[1]
    residuals = second[partners] - expected[:, None]
    squares = np.einsum("nki,nij,nkj->nk", residuals, np.linalg.inv(covariances), residuals)
    likelihoods = np.exp(-np.abs(squares) / 2) / np.sqrt(np.abs(np.linalg.det(2 * np.pi * covariances)))[:, None]
    chance = _NO_PARTNER * densities_around(second, expected)
    rows = np.flatnonzero(likelihoods.max(axis=1) > _SURE * (likelihoods.sum(axis=1) + chance))
    return unambiguous(np.c_[rows, partners[rows, likelihoods[rows].argmax(axis=1)]])


def _free(first: np.ndarray, second: np.ndarray, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each exposure that are in no link."""
    return np.delete(np.arange(len(first)), links[:, 0]), np.delete(np.arange(len(second)), links[:, 1])
