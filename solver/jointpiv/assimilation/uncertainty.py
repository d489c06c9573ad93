"""The fit's mean square error, as the held-out tracks show it.

    log variance = c . (1, log of a single frame's variance, nearness to the faces, to the first frame, and to the last)

The squared residuals are taken to be gamma variables, so the fit is right on average, and not only in its logarithm.
"""

from __future__ import annotations

import numpy as np

from jointpiv.assimilation.held_out import HeldOut
from jointpiv.assimilation.window import Window

_WRONG = 8.0  # median residuals: no error of the flow goes so far, so it is a track's, and counts as this much
_USUAL = np.array([0.0, 0.5, 0.5, 1.0, 0.3])  # c, for want of tracks: each trait matters somewhat, and the start most
_PULL = np.array([0.0, 10.0, 5.0, 5.0, 5.0])  # towards that, in rows; the first of c is free
_MEMORY = 1.5  # radians that the eddies turn until the fit has forgotten its start
_STEPS = 20  # of Fisher scoring; it settles in half as many
_LEAST_VARIANCE = 1e-8  # voxels^2 per frame^2: below any track's noise


class ErrorModel:
    """Learnt from the (n, 3) `residuals` of the fit's velocity, at the rows of `held_out`."""

    def __init__(self, window: Window, held_out: HeldOut, residuals: np.ndarray) -> None:
        self._box = window.box
        self._spacing = window.spacing
        self._rate = window.rate
        self._duration = len(window.frames) - 1
        self._usual_variance = float(np.median(held_out.variances)) + _LEAST_VARIANCE
        squares = np.square(residuals, dtype=float).sum(axis=1) + _LEAST_VARIANCE
        squares = np.minimum(squares, _WRONG**2 * np.median(squares))
        traits = self._traits(held_out.points, held_out.frames, held_out.variances)
        self._span = traits.min(axis=0), traits.max(axis=0)
        information = traits.T @ traits + np.diag(_PULL)
        self._coefficients = np.r_[np.log(np.mean(squares / np.exp(traits @ _USUAL))), _USUAL[1:]]
        for _ in range(_STEPS):
            score = traits.T @ (squares / np.exp(traits @ self._coefficients) - 1)
            step = np.linalg.solve(information, score - _PULL * (self._coefficients - _USUAL))
            self._coefficients += np.clip(step, -1, 1)

    def variances(self, points: np.ndarray, frame: int, single: np.ndarray) -> np.ndarray:
        """(n,) at (n, 3) points, where that frame's own fit has the (n,) variances `single`."""
        traits = self._traits(points, np.full(len(points), frame), single)
        # Where a single frame is less sure than at any track, as in a gap, the fit is taken to gain no more than there.
        beyond = np.maximum(traits[:, 1] - self._span[1][1], 0)
        traits[:, 1] = np.clip(traits[:, 1], self._span[0][1], self._span[1][1])
        return np.exp(traits @ self._coefficients + beyond)

    def _traits(self, points: np.ndarray, frames: np.ndarray, single: np.ndarray) -> np.ndarray:
        depths = np.maximum(np.c_[points - self._box.min, self._box.max - points], 0) / self._spacing
        turns = np.c_[frames, self._duration - frames] * self._rate / _MEMORY
        relative = np.log((single + _LEAST_VARIANCE) / self._usual_variance)
        return np.c_[np.ones(len(points)), relative, np.exp(-depths).sum(axis=1), np.exp(-turns)]
