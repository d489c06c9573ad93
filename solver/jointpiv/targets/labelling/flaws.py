"""Telling a symmetric plate's turns apart by its flaws: real markers are off by about a thousandth of a spacing."""

from __future__ import annotations

import itertools

import numpy as np

from jointpiv.targets.finding.detection import Detection
from jointpiv.targets.finding.lattice import BLOCK, inverses, keys_of
from jointpiv.targets.labelling.matching import Key
from jointpiv.targets.labelling.placement import Placement

Flaws = dict[int, tuple[np.ndarray, np.ndarray]]  # by photograph: (n,) keys of sites, and (n, 2) flaws in spacings

_STENCIL = np.outer([1, -2, 1], [1, -2, 1]).ravel()  # a fourth derivative, which perspective and distortion hardly have
_LEAST_CORRELATION = 0.25  # a real plate has 0.5 or more in the right turn, and under 0.15 in the others
_LEAST_STANDARD_ERRORS = 5.0  # standard errors, by which the best must exceed the next
_SITES_PER_SAMPLE = 2  # the stencil ties neighbours together, but each has two coordinates


def flaws_of(detections: dict[Key, Detection], placements: dict[Key, Placement]) -> Flaws:
    """Return the flaws in one camera's photographs, at the markers that have all their neighbours."""
    flaws = {}
    for key, placement in placements.items():
        sites = placement.apply(detections[key].sites)
        keys = keys_of(sites)
        order = np.argsort(keys)
        wanted = keys_of(sites[:, None] + 2 * BLOCK)
        rows = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
        inner = (keys[rows] == wanted).all(axis=1)
        around = detections[key].pixels[rows[inner]]
        steps = (inverses(around.swapaxes(1, 2) @ BLOCK / 6) @ (_STENCIL @ around)[..., None])[..., 0]
        if len(steps):
            lengths = np.linalg.norm(steps, axis=1, keepdims=True)
            flaws[key[1]] = keys[inner], steps / np.maximum(lengths, np.median(lengths) + 1e-12)  # a stain counts once
    return flaws


def best_by_flaws(options: list[Flaws], known: Flaws) -> int | None:
    """Which of several labellings of one camera has the flaws that another camera shows, if any clearly does."""
    correlations, counts = np.transpose([_correlation(option, known) for option in options])
    second, best = np.argsort(correlations)[-2:]
    lead = correlations[best] - correlations[second]
    clear = lead > _LEAST_CORRELATION and lead * np.sqrt(counts[best] / _SITES_PER_SAMPLE) > _LEAST_STANDARD_ERRORS
    return int(best) if clear else None


def _correlation(one: Flaws, other: Flaws) -> tuple[float, int]:
    """Over photographs at different depths, and the most sites that two of them share.

    At one depth, the cameras of a symmetric rig would share the errors of their pixels' raster too.
    """
    pairs = [np.empty((0, 4))]
    for n, m in itertools.product(one, other):
        if n != m:
            _, first, second = np.intersect1d(one[n][0], other[m][0], return_indices=True)
            pairs.append(np.c_[one[n][1][first], other[m][1][second]])
    both = np.concatenate(pairs)
    own, theirs = np.hsplit(both - both.sum(axis=0) / max(len(both), 1), 2)
    return float((own * theirs).sum() / (np.linalg.norm(own) * np.linalg.norm(theirs) + 1e-30)), max(map(len, pairs))
