"""What a reader of calibrations is given."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jointpiv.cameras.fitting import Calibration, fit_camera
from jointpiv.errors import InputError
from jointpiv.volume import Volume


@dataclass(frozen=True)
class CalibrationFile:
    """A decoded file, and what is known of the camera that it is read for."""

    path: Path
    text: str
    camera: int
    volume: Volume | None
    image_shape: tuple[int, int] | None
    model: str

    def fitted(self, points: np.ndarray, pixels: np.ndarray) -> Calibration:
        calibration = fit_camera(points, pixels, self.volume, self.model)
        if not (calibration.residual or 0) < max(10.0, 0.01 * float(np.ptp(pixels, axis=0).max())):
            worst = int(np.argmax(np.abs(calibration.camera.project(points) - pixels).sum(axis=1)))
            raise InputError(
                f"no camera fits these markers: {calibration.residual:.0f} pixels are left, "
                f"most at marker {worst + 1}. "
                "Check that each row holds one marker's own X Y Z and pixel x y."
            )
        return calibration

    def check_sensor(self, rows: float, columns: float) -> None:
        if self.image_shape is not None and tuple(self.image_shape) != (rows, columns):
            raise InputError(
                f"it is for images of {columns:.0f} x {rows:.0f} pixels, but they have {self.image_shape[1]} x "
                f"{self.image_shape[0]}. Give the calibration that belongs to these images."
            )
