"""Finding each camera's images and calibration in a folder, by how the files are named."""

from __future__ import annotations

import itertools
import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np

from jointpiv import limits
from jointpiv.cameras.camera import Camera
from jointpiv.cameras.formats import read_calibration
from jointpiv.errors import InputError
from jointpiv.files.paths import natural_key
from jointpiv.images.formats import count_pages, datasets_in, image_format
from jointpiv.images.formats.mraw import HEADER_SUFFIXES

_DEEPEST = 5  # folders
_NOT_PARTICLES = re.compile(r"mask|calib|background|(^|[/_.-])(cal|bg)([\d/_.-]|$)", re.IGNORECASE)
_NUMBER = r"(?:(?<==)-?\d+(?:\.\d+)?|(?<!\d)-?\d+)(?:[_-]?[ab](?![a-z]))?"
_LETTER_FIRST = r"(?:(?<![a-z])[ab][_-])?"  # as in frame_a_0001, unless the letters name the cameras
_LETTER_APART = re.compile(r"(?<![A-Za-z])[abAB](?=/[^/]*$)|(?<=\.[LR])[AB](?=\.\w+$)")  # a folder, or TSI's .LA.TIF
_DIGITS = re.compile(r"\d+")
_MOST_LOST = 0.2  # of a camera's frames; a folder with fewer holds something else
_MOST_TEXT_FILES = 300
_LARGEST_CALIBRATION = 5_000_000

Series = tuple[str, str]  # a camera's pattern, and its first image


def cameras_in(folder: Path, ignored: Collection[str] = ()) -> tuple[list[Series], list[tuple[str, Camera]]]:
    """Each camera's images, and their calibrations if those are found. Some images may be `ignored`.

    All cameras may be in the same files: as films of their own, as in DaVis's and in HDF5, or behind a splitter.
    """
    images, others = survey(folder)
    images = [name for name in images if name not in ignored]
    names = [name for name in images if not _NOT_PARTICLES.search(name)] or images
    patterns = Counter(_pattern(name, 1) for name in names).most_common(1)
    shared = [(pattern, next(name for name in names if _pattern(name, 1) == pattern)) for pattern, _ in patterns]
    films = len(datasets_in(folder / shared[0][1], 1)) if shared else 0
    series = shared * films if limits.FEWEST_CAMERAS <= films <= limits.MOST_CAMERAS else _camera_series(names)
    calibrations = _calibrations(folder, others, len(series)) if series else []
    in_one_folder = len({first.rpartition("/")[0] for _, first in series}) < 2
    if shared and films < 2 and in_one_folder and patterns[0][1] == len(names):
        by_time = shared[0][1].lower().endswith(".im7") and count_pages(folder / shared[0][1]) > 2
        for count in range(limits.MOST_CAMERAS, 1, -1) if by_time or not calibrations else ():
            if found := _calibrations(folder, others, count):
                return shared * count, found
    if not series:
        raise InputError(
            f"its {len(images)} images do not fall into two or more cameras with about equally many frames. "
            "Put each camera's images in a folder of its own."
        )
    return series, calibrations


def survey(folder: Path) -> tuple[list[str], list[str]]:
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
    # A Photron header and a DaVis set only stand for the files beside them.
    images = [name for name in images if not name.lower().endswith((*HEADER_SUFFIXES, ".set"))] or images
    return sorted(images, key=natural_key), sorted(others, key=natural_key)


def _camera_series(names: list[str]) -> list[Series]:
    """Return the series of separate cameras, or none. One number in a name counts frames; the rest names the camera."""
    options = []
    for from_end, before in itertools.product((1, 2, 3, 0), (_LETTER_FIRST, "")):
        groups = defaultdict(list)
        for name in names:
            groups[_pattern(name, from_end, before)].append(name)
        for size in set(map(len, groups.values())):
            fewest = size - int(_MOST_LOST * size)
            chosen = {pattern: members for pattern, members in groups.items() if fewest <= len(members) <= size}
            if limits.FEWEST_CAMERAS <= len(chosen) <= limits.MOST_CAMERAS:
                named = all(re.search(r"c(am(era)?)?[ _-]?\d", pattern, re.IGNORECASE) for pattern in chosen)
                counts = all(len({_DIGITS.sub("", name) for name in names}) < len(names) for names in chosen.values())
                merit = (sum(map(len, chosen.values())), counts, size > 1, named, len(chosen) >= limits.SURE_CAMERAS)
                options.append((merit, [(pattern, members[0]) for pattern, members in chosen.items()]))
    return max(options, key=lambda option: option[0])[1] if options else []


def _pattern(name: str, from_end: int, before: str = "") -> str:
    """The name with one of its numbers, and any a or b after it or `before` it or in its folder, as a wildcard."""
    path = PurePosixPath(_LETTER_APART.sub("*", name) if before else name)
    stem, suffix = (path.name, "") if path.suffix[1:].isdigit() else (path.stem, path.suffix)
    numbers = list(re.finditer(before + _NUMBER, stem, re.IGNORECASE))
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
