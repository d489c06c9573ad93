"""Drafting the keys of a target, from the photographs that a folder holds."""

from __future__ import annotations

import itertools
import re
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

from jointpiv import limits
from jointpiv.compute.threads import serial_blas
from jointpiv.errors import InputError, error_context
from jointpiv.recording.drafting import TargetDraft, draft_experiment, quoted
from jointpiv.recording.folder_contents import cameras_in, survey
from jointpiv.recording.formats import TARGET_NAME, USUAL_NAMES
from jointpiv.recording.matching import find_images
from jointpiv.recording.sequence import ImageRef
from jointpiv.recording.target import Photograph
from jointpiv.targets.finding.detection import pattern_in

_OF_TARGET = re.compile(r"calib|target|(^|[/_. -])cal([\d/_. -]|$)", re.IGNORECASE)
_COUNTER = re.compile(r"(?<!\d)-?\d+(?:\.\d+)?|(?<![a-z])[a-z](?![a-z])", re.IGNORECASE)
_KINDS_TO_TRY = 6  # of files that are named alike; each takes about a second
_TITLE = "# A jointpiv target. Paths are relative to this file."
_KEYS = {
    "two-level": ["step = 1.0  # CHECK: between the two levels"],
    "points": ['points = "target_file"  # CHECK: no plate was recognised, so this lists the X Y Z of a body\'s dots'],
}


def draft(folder: Path) -> tuple[str, str]:
    """The name and the text of an experiment file for a folder or, if it holds only photographs, of a target file."""
    with suppress(InputError):
        series, calibrations = cameras_in(folder)
        if calibrations and not _OF_TARGET.search(series[0][1]):
            return USUAL_NAMES[0], draft_experiment(folder, series, calibrations)
    images = survey(folder)[0]
    names, pattern = _photographs(folder, images)
    cameras = _by_camera(names)
    if pattern == "dots" and len(cameras) == len(names):  # one position is no use, so it is a body's flat part
        pattern = "points"
    if not cameras or (pattern == "points" and len(cameras) < len(names)):
        return USUAL_NAMES[0], _without_target(folder)
    keys = [_keys(folder, camera, pattern, k) for k, camera in enumerate(cameras, 1)]
    target = TargetDraft(_table(pattern, len(cameras[0])), keys)
    try:
        series, calibrations = cameras_in(folder, set(names))
    except InputError:  # there is no recording yet
        tables = [line for key in keys for line in ("", "[[camera]]", *key)]
        return TARGET_NAME, "\n".join([_TITLE, "", *target.table, *tables, ""])
    if calibrations or len(series) != len(keys):
        return USUAL_NAMES[0], _without_target(folder)
    return USUAL_NAMES[0], draft_experiment(folder, series, calibrations, target)


def _without_target(folder: Path) -> str:
    with error_context(folder):
        found = cameras_in(folder)
    return draft_experiment(folder, *found)


def _photographs(folder: Path, images: list[str]) -> tuple[list[str], str]:
    """The files that are named like some that show a plate, and its pattern. A body is known only by its name."""
    kinds = defaultdict(list)
    for name in images:
        kinds[_COUNTER.sub("0", name)].append(name)
    few = [kind for kind in kinds.values() if len(kind) <= limits.MOST_PHOTOGRAPHS * limits.MOST_CAMERAS]
    few.sort(key=lambda column: (not _OF_TARGET.search(column[0]), -len(column)))
    names = set[str]()
    seen = Counter[str]()
    for tried in few[:_KINDS_TO_TRY]:
        with suppress(InputError), serial_blas():
            if pattern := pattern_in(Photograph([ImageRef(folder / tried[0])]).read()):
                names.update(tried)
                seen.update(filter(None, (pattern, pattern_in(Photograph([ImageRef(folder / tried[-1])]).read()))))
    if not seen:
        return (few[0] if few and _OF_TARGET.search(few[0][0]) else []), "points"
    pattern = "two-level" if seen["two-level"] else seen.most_common()[0][0]  # from the front, two look like one
    return [name for name in images if name in names], pattern


def _by_camera(names: list[str]) -> list[list[str]]:
    """The names by the number or letter that follows "cam" in them, or else by the one that takes the fewest values."""
    options = []
    finders = [r"(?i)(?<![a-z])c(?:am(?:era)?)?[ _-]?(\d+|[a-z](?![a-z]))", r"(?i)(left|right)"]
    for finder in finders + [rf"(\d+)(?:\D+\d+){{{after}}}\D*$" for after in range(4)]:
        groups = defaultdict(list)
        for name in names:
            groups[found[1] if (found := re.search(finder, name)) else None].append(name)
        if None not in groups and limits.FEWEST_CAMERAS <= len(groups) <= limits.MOST_CAMERAS:
            even = len(set(map(len, groups.values()))) == 1
            options.append(((finder not in finders, not even, len(groups)), list(groups.values())))
    return min(options, key=lambda option: option[0])[1] if options else []


def _table(pattern: str, count: int) -> list[str]:
    lines = ["[target]", f'pattern = "{pattern}"']
    if pattern != "points":
        lines.append("spacing = 1.0  # CHECK: between neighbouring markers, in the units that you want")
    lines += _KEYS.get(pattern, [])
    if count > 1:
        lines.append(f"# depths = {list(range(count))}  # CHECK: a traversed plate needs its Z in each photograph")
    return lines


def _keys(folder: Path, names: list[str], pattern: str, camera: int) -> list[str]:
    """A camera's lines: a pattern if one matches exactly its photographs, or else their list."""
    start = _common_start(names)
    end = _common_start([name[len(start) :][::-1] for name in names])[::-1]
    wildcard = f"{start}*{end}" if names[1:] else names[0]
    exact = sorted(find_images(folder, wildcard)) == sorted(folder / name for name in names)
    lines = [f"target_images = {quoted(wildcard) if exact else '[' + ', '.join(map(quoted, names)) + ']'}"]
    if pattern == "points":
        lines.append(f'hints = "hints_cam{camera}.txt"  # CHECK: about six of its dots, as x y X Y Z')
    return lines


def _common_start(names: list[str]) -> str:
    return "".join(
        column[0] for column in itertools.takewhile(lambda column: len(set(column)) == 1, zip(*names, strict=False))
    )
