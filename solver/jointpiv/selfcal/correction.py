"""A correction to the cameras: offsets in each image that are quadratic over the volume."""

from __future__ import annotations

import copy

import numpy as np

from jointpiv.cameras import rig
from jointpiv.cameras.camera import Camera
from jointpiv.cameras.corrected import CorrectedCamera
from jointpiv.cameras.polynomial import QUADRATIC, PolynomialCamera, monomials
from jointpiv.compute.statistics import RIDGE
from jointpiv.units import Units
from jointpiv.volume import Volume

FINEST_ERROR = 0.02  # pixels; no calibration is surer, and a smaller error changes no result
MISALIGNED = 0.5  # pixels; images overlap less beyond it, and noise gives the faintest particles two thirds of it
_MARGIN = 8.0  # voxels around the domain over which the corrected rig is fitted: a usual displacement


def observable(offsets: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
    """The part of (n, cameras, 2) offsets that no move of the points explains, given (n, cameras, 2, 3) Jacobians."""
    stacked = jacobians.reshape(len(offsets), -1, 3).astype(float)
    flat = offsets.reshape(len(offsets), -1, 1)
    moves = np.linalg.solve(stacked.transpose(0, 2, 1) @ stacked, stacked.transpose(0, 2, 1) @ flat)
    return (flat - stacked @ moves).reshape(offsets.shape)


class CameraCorrection:
    """Starts as no correction to a rig. Treated as immutable. Points are in voxels, and offsets in the rig's pixels.

    coefficients  (10, cameras, 2) of the offsets, as quadratics over `volume`
    rig           the rig with the correction
    """

    def __init__(self, calibrated: rig.Rig, volume: Volume, domain: Volume) -> None:
        self.rig = calibrated
        self.coefficients = np.zeros((len(QUADRATIC), len(calibrated.matrices), 2))
        self._volume = volume
        self._samples = rig.rig_samples(domain.grown(_MARGIN))
        positions = np.ascontiguousarray(self._samples[:, None], np.float32)
        self._pixels = rig.project(calibrated, positions)
        self._jacobians = rig.jacobians(calibrated, positions)

    @property
    def is_zero(self) -> bool:
        """Whether the cameras are still as they were calibrated."""
        return not self.coefficients.any()

    def terms(self, points: np.ndarray) -> np.ndarray:
        """(n, 10) the quadratic's monomials at (n, 3) points."""
        return monomials((points - self._volume.centre) / (self._volume.size / 2), QUADRATIC)

    def at(self, points: np.ndarray) -> np.ndarray:
        """(n, cameras, 2) offsets at (n, 3) points."""
        return np.tensordot(self.terms(points), self.coefficients, 1)

    def disparities(self, coefficients: np.ndarray) -> np.ndarray:
        """(n, cameras, 2) all over the domain: the part of some offsets that does not merely move the world."""
        return observable(np.tensordot(self.terms(self._samples), coefficients, 1), self._jacobians)

    def added(self, coefficients: np.ndarray) -> CameraCorrection:
        """This correction plus the disparities of further offsets. The world stays where the calibration put it."""
        inverse = np.linalg.pinv(self.terms(self._samples))
        return self.with_coefficients(self.coefficients + np.tensordot(inverse, self.disparities(coefficients), 1))

    def anchored(self, points: np.ndarray, jacobians: np.ndarray) -> CameraCorrection:
        """Return this correction, less what moves the world at (n, 3) points with (n, cameras, 2, 3) Jacobians.

        A quadratic holds the world still only on average over the domain, and the particles may fill a part of it.
        """
        terms = self.terms(points)
        offsets = self.at(points)
        moves = np.tensordot(terms.T, offsets - observable(offsets, jacobians), 1)
        inverse = np.linalg.inv(terms.T @ terms + RIDGE * len(terms) * np.eye(len(QUADRATIC)))
        return self.with_coefficients(self.coefficients - np.tensordot(inverse, moves, 1))

    def with_coefficients(self, coefficients: np.ndarray) -> CameraCorrection:
        """Return the correction with these `coefficients`, in the place of its own."""
        other = copy.copy(self)
        other.coefficients = coefficients
        other.rig = rig.fit_rig(self._samples, list(self._pixels + other.at(self._samples).transpose(1, 0, 2)))
        return other

    def shifted(self, offsets: np.ndarray) -> CameraCorrection:
        """This correction `added` to (cameras, 2) offsets that are the same all over the volume."""
        return self.added(offsets * (np.arange(len(QUADRATIC)) == 0)[:, None, None])

    def applied_to(self, cameras: list[Camera], units: Units, binning: int) -> list[Camera]:
        """The world's cameras with this correction, where the rig's pixels are `binning` of theirs."""
        if self.is_zero:
            return cameras
        centre = units.to_world(self._volume.centre)
        scale = self._volume.size / 2 * units.voxel
        return [
            CorrectedCamera(camera, PolynomialCamera(QUADRATIC, binning * coefficients, centre, scale))
            for camera, coefficients in zip(cameras, self.coefficients.swapaxes(0, 1), strict=True)
        ]
