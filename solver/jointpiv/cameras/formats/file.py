"""What a reader of calibrations is given."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jointpiv.cameras.fitting import Calibration
from jointpiv.cameras.framing import CROPPED_OR_BINNED
from jointpiv.cameras.outliers import fit_without_outliers
from jointpiv.errors import InputError
from jointpiv.volume import Volume

_MOST_NAMED = 10  # markers in a message, which then takes two lines


@dataclass(frozen=True)
class CalibrationFile:
    """A decoded file, and what is known of the camera that it is read for.

    `parameters` is the file of the experiment, where that holds a part of the calibration.
    """

    path: Path
    text: str
    camera: int = 0
    volume: Volume | None = None
    image_shape: tuple[int, int] | None = None
    model: str = "auto"
    parameters: Path | None = None

    def fitted(self, points: np.ndarray, pixels: np.ndarray, lines: Sequence[int] = ()) -> Calibration:
        """The camera of (n, 3) points and their (n, 2) pixels, without the few outliers. `lines` name them."""
        calibration, outliers = fit_without_outliers(points, pixels, self.volume, self.model, self.image_shape)
        names = [f"line {lines[n]}" if lines else f"marker {n + 1}" for n in range(len(points))]
        residuals = np.linalg.norm(calibration.camera.project(points) - pixels, axis=1)
        if not (calibration.residual or 0) < max(10.0, 0.01 * float(np.ptp(pixels[~outliers], axis=0).max())):
            raise InputError(
                f"no camera fits these markers: {calibration.residual:.0f} pixels are left, "
                f"most at {names[residuals.argmax()]}. Check that each row holds one marker's own X Y Z and pixel x y."
            )
        if not outliers.any():
            return calibration
        listed = [f"{names[n]} ({residuals[n]:.0f} px off)" for n in np.flatnonzero(outliers)]
        listing = ", ".join(listed[:_MOST_NAMED]) + f", and {len(listed) - _MOST_NAMED} more" * (
            len(listed) > _MOST_NAMED
        )
        return replace(calibration, warnings=(f"markers that do not fit the others were left out: {listing}.",))

    def check_sensor(self, rows: float, columns: float) -> None:
        if self.image_shape is not None and tuple(self.image_shape) != (rows, columns):
            stacked = tuple(self.image_shape) == (2 * rows, columns)
            raise InputError(
                f"it is for images of {columns:.0f} x {rows:.0f} pixels, but they have {self.image_shape[1]} x "
                f"{self.image_shape[0]}. Give the calibration that belongs to these images. "
                + ('If each holds two exposures, set sequence = "stacked".' if stacked else CROPPED_OR_BINNED)
            )
