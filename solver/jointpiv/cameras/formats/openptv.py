"""OpenPTV's .ori files, with their .addpar and the experiment's ptv.par."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from jointpiv.cameras.camera import Camera
from jointpiv.cameras.fitting import Calibration
from jointpiv.cameras.formats.file import CalibrationFile
from jointpiv.cameras.lens import distorted
from jointpiv.cameras.pinhole import PinholeCamera
from jointpiv.cameras.refraction import RefractedCamera
from jointpiv.errors import InputError, error_context
from jointpiv.files.paths import find_file
from jointpiv.files.text import content_lines, numbers_in, read_text


@dataclass(frozen=True)
class MainParameters:
    """ptv.par. `sensor` is (columns, rows); `indices` are those of air, wall and fluid."""

    calibrations: list[str]
    sensor: np.ndarray
    pixel_size: np.ndarray
    indices: np.ndarray
    thickness: float

    @classmethod
    def read(cls, path: Path) -> MainParameters:
        lines = content_lines(read_text(path))
        with error_context(path):
            count = int(numbers_in(lines[0] if lines else "", 1)[0])
            values = numbers_in(" ".join(lines[max(1 + 2 * count, len(lines) - 12) :]), 12)
            if values[7]:
                raise InputError("it is set to interlaced fields, which are not read. Give whole frames.")
        return cls(lines[2 : 2 * count + 1 : 2], values[3:5], values[5:7], values[8:11], values[11])


class SensorCamera(Camera):
    """A pinhole onto the sensor in millimetres, Brown's distortion there, a scale and a shear."""

    def __init__(self, pinhole: PinholeCamera, added: np.ndarray, main: MainParameters) -> None:
        self.pinhole = pinhole
        self.added = added
        self.pixel_size = main.pixel_size
        self.sensor = main.sensor

    def project(self, points: ArrayLike) -> np.ndarray:
        k1, k2, k3, p1, p2, scale, shear = self.added
        x, y = distorted(self.pinhole.project(points), np.array([k1, k2, p2, p1, k3])).T
        return scale * np.c_[x - np.sin(shear) * y, -np.cos(shear) * y] / self.pixel_size + self.sensor / 2


def recognises(file: CalibrationFile) -> bool:
    """Whether the name ends in .ori."""
    return file.path.suffix.lower() == ".ori"


def read(file: CalibrationFile) -> Calibration:
    """The camera, with its distortion and refraction."""
    values = numbers_in(file.text, 21)
    main = MainParameters.read(_main_parameters(file.path))
    file.check_sensor(*main.sensor[::-1])
    centre = values[:3]
    angles = values[3:6]
    shift = values[15:17]
    focal = values[17]
    glass = values[18:21]
    added = np.array([0, 0, 0, 0, 0, 1.0, 0])
    added_path = find_file(file.path.parent, file.path.stem + ".addpar")
    if added_path.exists():
        with error_context(added_path):
            added = numbers_in(read_text(added_path), 7)[:7]
    intrinsics = np.array([[-focal, 0, shift[0]], [0, -focal, shift[1]], [0, 0, 1]])
    pinhole = PinholeCamera(intrinsics @ Rotation.from_euler("XYZ", angles).as_matrix().T @ np.c_[np.eye(3), -centre])
    camera: Camera = SensorCamera(pinhole, added, main)
    if np.ptp(main.indices) > 0:
        if not glass.any():
            raise InputError("its glass vector is zero, so the wall has no direction. Give it in the file's last line.")
        camera = RefractedCamera(camera, centre, glass, glass, main.indices[::-1], np.array([main.thickness]))
    return Calibration(camera, "OpenPTV")


def _main_parameters(path: Path) -> Path:
    for folder in path.absolute().parents[:3]:
        for name in ("parameters/ptv.par", "ptv.par"):
            if (found := find_file(folder, name)).is_file():
                return found
    raise InputError(
        "its sensor and refractive indices are in ptv.par, which was not found. "
        "Keep the folder 'parameters' beside 'cal'."
    )
