"""Corrections to the cameras, as self-calibration finds them: image offsets that are quadratic over the volume."""

from __future__ import annotations

import numpy as np

from jointpiv.cameras import rig
from jointpiv.cameras.polynomial import all_exponents, monomials
from jointpiv.energy.observations import Observations

EXPONENTS = all_exponents(2)


def observable(offsets: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
    """The part of (n, cameras, 2) offsets that no move of the points explains, given (n, cameras, 2, 3) slopes."""
    slopes = jacobians.reshape(len(offsets), -1, 3).astype(float)
    flat = offsets.reshape(len(offsets), -1, 1)
    moves = np.linalg.solve(slopes.transpose(0, 2, 1) @ slopes, slopes.transpose(0, 2, 1) @ flat)
    return (flat - slopes @ moves).reshape(offsets.shape)


class CameraCorrection:
    """`coefficients` (terms, cameras, 2) is the correction so far, in the pixels of the scene it started from."""

    def __init__(self, observations: Observations) -> None:
        self.points = rig.rig_samples(observations.domain.grown(8.0))
        self._volume = observations.volume
        positions = np.ascontiguousarray(self.points[:, None], np.float32)
        self._pixels = rig.project(observations.rig, positions)
        self._jacobians = rig.jacobians(observations.rig, positions)
        self.coefficients = np.zeros((len(EXPONENTS), observations.cameras, 2))

    def terms(self, points: np.ndarray) -> np.ndarray:
        return monomials((points - self._volume.centre) / (self._volume.size / 2), EXPONENTS)

    def at(self, points: np.ndarray) -> np.ndarray:
        """(n, cameras, 2) offsets at (n, 3) points."""
        return np.tensordot(self.terms(points), self.coefficients, 1)

    def disagreement(self, coefficients: np.ndarray) -> np.ndarray:
        """The part of a correction that does not merely move the world, at `self.points`."""
        return observable(np.tensordot(self.terms(self.points), coefficients, 1), self._jacobians)

    def add(self, coefficients: np.ndarray) -> rig.Rig:
        """Correct further, and return the corrected rig. The world stays where the calibration put it."""
        inverse = np.linalg.pinv(self.terms(self.points))
        self.coefficients = self.coefficients + np.tensordot(inverse, self.disagreement(coefficients), 1)
        return rig.fit_rig(self.points, list(self._pixels + self.at(self.points).transpose(1, 0, 2)))
