"""A camera with a smooth correction in the image, as self-calibration finds it."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from jointpiv.cameras.camera import Camera


class CorrectedCamera(Camera):
    """pixel = base(point) + correction(point)."""

    def __init__(self, base: Camera, correction: Camera) -> None:
        self.base = base
        self.correction = correction

    def project(self, points: ArrayLike) -> np.ndarray:
        return self.base.project(points) + self.correction.project(points)

    def jacobian(self, points: ArrayLike) -> np.ndarray:
        return self.base.jacobian(points) + self.correction.jacobian(points)


def corrections_to(base: Camera, camera: Camera) -> list[Camera]:
    """What was added to `base` to make `camera`, in order."""
    if camera is base or not isinstance(camera, CorrectedCamera):
        return []
    return [*corrections_to(base, camera.base), camera.correction]
