"""MyPTV's camera files: the Tsai model and the extended Soloff model."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from jointpiv.cameras.camera import Camera
from jointpiv.cameras.fitting import Calibration
from jointpiv.cameras.formats.file import CalibrationFile
from jointpiv.cameras.pinhole import PinholeCamera
from jointpiv.cameras.polynomial import PolynomialCamera, exponents_of
from jointpiv.files.text import content_lines, numbers_in

_TERMS = exponents_of("1 X Y Z XX YY ZZ XY YZ ZX XYZ XYY XZZ YXX YZZ ZXX ZYY XXX YYY")


class TsaiCamera(Camera):
    """A pinhole with a quadratic error in the image: pixel + errors @ (x, y, x^2, y^2, x y) = pinhole(point).

    As in MyPTV, that equation is solved by one Newton step.
    """

    def __init__(self, pinhole: PinholeCamera, errors: np.ndarray) -> None:
        self.pinhole = pinhole
        self.errors = errors

    def project(self, points: ArrayLike) -> np.ndarray:
        ideal = self.pinhole.project(points)
        x, y = ideal.T
        one = np.ones_like(x)
        zero = np.zeros_like(x)
        terms = np.array([[x, y, x * x, y * y, x * y], [one, zero, 2 * x, zero, y], [zero, one, zero, 2 * y, x]])
        values = np.einsum("it,dtn->nid", self.errors, terms)
        return ideal - np.linalg.solve(np.eye(2) + values[:, :, 1:], values[:, :, :1])[..., 0]


def recognises(file: CalibrationFile) -> bool:
    """Whether the first line names one of the two models."""
    return file.text.lstrip().lower().startswith(("tsai model", "extendedzolof model"))


def read(file: CalibrationFile) -> Calibration:
    """The camera, in the model that the file names."""
    lines = content_lines(file.text)
    if lines[0].lower().startswith("tsai"):
        values = numbers_in(" ".join(lines[2:]), 26)
        width, height = values[:2]
        centre = values[2:5]
        angles = values[5:8]
        focal = values[8]
        shift = values[9:11]
        file.check_sensor(height, width)
        intrinsics = np.array([[focal, 0, width / 2 + shift[0]], [0, focal, height / 2 + shift[1]], [0, 0, 1]])
        pinhole = PinholeCamera(intrinsics @ Rotation.from_euler("XYZ", angles).as_matrix() @ np.c_[np.eye(3), -centre])
        return Calibration(TsaiCamera(pinhole, values[11:21].reshape(2, 5)), "MyPTV Tsai")
    entries = numbers_in(" ".join(line[1:] for line in lines[2:] if line.startswith("A")), 17 * 6).reshape(-1, 3)
    if len(entries) not in (34, 38) or not lines[-1].startswith("B"):
        raise ValueError
    coefficients = np.zeros((len(entries) // 2, 2))
    coefficients[entries[:, 0].astype(int), entries[:, 1].astype(int)] = entries[:, 2]
    return Calibration(PolynomialCamera(_TERMS[: len(coefficients)], coefficients), "MyPTV extended Soloff")
