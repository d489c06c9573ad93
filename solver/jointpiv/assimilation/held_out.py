"""The held-out tracks at a few frames, and how each frame's own fit misses them: the error to beat."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jointpiv.assimilation.unsteady_flow import Snapshot
from jointpiv.assimilation.window import is_held_out
from jointpiv.flow.frame_fit import FrameFit, Motion
from jointpiv.flow.homogeneous import Hyperparameters
from jointpiv.progress import Progress

_ENOUGH = 3000  # rows: they tell a gain of 1 % from none
_FEWEST_FRAMES = 3  # they show how the error grows towards the window's ends
_MOST_FRAMES = 8  # each costs a fit
_APART = 3  # frames; closer ones repeat each other
_RESOLVED = 0.025  # of the velocity's variation: about as near as a quick fit gets to any flow
_MOSTLY_SCATTER = 0.7  # of the error, or half of its square; a quick fit takes under a tenth off such an error
MEAN_PER_DEVIATION = 1.6  # the length of a normal vector of three components
_LEAST_GAIN = 0.01  # of the error; choosing the share and the weights on the same tracks gains that much by chance
_SHARES = np.linspace(0, 1, 21)


class HeldOut(NamedTuple):
    """One row for each track and frame.

    frames, points   (n,) and (n, 3)
    predicted        (n, 2, 3) the velocity and acceleration, by that frame's fit to the other tracks
    residuals           (n, 2, 3) the track's own, less those
    variances        (n,) that the fit states for its velocity there
    """

    frames: np.ndarray
    points: np.ndarray
    predicted: np.ndarray
    residuals: np.ndarray
    variances: np.ndarray

    def of_rows(self, rows: np.ndarray) -> HeldOut:
        """Some of them."""
        return HeldOut(*(array[rows] for array in self))

    def changes(self, snapshot_at: Callable[[int], Snapshot]) -> np.ndarray:
        """(n, 2, 3) what another flow predicts, less `predicted`."""
        changes = -self.predicted
        for frame in np.unique(self.frames):
            now = self.frames == frame
            flow = snapshot_at(int(frame))
            changes[now] += np.stack([flow.velocities(self.points[now]), flow.accelerations(self.points[now])], axis=1)
        return changes

    def errors(self, changes: np.ndarray | float = 0.0) -> np.ndarray:
        """(2,) the mean length of the velocity's and the acceleration's residuals, after (n, 2, 3) `changes`."""
        return np.linalg.norm(self.residuals - changes, axis=2).mean(axis=0, dtype=float)

    def best_shares(self, changes: np.ndarray) -> np.ndarray:
        """(2,) how much of those changes gives the least of each error. None, if the velocity hardly gains."""
        errors = np.array([self.errors(share * changes) for share in _SHARES])
        gains = errors[-1, 0] < errors[0, 0] and errors[:, 0].min() < (1 - _LEAST_GAIN) * errors[0, 0]
        return _SHARES[errors.argmin(axis=0)] * gains


def held_out_of(
    frames: Sequence[Motion], new_fit: Callable[[], FrameFit], progress: Progress
) -> tuple[HeldOut, Hyperparameters]:
    """Return the held-out tracks at some frames across the window, and what the middle frame's fit chose."""
    per_frame = int(is_held_out(frames[len(frames) // 2].ids).sum())
    count = int(np.clip(min(_ENOUGH / per_frame, len(frames) / _APART), _FEWEST_FRAMES, _MOST_FRAMES))
    parts = []
    for n in range(count):
        progress(n / count, "fitting single frames")
        parts.append(_at_frame(frames, (2 * n + 1) * len(frames) // (2 * count), new_fit()))
    rows, chosen = zip(*parts, strict=True)
    return HeldOut(*map(np.concatenate, zip(*rows, strict=True))), chosen[count // 2]


def may_gain(frames: Sequence[Motion], fit: FrameFit) -> bool:
    """Whether a new `fit` of the middle frame leaves enough for a quick fit of all frames to gain.

    That fit fills the gaps between the tracks. It cannot lower their scatter, which is noise or far finer eddies.
    """
    frame = frames[len(frames) // 2]._replace(accelerations=None)
    held = is_held_out(frame.ids)
    fit.advance(frame.of_rows(~held))
    error = np.linalg.norm(frame.velocities[held] - fit.velocity.model.at(frame.points[held]), axis=1).mean()
    variation = np.sqrt(frame.velocities.var(axis=0).sum())
    return bool(error > _RESOLVED * variation and MEAN_PER_DEVIATION * fit.velocity.scatter < _MOSTLY_SCATTER * error)


def _at_frame(frames: Sequence[Motion], number: int, fit: FrameFit) -> tuple[HeldOut, Hyperparameters]:
    held = is_held_out(frames[number].ids)
    fit.advance(frames[number].of_rows(~held))
    points, velocities, accelerations, _ = frames[number].of_rows(held)
    predicted = np.stack([fit.velocity.model.at(points), fit.accelerations_at(points)], axis=1)
    residuals = np.stack([velocities, np.asarray(accelerations)], axis=1) - predicted
    rows = HeldOut(np.full(len(points), number), points, predicted, residuals, fit.velocity.variances_at(points))
    return rows, Hyperparameters(fit.velocity.prior, fit.velocity.scatter)
