"""Telling from a self-calibration that the sensors were cropped.

The same shift of all images nearly equals a move of the world, which no disparity shows. Only perspective leaves a
faint pattern, and self-calibration takes that up. Here the pattern is recognised.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jointpiv.cameras.camera import Camera
from jointpiv.selfcal.correction import FINEST_ERROR

_ROUNDS = 3  # of Gauss and Newton's method; projection is nearly linear over such shifts
_MOST_LEFT = 0.4  # of that rms; three unknowns do not explain so much of a correction with dozens
_SMALLEST = 6.0  # pixels; sensors are cropped by 8 or more
_OUTWARD = 0.2  # of the largest shift; a crop has none the other way, but cameras also move a little


def crops_of(given: Sequence[Camera], corrected: Sequence[Camera], points: np.ndarray) -> np.ndarray | None:
    """(cameras, 2) the columns and rows that the sensors seem to have lost, from (n, 3) particles; or None."""
    pixels = np.hstack([camera.project(points) for camera in corrected])
    shifts = np.zeros(pixels.shape[1])
    pattern = 0.0
    for _ in range(_ROUNDS):
        jacobians = np.concatenate([camera.jacobian(points) for camera in given], axis=1)
        inverses = np.linalg.pinv(jacobians)
        unexplained = np.eye(len(shifts)) - jacobians @ inverses  # of a residual, by any move of its point
        residuals = pixels + shifts - np.hstack([camera.project(points) for camera in given])
        system = unexplained.reshape(-1, len(shifts))
        disparities = (unexplained @ residuals[..., None]).ravel()
        if not pattern:
            evident = np.linalg.svd(jacobians.mean(axis=0))[0][:, 3:]  # the shifts that no move of the world resembles
            pattern = _solved(system @ evident, disparities)[1]
            if pattern < FINEST_ERROR:
                return None
        step, left = _solved(system, disparities)
        shifts -= step
        points = points + (inverses @ (residuals - step)[..., None])[..., 0]
    crops = shifts.reshape(-1, 2)
    inward = crops.min() > -_OUTWARD * crops.max()
    hidden = np.linalg.norm(crops.mean(axis=0))  # about the move of the world that self-calibration has not seen
    return crops.clip(0) if inward and hidden > _SMALLEST and left < _MOST_LEFT * pattern else None


def _solved(system: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """The least squares solution, and the rms that it leaves."""
    solution = np.linalg.lstsq(system, values, rcond=1e-4)[0]
    return solution, float(np.sqrt(np.mean(np.square(values - system @ solution))))
