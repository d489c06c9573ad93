"""An OpenPTV working folder, known by its parameters/ptv.par."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from jointpiv import limits
from jointpiv.cameras.formats import read_calibration
from jointpiv.cameras.formats.openptv import MainParameters
from jointpiv.errors import InputError, error_context
from jointpiv.files.paths import find_file, find_moved
from jointpiv.files.text import content_lines, numbers_in, read_text
from jointpiv.images.formats import read_image
from jointpiv.recording.experiment import CameraFiles, Experiment
from jointpiv.recording.sequence import first_readable
from jointpiv.volume import Volume

_MOST_FRAMES = 10_000_000
_QUADRANTS = ((0, 0), (0, 1), (1, 1), (1, 0))  # row and column of each view of a splitter: clockwise, as in PyPTV


def recognises(path: Path, text: str) -> bool:
    """Whether the file is named ptv.par."""
    return path.name.lower() == "ptv.par"


def read(path: Path, text: str) -> Experiment:
    """OpenPTV stores no time step, so velocities are per frame."""
    main = MainParameters.read(path)
    folder = path.absolute().parent.parent
    calibrations = [find_moved(folder, name + ".ori") for name in main.calibrations]
    with error_context(sequence := find_file(path.parent, "sequence.par")):
        lines = content_lines(read_text(sequence))
        first, last = numbers_in(" ".join(lines[max(len(calibrations), len(lines) - 2) :]), 2).astype(int)
        if last < first:
            raise InputError(f"its last frame, {last}, comes before its first. Mend its last two lines.")
        limits.refuse_above(last - first, _MOST_FRAMES, "frames", "Mend its last two lines.")
    names = lines[: len(calibrations)]
    numbers = range(first, last + 1)
    if len(names) == len(_QUADRANTS) and all(name == names[0] or not name.strip("- ") for name in names[1:]):
        cameras = _split_views(_frames(folder, names[0], numbers), calibrations, main)
    else:
        cameras = [
            CameraFiles(_frames(folder, name, numbers), each) for name, each in zip(names, calibrations, strict=False)
        ]
    return Experiment(path, cameras, _volume(find_file(path.parent, "criteria.par"), calibrations, main), 1.0)


def _split_views(images: list[Path], calibrations: list[Path], main: MainParameters) -> list[CameraFiles]:
    """Four cameras behind an image splitter, for which only the first names any images."""
    rows, columns = first_readable(images, read_image).shape
    if (columns // 2, rows // 2) != tuple(main.sensor):
        raise InputError(
            f"only the first camera has images of its own, as behind a splitter, but {images[0]} has "
            f"{columns} x {rows} pixels, and so not four views of {main.sensor[0]:.0f} x {main.sensor[1]:.0f}. "
            "Name each camera's images in sequence.par, or mend the image size in ptv.par."
        )
    return [CameraFiles(images, each, quadrant=own) for each, own in zip(calibrations, _QUADRANTS, strict=True)]


def _frames(folder: Path, name: str, numbers: range) -> list[Path]:
    """A name holds a printf field for the frame number, or else the number is appended."""
    start, field, end = (*re.split(r"(%0?\d*d)", name.replace("\\", "/"), maxsplit=1), "%d", "")[:3]
    first = find_moved(folder, start + field % numbers[0] + end)
    return [first.with_name((start + field % number + end).rpartition("/")[2]) for number in numbers]


def _volume(criteria: Path, calibrations: list[Path], main: MainParameters) -> Volume:
    """criteria.par bounds X and Z. Y reaches as far as three cameras see."""
    with error_context(criteria):
        layers = numbers_in(read_text(criteria), 6)[:6].reshape(2, 3)
    low = np.array([layers[:, 0].min(), 0, layers[:, 1:].min()])
    high = np.array([layers[:, 0].max(), 0, layers[:, 1:].max()])
    cameras = [read_calibration(each).camera for each in calibrations]
    centre = (low + high) / 2
    rows = main.sensor * [[0.5, 0], [0.5, 1], [0, 0.5], [1, 0.5]]
    spans = []
    for camera in cameras:
        points, directions = camera.line_of_sight(rows, centre)
        nearest = points + directions * ((centre - points) * directions).sum(axis=1, keepdims=True)
        spans.append((nearest[:, 1].min(), nearest[:, 1].max()))
    third = min(limits.SURE_CAMERAS, len(spans)) - 1
    low[1] = sorted(span[0] for span in spans)[third]
    high[1] = sorted(span[1] for span in spans)[-1 - third]
    return Volume(low.round(3), high.round(3))
