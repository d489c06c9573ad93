"""DaVis's MarkPositionTable.xml, which holds the markers of all cameras."""

from __future__ import annotations

from xml.etree import ElementTree

import numpy as np

from jointpiv.cameras.fitting import Calibration
from jointpiv.cameras.formats.file import CalibrationFile
from jointpiv.errors import InputError


def recognises(file: CalibrationFile) -> bool:
    """Whether the text has the tags of a mark table."""
    return "<RawPos" in file.text or "<MarkTable" in file.text


def read(file: CalibrationFile) -> Calibration:
    """The camera that is fitted to this camera's marks."""
    try:
        root = ElementTree.fromstring(file.text.strip())
    except ElementTree.ParseError as error:
        raise ValueError from error
    marks: dict[int, list[ElementTree.Element]] = {}
    for camera in root.iter("Camera"):
        marks.setdefault(int(camera.attrib["CameraNumber"]), []).extend(camera.iter("Mark"))
    numbers = sorted(marks)
    if len(numbers) != 1 and file.camera >= len(numbers):
        raise InputError(
            f"it holds {len(numbers)} cameras, so none for camera {file.camera + 1}. Export the marks of all cameras."
        )
    chosen = marks[numbers[file.camera if len(numbers) > 1 else 0]]

    def coordinates(tag: str, axes: str) -> np.ndarray:
        rows = [[float(mark.findall(tag)[0].attrib[axis].replace(",", ".")) for axis in axes] for mark in chosen]
        return np.array(rows).reshape(-1, len(axes))

    return file.fitted(coordinates("WorldPos", "xyz"), coordinates("RawPos", "xy"))
