"""OpenPTV's .ori files, with their .addpar and the experiment's parameters."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from jointpiv.cameras.camera import Camera
from jointpiv.cameras.fitting import Calibration
from jointpiv.cameras.formats.file import CalibrationFile
from jointpiv.cameras.lens import distorted
from jointpiv.cameras.pinhole import PinholeCamera
from jointpiv.cameras.refraction import RefractedCamera
from jointpiv.errors import InputError, error_context
from jointpiv.files.paths import find_file, find_files
from jointpiv.files.text import content_lines, numbers_in, read_text

_INTERLACED = "it is set to interlaced fields, which are not read. Give whole frames."
_SCALED = (
    "its scale scx acts on x and y, as in optv 0.3 and later. Earlier versions scaled x alone: "
    "if one of those made it, calibrate again."
)


@dataclass(frozen=True)
class MainParameters:
    """ptv.par, or the section 'ptv' of PyPTV's YAML file.

    `sensor` is (columns, rows); `indices` are those of air, wall and fluid.
    """

    calibrations: list[str]
    sensor: np.ndarray
    pixel_size: np.ndarray
    indices: np.ndarray
    thickness: float

    @classmethod
    def read(cls, path: Path) -> MainParameters:
        if path.suffix.lower() in (".yaml", ".yml"):
            return cls._of_pyptv(path)
        lines = content_lines(read_text(path))
        with error_context(path):
            count = int(numbers_in(lines[0] if lines else "", 1)[0])
            values = numbers_in(" ".join(lines[max(1 + 2 * count, len(lines) - 12) :]), 12)
            if values[7]:
                raise InputError(_INTERLACED)
        return cls(lines[2 : 2 * count + 1 : 2], values[3:5], values[5:7], values[8:11], values[11])

    @classmethod
    def _of_pyptv(cls, path: Path) -> MainParameters:
        with pyptv_parameters(path) as tree:
            ptv = tree["ptv"]
            if int(ptv.get("chfield", 0)):
                raise InputError(_INTERLACED)
            keys = ("imx", "imy", "pix_x", "pix_y", "mmp_n1", "mmp_n2", "mmp_n3", "mmp_d")
            values = numbers_in(" ".join(ptv[key] for key in keys), len(keys))
            count = int(tree.get("num_cams") or tree.get("n_cam") or ptv.get("n_img") or len(ptv["img_cal"]))
            return cls([ptv["img_cal"][k] for k in range(count)], values[:2], values[2:4], values[4:7], values[7])


@contextmanager
def pyptv_parameters(path: Path) -> Iterator[Any]:
    """Yields the tree of PyPTV's YAML file, with all values as text. What it is found to lack becomes one message."""
    text = read_text(path)
    with error_context(path):
        try:
            yield yaml.load(text, yaml.BaseLoader)
        except InputError:
            raise
        except (yaml.YAMLError, LookupError, TypeError, ValueError, AttributeError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())
            raise InputError(f"it is not a whole PyPTV parameter file ({cause}). Save it again from PyPTV.") from None


def parameters_in(folder: Path) -> list[Path]:
    """A working folder's sets of parameters. Once PyPTV has written YAML files, it no longer updates ptv.par."""
    saved = find_files(folder, "*parameters_*.yaml", no_folders=True)
    return saved or find_files(folder, "parameters/ptv.par", no_folders=True)


class SensorCamera(Camera):
    """A pinhole onto the sensor in millimetres, Brown's distortion there, a scale and a shear.

    OpenPTV has the centre of the top left pixel at (0.5, 0.5). The scale acts on both axes, as since optv 0.3.
    """

    def __init__(self, pinhole: PinholeCamera, added: np.ndarray, main: MainParameters) -> None:
        self.pinhole = pinhole
        self.added = added
        self.pixel_size = main.pixel_size
        self.sensor = main.sensor

    def project(self, points: ArrayLike) -> np.ndarray:
        k1, k2, k3, p1, p2, scale, shear = self.added
        x, y = distorted(self.pinhole.project(points), np.array([k1, k2, p2, p1, k3])).T
        return scale * np.c_[x - np.sin(shear) * y, -np.cos(shear) * y] / self.pixel_size + (self.sensor - 1) / 2


def recognises(file: CalibrationFile) -> bool:
    """Whether the name ends in .ori."""
    return file.path.suffix.lower() == ".ori"


def read(file: CalibrationFile) -> Calibration:
    """The camera, with its distortion and refraction."""
    values = numbers_in(file.text, 21)
    main = MainParameters.read(file.parameters or _main_parameters(file.path))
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
        if (centre - glass) @ glass <= 0:
            raise InputError(
                "its glass vector points away from the camera, so OpenPTV traces no real rays with it. Let it run "
                "from the origin to the wall before this camera, and calibrate again."
            )
        camera = RefractedCamera(camera, centre, glass, glass, main.indices[::-1], np.array([main.thickness]))
    return Calibration(camera, "OpenPTV", warnings=() if added[5] == 1 else (_SCALED,))


def _main_parameters(path: Path) -> Path:
    for folder in path.absolute().parents[:3]:
        found = parameters_in(folder) or find_files(folder, "ptv.par")
        sets = [MainParameters.read(file) for file in found]
        if (
            len(
                {
                    (*parameters.sensor, *parameters.pixel_size, *parameters.indices, parameters.thickness)
                    for parameters in sets
                }
            )
            > 1
        ):
            raise InputError(
                f"{' and '.join(file.name for file in found)} differ in the sensor or the refractive indices. "
                "Open the one that you mean as the experiment, or move the others away."
            )
        if found:
            return found[0]
    raise InputError(
        "its sensor and refractive indices are in ptv.par or in PyPTV's parameters_*.yaml, and neither was found. "
        "Keep the YAML file, or the folder 'parameters', beside 'cal'."
    )
