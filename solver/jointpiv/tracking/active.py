"""The growing ends of the tracks: where each expects its particle next, and which detection continues it."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from jointpiv.compute.neighbours import mutually_nearest
from jointpiv.compute.threads import serial_blas
from jointpiv.energy.coupling import PositionPrior
from jointpiv.flow.field import USUAL_REACH, Flow
from jointpiv.tracking.detections import Detections

MEMORY = 5  # frames that a prediction looks back on; a parabola does not hold for longer
_COASTING = 2  # frames for which an unseen particle is still expected; after that the prediction is too unsure
_LEAST_SIGMA = 0.1  # voxels, so that the images can always overrule a prediction
_CLOSE = 1.0  # voxels: an image this near its prediction is the one that the predicted particle slid onto
_FAR = 0.3  # particle spacings: a chance neighbour is this close one time in ten
_SIGMAS = 4.0  # of a prediction's own, beyond which a detection is another particle
_FEWEST_FOR_SIGMA = 5  # errors; the quantile of fewer is just the largest
_QUANTILE = 0.8  # of the errors: about two deviations per axis, so the prior is loose, and wrong links do not count
_SAMPLE = 2000  # tracks; their quantile is good to 2 %

# The predictors: a polynomial of some degree through the last few positions. The first has the flow added.
_COUNTS, _DEGREES = np.array([(1, 0), (2, 1), (3, 1), (3, 2), (4, 2), (5, 2)]).T
with serial_blas():
    _WEIGHTS = np.array(
        [
            np.pad(np.linalg.pinv(np.vander(-np.arange(1.0, count + 1), degree + 1))[-1], (0, MEMORY - count))
            for count, degree in zip(_COUNTS, _DEGREES, strict=True)
        ],
        np.float32,
    )


class Prediction(NamedTuple):
    """`best` has each track's best prediction, and `trials` (predictors, m, 3) all of them, in voxels."""

    best: PositionPrior
    trials: np.ndarray


class ActiveTracks:
    """The m tracks that may go on. Each uses the predictor that did best last, of those that its age allows.

    ids, intensities  (m,)
    past              (m, 5, 3) the latest positions in voxels, newest first
    ages              (m,) how many of those there are
    missed            (m,) for how many frames the particle has not been seen
    decoys, accepted  (m,) as in their last detections
    """

    def __init__(self, sigma: float) -> None:
        """`sigma` is how far, in voxels, the first predictions may miss."""
        self._next_id = 0
        self._sigmas = np.full(len(_COUNTS), np.inf, np.float32)
        self._sigmas[:2] = 1.01 * sigma, sigma  # at first, a line through two positions is preferred to the flow
        self.forget()

    def forget(self) -> None:
        """End all tracks. Their ids are not used again."""
        self.ids, self.ages, self.missed = (np.empty(0, np.int64) for _ in range(3))
        self.past = np.empty((0, MEMORY, 3), np.float32)
        self.intensities = np.empty(0, np.float32)
        self.decoys = np.empty(0, bool)
        self.accepted = np.empty(0, bool)

    def last_displacements(self) -> tuple[np.ndarray, np.ndarray]:
        """The (k, 3) last positions but one of the tracers that were just seen again, and their displacements."""
        past = self.past[(self.ages > 1) & (self.missed == 0) & self.accepted & ~self.decoys]
        return np.ascontiguousarray(past[:, 1]), past[:, 0] - past[:, 1]

    def predict(self, flow: Flow) -> Prediction:
        """Where each track expects its particle in the next frame, and how surely."""
        trials = np.tensordot(_WEIGHTS, self.past, (1, 1))
        trials[0] += flow(trials[0])
        best = np.array([np.argmin(self._sigmas[age >= _COUNTS]) for age in range(1, MEMORY + 1)])[self.ages - 1]
        return Prediction(
            PositionPrior(trials[best, np.arange(len(best))], self._sigmas[best] * (1 + self.missed)), trials
        )

    def match(self, expected: PositionPrior, detections: Detections, spacing: float) -> np.ndarray:
        """(n,) the track that each detection continues, or -1. `spacing` is the particles' distance in voxels.

        Close pairs go first, so that they win over far ones.
        """
        owners = np.full(len(detections), -1)
        free = np.ones(len(self.ids), bool)
        far = min(max(_FAR * spacing, _CLOSE), USUAL_REACH)
        for radius, decoys in itertools.product((_CLOSE, _CLOSE, far / 2, far), (False, True)):
            tracks = np.flatnonzero(free & (self.decoys == decoys))
            unowned = np.flatnonzero((owners < 0) & (detections.decoys == decoys))
            a, b = mutually_nearest(expected.points[tracks], detections.positions[unowned], radius)
            a = tracks[a]
            b = unowned[b]
            errors = np.linalg.norm(detections.positions[b] - expected.points[a], axis=1)
            likely = errors < 2 * _CLOSE + _SIGMAS * expected.sigmas[a]
            owners[b[likely]] = a[likely]
            free[a[likely]] = False
        return owners

    def extend(self, detections: Detections, owners: np.ndarray, prediction: Prediction | None = None) -> np.ndarray:
        """Move on by one frame, and return the detections' (n,) ids.

        Detections continue their `owners` or start new tracks. Given the `prediction`, unseen tracks wait at it.
        """
        known = owners >= 0
        old = owners[owners >= 0]
        ids = self._next_id + np.cumsum(~known) - 1
        ages = np.ones(len(owners), np.int64)
        past = np.zeros((len(owners), MEMORY, 3), np.float32)
        ids[known] = self.ids[old]
        ages[known] = self.ages[old] + 1
        past[known, 1:] = self.past[old, :-1]
        past[:, 0] = detections.positions
        self._next_id += int(np.count_nonzero(~known))

        waiting = (self.ages > 2) & (self.missed < _COASTING) & (prediction is not None)
        waiting[old] = False
        coasting = np.roll(self.past[waiting], 1, axis=1)
        if prediction is not None:
            coasting[:, 0] = prediction.best.points[waiting]
            sure = known & detections.accepted & ~detections.decoys
            self._learn_sigmas(prediction.trials, owners[sure], detections.positions[sure])
        self.ids = np.r_[ids, self.ids[waiting]]
        self.past = np.r_[past, coasting]
        self.ages = np.minimum(np.r_[ages, self.ages[waiting] + 1], MEMORY)
        self.missed = np.r_[np.zeros(len(ids), np.int64), self.missed[waiting] + 1]
        self.intensities = np.r_[detections.intensities, self.intensities[waiting]]
        self.decoys = np.r_[detections.decoys, self.decoys[waiting]]
        self.accepted = np.r_[detections.accepted, self.accepted[waiting]]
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

    def _learn_sigmas(self, trials: np.ndarray, tracks: np.ndarray, found: np.ndarray) -> None:
        """Measure each predictor's error on the `tracks` that were `found` at (k, 3) positions."""
        some = slice(None, None, 1 + len(tracks) // _SAMPLE)
        errors = np.linalg.norm(trials[:, tracks[some]] - found[some], axis=2)
        for predictor, count in enumerate(_COUNTS):
            own = errors[predictor, self.ages[tracks[some]] >= count]
            if len(own) >= _FEWEST_FOR_SIGMA:
                self._sigmas[predictor] = np.hypot(np.quantile(own, _QUANTILE), _LEAST_SIGMA)
