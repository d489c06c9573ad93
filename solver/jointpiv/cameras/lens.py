"""A pinhole with lens distortion, in OpenCV's convention."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from jointpiv.cameras.camera import Camera
from jointpiv.cameras.pinhole import PinholeCamera
from jointpiv.errors import InputError


def distorted(ideal: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Brown's model on (n, 2) coordinates, with up to 12 coefficients: k1 k2 p1 p2 k3 k4 k5 k6 s1 s2 s3 s4."""
    k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4 = np.pad(coefficients, (0, 12))[:12]
    x, y = ideal.T
    r2 = x * x + y * y
    radial = (1 + r2 * (k1 + r2 * (k2 + r2 * k3))) / (1 + r2 * (k4 + r2 * (k5 + r2 * k6)))
    return np.c_[
        x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x) + r2 * (s1 + s2 * r2),
        y * radial + 2 * p2 * x * y + p1 * (r2 + 2 * y * y) + r2 * (s3 + s4 * r2),
    ]


class LensCamera(Camera):
    """pixel = intrinsics @ distorted(rotation @ point + translation), after division by depth."""

    def __init__(
        self, intrinsics: np.ndarray, distortion: np.ndarray, rotation: np.ndarray, translation: np.ndarray
    ) -> None:
        if distortion[12:].any():
            raise InputError(
                "the lens model has a tilted sensor, which is not read. Give the camera's markers instead."
            )
        self.intrinsics = intrinsics
        self.distortion = distortion
        self.ideal = PinholeCamera(np.c_[rotation, translation])
        self.centre = -np.linalg.solve(rotation, translation)

    def project(self, points: ArrayLike) -> np.ndarray:
        return (
            distorted(self.ideal.project(points), self.distortion) @ self.intrinsics[:2, :2].T + self.intrinsics[:2, 2]
        )
