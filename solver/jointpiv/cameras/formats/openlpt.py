"""OpenLPT's camera files: PINHOLE, POLYNOMIAL and PINPLATE."""

from __future__ import annotations

import numpy as np

from jointpiv.cameras.fitting import Calibration
from jointpiv.cameras.formats.file import CalibrationFile
from jointpiv.cameras.lens import LensCamera
from jointpiv.cameras.polynomial import PolynomialCamera
from jointpiv.cameras.refraction import RefractedCamera
from jointpiv.files.text import content_lines, numbers_in

_SKIPPED_DISTORTION = (
    "none of its distortion coefficients is positive, so OpenLPT 2.2 ignores them all, while they are applied here. "
    "If OpenLPT has fitted the plate, set them to 0."
)


def recognises(file: CalibrationFile) -> bool:
    """Whether the first line names one of the three models."""
    return "".join(content_lines(file.text[:1000])[:1]).upper() in ("PINHOLE", "POLYNOMIAL", "PINPLATE")


def read(file: CalibrationFile) -> Calibration:
    """The camera, in the model that the file names."""
    lines = content_lines(file.text)
    kind = lines[0].upper()
    if kind == "POLYNOMIAL":
        file.check_sensor(*numbers_in(lines[2], 2))
        count = int(lines[4])
        rows = numbers_in(" ".join(lines[5:]), 8 * count).reshape(2 * count, 4)
        return Calibration(
            PolynomialCamera(rows[:, 1:], rows[:, :1] * np.eye(2).repeat(count, axis=0)), "OpenLPT polynomial"
        )

    file.check_sensor(*numbers_in(lines[3], 2))
    values = [numbers_in(line) for line in lines[4:]]
    intrinsics = np.array(values[0:3]) * [[1, 0, 1], [0, 1, 1], [0, 0, 1]]  # OpenLPT ignores the skew
    lens = LensCamera(intrinsics, values[3], np.array(values[5:8]), values[11])
    if values[12].shape != (3,):
        raise ValueError
    if kind == "PINHOLE":
        return Calibration(lens, "OpenLPT pinhole")
    wall_point, normal, indices, thicknesses = values[13:17]
    if len(indices) != len(thicknesses) + 2:
        raise ValueError
    camera = RefractedCamera(lens, lens.centre, wall_point, normal, indices, thicknesses)
    is_skipped = values[3].any() and not (values[3] > 0).any()
    return Calibration(camera, "OpenLPT plate", warnings=(_SKIPPED_DISTORTION,) if is_skipped else ())
