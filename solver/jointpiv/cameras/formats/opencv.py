"""OpenCV's FileStorage, as YAML or XML: a camera matrix, a distortion, and the camera's pose."""

from __future__ import annotations

import re
from xml.etree import ElementTree

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from jointpiv.cameras.fitting import Calibration
from jointpiv.cameras.formats.file import CalibrationFile
from jointpiv.cameras.lens import LensCamera
from jointpiv.cameras.pinhole import PinholeCamera
from jointpiv.errors import InputError
from jointpiv.files.text import numbers_in

# OpenCV fixes no names. These are its samples' and the usual ones, in lower case and without underscores.
_INTRINSICS = ("cameramatrix", "k", "m", "mtx", "intrinsics", "intrinsic", "intrinsicmatrix")
_DISTORTION = ("distortioncoefficients", "distcoeffs", "distcoeff", "distortioncoeffs", "distortion", "dist", "d")
_ROTATION = ("rvec", "r", "rotation", "rotationmatrix", "rotationvector", "rvecs", "rmat")
_TRANSLATION = ("tvec", "t", "translation", "translationvector", "tvecs")
_PROJECTION = ("projectionmatrix", "p")


def recognises(file: CalibrationFile) -> bool:
    """Whether the file is YAML or XML."""
    return file.text.lstrip().startswith(("%YAML", "<")) or file.path.suffix.lower() in (".yml", ".yaml")


def read(file: CalibrationFile) -> Calibration:
    """The pinhole with its lens distortion."""
    entries = _xml_entries(file.text) if file.text.lstrip().startswith("<") else _yaml_entries(file.text)
    entries = {re.sub(r"[_\s]", "", name.lower()): text for name, text in entries.items()}

    def first(names: tuple[str, ...]) -> np.ndarray:
        return next((numbers_in(entries[name]) for name in names if name in entries), np.empty(0))

    intrinsics = first(_INTRINSICS)
    rotation = first(_ROTATION)
    translation = first(_TRANSLATION)
    if not intrinsics.size and first(_PROJECTION).size == 12:
        return Calibration(PinholeCamera(first(_PROJECTION).reshape(3, 4)), "pinhole")
    if intrinsics.size != 9:
        raise InputError("it has no 3 x 3 camera_matrix. Save that, distortion_coefficients, rvec and tvec.")
    if "fisheyemodel" in entries and first(("fisheyemodel",)).any():
        raise InputError("it holds a fisheye model, which is not read. Give the camera's markers instead.")
    if not rotation.size and (both := first(("extrinsicparameters",))).size == 6:
        rotation = both[:3]
        translation = both[3:]
    if rotation.size not in (3, 9) or translation.size != 3:
        raise InputError(
            "it does not hold exactly one pose. Add the camera's rvec and tvec in the world's coordinates."
        )
    matrix = Rotation.from_rotvec(rotation).as_matrix() if rotation.size == 3 else rotation.reshape(3, 3)
    return Calibration(LensCamera(intrinsics.reshape(3, 3), first(_DISTORTION), matrix, translation), "OpenCV")


def _xml_entries(text: str) -> dict[str, str]:
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise ValueError from error
    return {element.tag: element.findtext("data") or element.text or "" for element in root}


def _yaml_entries(text: str) -> dict[str, str]:
    try:
        tree = yaml.load(re.sub(r"(?m)^%YAML.*$", "", text), yaml.BaseLoader)  # plain strings; tags mean nothing
    except yaml.YAMLError as error:
        raise ValueError from error
    values = {name: node.get("data", "") if isinstance(node, dict) else node for name, node in dict(tree).items()}
    return {name: " ".join(np.ravel(np.array(entry, dtype=object)).astype(str)) for name, entry in values.items()}
