"""An OpenPTV working folder, known by its parameters/ptv.par."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from jointpiv import limits
from jointpiv.cameras.formats import calibration_in
from jointpiv.cameras.formats.file import CalibrationFile
from jointpiv.cameras.formats.openptv import MainParameters, parameters_in
from jointpiv.errors import InputError, error_context
from jointpiv.files.paths import find_file, find_files, find_moved
from jointpiv.files.text import numbers_in, read_text
from jointpiv.images.formats import read_image
from jointpiv.recording.experiment import CameraFiles, Experiment, range_warnings
from jointpiv.recording.sequence import first_readable
from jointpiv.volume import Volume

_COMMENT = re.compile(r"(^|\s)#(\s.*|[^\W\d].*|$)")  # but within a name, # stands for the frame's number
_QUADRANTS = ((0, 0), (0, 1), (1, 1), (1, 0))  # row and column of each view of a splitter: clockwise, as in PyPTV


def recognises(path: Path, text: str) -> bool:
    """Whether the file is named ptv.par."""
    return path.name.lower() == "ptv.par"


def read(path: Path, text: str) -> Experiment:
    """The experiment of ptv.par and the files beside it."""
    count = len(MainParameters.read(path).calibrations)
    with error_context(sequence := find_file(path.parent, "sequence.par")):
        lines = [line for raw in read_text(sequence).split("\n") if (line := _COMMENT.sub("", raw).strip())]
        first, last = numbers_in(" ".join(lines[max(count, len(lines) - 2) :]), 2).astype(int)
    with error_context(criteria := find_file(path.parent, "criteria.par")):
        layers = numbers_in(read_text(criteria), 6)[:6].reshape(2, 3)
    folder = path.absolute().parent.parent
    experiment = working_folder(path, folder, lines[:count], (first, last), layers)
    newer = [file.name for file in parameters_in(folder) if file.name.lower() != "ptv.par"]
    stale = f"PyPTV now saves its parameters in {' and '.join(newer)}, so these may be out of date. Open that instead."
    return replace(experiment, warnings=[*experiment.warnings, *[stale] * bool(newer)])


def working_folder(
    path: Path, folder: Path, names: list[str], frames: tuple[int, int], layers: np.ndarray, splitter: bool = False
) -> Experiment:
    """From the main parameters at `path`, each camera's name of its images, and the first and last of the `frames`.

    `layers` has two rows of X, lowest Z and highest Z. OpenPTV stores no time step, so velocities are per frame.
    """
    main = MainParameters.read(path)
    calibrations = [find_moved(folder, name + ".ori") for name in main.calibrations]
    if frames[1] < frames[0]:
        raise InputError(f"its last frame, {frames[1]}, comes before its first. Mend the range of the sequence.")
    only_first = all(name == names[0] or not name.strip("- ") for name in names[1:])
    if len(calibrations) == len(_QUADRANTS) and (splitter or only_first):
        found = [_frames(folder, names[0], *frames)]
        cameras = _split_views(list(found[0].values()), calibrations, main)
    else:
        found = [_frames(folder, name, *frames) for name in names[: len(calibrations)]]
        cameras = [
            CameraFiles(list(files.values()), calibration)
            for files, calibration in zip(found, calibrations, strict=False)
        ]
    warnings = range_warnings(*frames, min(map(min, found)), max(map(max, found)))
    return Experiment(path, cameras, _volume(layers, calibrations, path, main), 1.0, parameters=path, warnings=warnings)


def _split_views(images: list[Path], calibrations: list[Path], main: MainParameters) -> list[CameraFiles]:
    """Four cameras behind an image splitter, for which only the first names any images."""
    rows, columns = first_readable(images, read_image).shape
    width = columns // 2
    height = rows // 2
    if (width, height) != tuple(main.sensor):
        raise InputError(
            f"only the first camera has images of its own, as behind a splitter, but {images[0]} has "
            f"{columns} x {rows} pixels, and so not four views of {main.sensor[0]:.0f} x {main.sensor[1]:.0f}. "
            "Name each camera's images in the sequence, or mend the image size."
        )
    return [
        CameraFiles(images, calibration, region=(column * width, row * height, width, height))
        for calibration, (row, column) in zip(calibrations, _QUADRANTS, strict=True)
    ]


def _frames(folder: Path, name: str, first: int, last: int) -> dict[int, Path]:
    """The files of that range that exist, by number. It stands for a printf field or for #, or else is appended."""
    start, _, end = (*re.split(r"(%0?\d*[di]|#+)", name.replace("\\", "/"), maxsplit=1), "", "")[:3]
    inner, _, stem = start.rpartition("/")
    named = re.compile(rf"{re.escape(stem)} *(-?\d+){re.escape(end)}", re.IGNORECASE).fullmatch
    home = moved if inner and (moved := find_moved(folder, inner)).is_dir() else folder
    found = {int(match[1]): path for path in find_files(home, "*", no_folders=True) if (match := named(path.name))}
    if not (frames := {number: found[number] for number in sorted(found) if first <= number <= last}):
        others = f"There are frames {min(found)} to {max(found)}: mend the range" if found else "Mend that name"
        raise InputError(f"no image '{name}' of the frames {first} to {last} is in {home}. {others} in the sequence.")
    return frames


def _volume(layers: np.ndarray, calibrations: list[Path], parameters: Path, main: MainParameters) -> Volume:
    """The layers bound X and Z. Y reaches as far as three cameras see."""
    low = np.array([layers[:, 0].min(), 0, layers[:, 1:].min()])
    high = np.array([layers[:, 0].max(), 0, layers[:, 1:].max()])
    cameras = [
        calibration_in(CalibrationFile(calibration, read_text(calibration), parameters=parameters)).camera
        for calibration in calibrations
    ]
    centre = (low + high) / 2
    rows = main.sensor * [[0.5, 0], [0.5, 1], [0, 0.5], [1, 0.5]] - 0.5
    spans = []
    for camera in cameras:
        points, directions = camera.line_of_sight(rows, centre)
        nearest = points + directions * ((centre - points) * directions).sum(axis=1, keepdims=True)
        spans.append((nearest[:, 1].min(), nearest[:, 1].max()))
    third = min(limits.SURE_CAMERAS, len(spans)) - 1
    low[1] = sorted(span[0] for span in spans)[third]
    high[1] = sorted(span[1] for span in spans)[-1 - third]
    return Volume(low.round(3), high.round(3))
