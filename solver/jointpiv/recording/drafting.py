"""Drafting an experiment file from what a folder holds."""

from __future__ import annotations

import json
import os
import re
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np

from jointpiv import limits
from jointpiv.cameras.camera import Camera
from jointpiv.cameras.coverage import common_view
from jointpiv.cameras.formats import read_calibration
from jointpiv.errors import InputError, error_context
from jointpiv.files.paths import natural_key
from jointpiv.images.formats import image_format, read_image

_DEEPEST = 5  # folders
_NOT_PARTICLES = re.compile(r"mask|calib|background|(^|[/_.-])(cal|bg)([\d/_.-]|$)", re.IGNORECASE)
_MOST_TEXT_FILES = 300
_LARGEST_CALIBRATION = 5_000_000


def draft_experiment(folder: Path) -> str:
    """The text of an experiment file for a folder's images and calibrations. Guesses are marked CHECK."""
    images, others = _survey(folder)
    with error_context(folder):
        series = _camera_series(images)
    calibrations = _calibrations(folder, others, len(series))
    corners = [[-1.0] * 3, [1.0] * 3]
    how = "CHECK: no calibration was found to guess it from"
    if calibrations:
        shapes = [read_image(folder / first).shape for _, first in series]
        with suppress(InputError):
            view = common_view([camera for _, camera in calibrations], shapes)
            corners = [[float(f"{value:.4g}") for value in corner] for corner in (view.min, view.max)]
            how = "CHECK: this is what all cameras see; narrow it to the lit region"
    lines = [
        "# A jointpiv experiment. Paths are relative to this file.", "",
        "dt = 1.0  # CHECK: the time between two exposures; 1 gives velocities per frame",
        '# sequence = "double-frame"  # if the images are separate pairs, and not one time series',
        "# stride = 2  # to use every second image", "",
        f"[volume]  # in the calibration's units. {how}", f"min = {corners[0]}", f"max = {corners[1]}",
    ]  # fmt: skip
    for k, (pattern, _) in enumerate(series):
        calibration = (
            _quoted(calibrations[k][0]) if calibrations else f'"markers_cam{k + 1}.txt"  # CHECK: columns X Y Z x y'
        )
        lines += ["", "[[camera]]", f"images = {_quoted(pattern)}", f"calibration = {calibration}"]
        lines.append(f'# mask = "mask_cam{k + 1}.png"  # white where pixels count')
    return "\n".join([*lines, ""])


def _quoted(name: str) -> str:
    return json.dumps(name, ensure_ascii=False)


def _survey(folder: Path) -> tuple[list[str], list[str]]:
    """The relative names of the images, and of the other files."""
    images: list[str] = []
    others: list[str] = []
    kinds = {}
    for parent, folders, files in os.walk(folder):
        relative = Path(parent).relative_to(folder)
        folders[:] = [name for name in folders if not name.startswith(".") and len(relative.parts) < _DEEPEST]
        for name in (name for name in files if not name.startswith(".")):
            alike = parent, re.sub(r"\d+", "0", name)  # one look serves all the frames of a series
            if alike not in kinds:
                kinds[alike] = Path(parent, name).is_file() and image_format(Path(parent, name))
            (images if kinds[alike] else others).append((relative / name).as_posix())
    return sorted(images, key=natural_key), sorted(others, key=natural_key)


def _camera_series(images: list[str]) -> list[tuple[str, str]]:
    """Each camera's pattern and first image. One number in the names counts frames; the rest names the camera."""
    names = [name for name in images if not _NOT_PARTICLES.search(name)] or images
    options = []
    for from_end in (1, 2, 3, 0):
        groups = defaultdict(list)
        for name in names:
            groups[_pattern(name, from_end)].append(name)
        for size, count in Counter(map(len, groups.values())).items():
            if limits.FEWEST_CAMERAS <= count <= limits.MOST_CAMERAS:
                series = [(pattern, members[0]) for pattern, members in groups.items() if len(members) == size]
                named = all(re.search(r"c(am(era)?)?[ _-]?\d", pattern, re.IGNORECASE) for pattern, _ in series)
                options.append(((size * count, size > 1, named, count >= limits.SURE_CAMERAS), series))
    if not options:
        raise InputError(
            f"its {len(images)} images do not fall into two or more cameras with equally many frames. "
            "Put each camera's images in a folder of its own."
        )
    return max(options, key=lambda option: option[0])[1]


def _pattern(name: str, from_end: int) -> str:
    """The name with one of its numbers, and any a or b after it, as a wildcard."""
    path = PurePosixPath(name)
    stem, suffix = (path.name, "") if path.suffix[1:].isdigit() else (path.stem, path.suffix)
    numbers = list(re.finditer(r"\d+(?:[_-]?[abAB](?![A-Za-z]))?", stem))
    if from_end == 0 or from_end > len(numbers):
        return name if from_end else str(path.with_name(re.sub(r"(?<![A-Za-z])[abAB]$", "*", stem) + suffix))
    start, stop = numbers[-from_end].span()
    return str(path.with_name(stem[:start] + "*" + stem[stop:] + suffix))


def _calibrations(folder: Path, names: list[str], count: int) -> list[tuple[str, Camera]]:
    """One readable calibration per camera: from files that are named alike, or from one file that holds them all."""
    groups = defaultdict(list)
    for name in names:
        if (folder / name).is_file() and (folder / name).stat().st_size < _LARGEST_CALIBRATION:
            groups[re.sub(r"\d+", "0", name)].append(name)
    trials = [group for group in groups.values() if len(group) == count] + [
        group * count for group in groups.values() if len(group) == 1
    ]
    for group in trials[:_MOST_TEXT_FILES]:
        with suppress(InputError):
            cameras = [read_calibration(folder / name, k).camera for k, name in enumerate(group)]
            if len({np.round(camera.jacobian([0.1, 0.2, 0.3]), 6).tobytes() for camera in cameras}) == count:
                return list(zip(group, cameras, strict=True))
    return []
