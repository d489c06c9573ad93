"""The growing ends of the tracks: where each expects its particle next, and which sighting continues it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.energy.descent import PositionPrior
from jointpiv.flow.field import Flow
from jointpiv.particles.merging import mutually_nearest
from jointpiv.tracking.detections import Detections

_MEMORY = 5  # frames that a prediction looks back on
_COASTING = 2  # frames for which an unseen particle is still expected
_LEAST_SPREAD = 0.1  # voxels
_CLOSE = 1.0  # voxels
_FAR = 0.3
_FARTHEST = 32.0  # particle spacings, and voxels
_SPREADS = 4.0
_FEWEST_FOR_SPREAD = 5

# The predictors: a polynomial of some degree through the last few positions. The first has the flow added.
_COUNTS, _DEGREES = np.array([(1, 0), (2, 1), (3, 1), (3, 2), (4, 2), (5, 2)]).T
_WEIGHTS = np.array(
    [
        np.pad(np.linalg.pinv(np.vander(-np.arange(1.0, count + 1), degree + 1))[-1], (0, _MEMORY - count))
        for count, degree in zip(_COUNTS, _DEGREES, strict=True)
    ],
    np.float32,
)


class Prediction(NamedTuple):
    """`anchors` has each head's best prediction, and `trials` (predictors, m, 3) all of them."""

    anchors: PositionPrior
    trials: np.ndarray


class ActiveTracks:
    """Each head uses the predictor that did best in the last frame, among those that its age allows.

    ids, intensities  (m,)
    past              (m, 5, 3) the latest positions, newest first
    ages              (m,) how many of those there are
    missed            (m,) for how many frames the particle has not been seen
    """

    def __init__(self, spread: float) -> None:
        """`spread` is how far, in voxels, the first predictions may miss."""
        self._next_id = 0
        self._spreads = np.full(len(_COUNTS), np.inf, np.float32)
        self._spreads[:2] = 1.01 * spread, spread
        self.forget()

    def forget(self) -> None:
        self.ids, self.ages, self.missed = (np.empty(0, np.int64) for _ in range(3))
        self.past = np.empty((0, _MEMORY, 3), np.float32)
        self.intensities = np.empty(0, np.float32)

    def moves(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the particles that were just seen again came from, and their (k, 3) displacements."""
        past = self.past[(self.ages > 1) & (self.missed == 0)]
        return np.ascontiguousarray(past[:, 1]), past[:, 0] - past[:, 1]

    def forecast(self, flow: Flow) -> Prediction:
        trials = np.tensordot(_WEIGHTS, self.past, (1, 1))
        trials[0] += flow(trials[0])
        best = np.array([np.argmin(self._spreads[age >= _COUNTS]) for age in range(1, _MEMORY + 1)])[self.ages - 1]
        return Prediction(
            PositionPrior(trials[best, np.arange(len(best))], self._spreads[best] * (1 + self.missed)), trials
        )

    def match(self, expected: PositionPrior, detections: Detections, spacing: float) -> np.ndarray:
        """(n,) the head that each sighting continues, or -1. Close pairs go first, so that they win over far ones."""
        owners = np.full(len(detections), -1)
        free = np.ones(len(self.ids), bool)
        far = min(max(_FAR * spacing, _CLOSE), _FARTHEST)
        for radius in (_CLOSE, _CLOSE, far / 2, far):
            heads = np.flatnonzero(free)
            open_ = np.flatnonzero(owners < 0)
            a, b = mutually_nearest(expected.points[heads], detections.positions[open_], radius)
            a = heads[a]
            b = open_[b]
            misses = np.linalg.norm(detections.positions[b] - expected.points[a], axis=1)
            likely = misses < 2 * _CLOSE + _SPREADS * expected.spreads[a]
            owners[b[likely]] = a[likely]
            free[a[likely]] = False
        return owners

    def extend(self, detections: Detections, owners: np.ndarray, forecast: Prediction | None = None) -> np.ndarray:
        """Continue the heads that own a sighting, start the others, and let old ones coast. Returns the (n,) ids."""
        known = owners >= 0
        old = owners[owners >= 0]
        ids = self._next_id + np.cumsum(~known) - 1
        ages = np.ones(len(owners), np.int64)
        past = np.zeros((len(owners), _MEMORY, 3), np.float32)
        ids[known] = self.ids[old]
        ages[known] = self.ages[old] + 1
        past[known, 1:] = self.past[old, :-1]
        past[:, 0] = detections.positions
        self._next_id += int(np.count_nonzero(~known))

        waits = (self.ages > 2) & (self.missed < _COASTING) & (forecast is not None)
        waits[old] = False
        coasting = np.roll(self.past[waits], 1, axis=1)
        if forecast is not None:
            coasting[:, 0] = forecast.anchors.points[waits]
            self._learn_spreads(forecast.trials, old, detections.positions[known])
        self.ids = np.r_[ids, self.ids[waits]]
        self.past = np.r_[past, coasting]
        self.ages = np.minimum(np.r_[ages, self.ages[waits] + 1], _MEMORY)
        self.missed = np.r_[np.zeros(len(ids), np.int64), self.missed[waits] + 1]
        self.intensities = np.r_[detections.intensities, self.intensities[waits]]
        return ids

    def replay(self, detections: Detections, ids: np.ndarray) -> None:
        """Extend by a frame whose ids are known already."""
        owners = np.full(len(ids), -1)
        next_id = self._next_id
        _, mine, theirs = np.intersect1d(self.ids, ids, assume_unique=True, return_indices=True)
        owners[theirs] = mine
        self.extend(detections, owners)
        self.ids = ids
        self._next_id = next_id

    def _learn_spreads(self, trials: np.ndarray, heads: np.ndarray, found: np.ndarray) -> None:
        some = slice(None, None, 1 + len(heads) // 2000)
        misses = np.linalg.norm(trials[:, heads[some]] - found[some], axis=2)
        for predictor, count in enumerate(_COUNTS):
            own = misses[predictor, self.ages[heads[some]] >= count]
            if len(own) >= _FEWEST_FOR_SPREAD:
                self._spreads[predictor] = np.hypot(np.quantile(own, 0.8), _LEAST_SPREAD)
