"""DaVis's MarkPositionTable.xml, which holds the markers of all cameras."""

from __future__ import annotations

from contextlib import suppress
from xml.etree import ElementTree

import numpy as np

from jointpiv.cameras.fitting import Calibration
from jointpiv.cameras.formats.file import CalibrationFile
from jointpiv.errors import InputError
from jointpiv.files.paths import find_file
from jointpiv.files.table import is_placeholder
from jointpiv.files.text import read_text


def recognises(file: CalibrationFile) -> bool:
    """Whether the text has the tags of a mark table, or those of the Calibration.xml that goes with one."""
    return any(tag in file.text for tag in ("<RawPos", "<MarkTable", "<CoordinateMapper"))


def read(file: CalibrationFile) -> Calibration:
    """The camera that is fitted to this camera's marks."""
    try:
        root = ElementTree.fromstring(file.text.strip())
    except ElementTree.ParseError as error:
        raise ValueError from error
    marks: dict[int, list[ElementTree.Element]] = {}
    for camera in root.iter("Camera"):
        marks.setdefault(int(camera.attrib["CameraNumber"]), []).extend(camera.iter("Mark"))
    if not marks and root.find(".//CoordinateMapper") is not None:
        raise InputError(
            "DaVis's fitted calibration is not read, but its markers are. Give MarkPositionTable.xml, which lies in "
            "this folder or in one below it."
        )
    numbers = sorted(marks)
    if len(numbers) != 1 and file.camera >= len(numbers):
        raise InputError(
            f"it holds {len(numbers)} cameras, so none for camera {file.camera + 1}. Export the marks of all cameras."
        )
    number = numbers[file.camera if len(numbers) > 1 else 0]
    chosen = marks[number]
    sizes = (element.attrib for element in root.iter("Camera") if int(element.attrib["CameraNumber"]) == number)
    own = next(((int(size["Height"]), int(size["Width"])) for size in sizes if {"Height", "Width"} <= set(size)), None)
    if sensor := own or _sensor(file, number):
        file.check_sensor(*sensor)

    def coordinates(tag: str, axes: str) -> np.ndarray:
        rows = [[float(mark.findall(tag)[0].attrib[axis].replace(",", ".")) for axis in axes] for mark in chosen]
        return np.array(rows).reshape(-1, len(axes))

    pixels = coordinates("RawPos", "xy")
    seen = ~is_placeholder(pixels)
    return file.fitted(coordinates("WorldPos", "xyz")[seen], pixels[seen])


def _sensor(file: CalibrationFile, camera: int) -> tuple[int, int] | None:
    """The rows and columns of the calibration's images, from the Calibration.xml beside the table or above it."""
    for folder in file.path.absolute().parents[:2]:
        with suppress(InputError, ElementTree.ParseError):
            root = ElementTree.fromstring(read_text(find_file(folder, "Calibration.xml")).strip())
            size = root.find(f".//CoordinateMapper[@CameraIdentifier='{camera}']//OriginalImageSize")
            return None if size is None else (int(size.attrib["Height"]), int(size.attrib["Width"]))
    return None
