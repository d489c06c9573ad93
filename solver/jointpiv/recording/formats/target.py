"""The [target] table of a TOML file, with its cameras' photographs and hints."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import spatial

from jointpiv import limits
from jointpiv.cameras.fitting import FEWEST_MARKERS, MODELS, is_flat
from jointpiv.cameras.formats.markers import named_orders
from jointpiv.errors import InputError, error_context
from jointpiv.files.paths import find_file
from jointpiv.files.table import is_placeholder, parse_table, plain_name
from jointpiv.files.text import read_text
from jointpiv.recording.experiment import CameraFiles
from jointpiv.recording.formats import toml_values as values
from jointpiv.recording.sequence import ImageRef, pages_of
from jointpiv.recording.target import PATTERNS, Photograph, Target, TargetView
from jointpiv.volume import Volume

TARGET_KEYS = {
    "pattern": "`dots`: a square grid of bright or dark dots. `checkerboard`: also ChArUco. `two-level`: a second grid "
    "of dots between the first, at another height. `points`: a 3D body with dots. Required.",
    "spacing": "Between neighbouring markers, on one level, in world units. Required for plates.",
    "depths": "The Z of a traversed plate's front in each photograph, in the order of their names. Without it the "
    "plate is in free poses, and all cameras' n-th photographs show the same one.",
    "step": "Of `two-level`: the height of one level over the other. Required.",
    "thickness": "If some cameras see the plate's back, which has markers of its own behind the front's: between its "
    "faces' outer levels.",
    "points": "Of `points`: a table of each marker's X Y Z, which may start with its number. Required.",
}
_ALIASES = {"charuco": "checkerboard", "chessboard": "checkerboard", "two_level": "two-level", "two level": "two-level"}
_KEYS_OF = {"dots": {"spacing"}, "checkerboard": {"spacing"}, "two-level": {"spacing", "step"}, "points": {"points"}}
_SAME_POINT = 0.25  # of the distance between a body's points, within which a hint means one of them


def read_target(path: Path, table: dict[str, Any], cameras: list[dict[str, Any]], volume: Volume | None) -> Target:
    """From the [target] table and those of the cameras, whose keys are known."""
    written = str(table["pattern"]).strip().lower()
    pattern = values.choice({"pattern": _ALIASES.get(written, written)}, "pattern", PATTERNS)
    values.require(table, "[target]", sorted(_KEYS_OF[pattern]))
    allowed = {"pattern", "spacing", *_KEYS_OF[pattern], *(() if pattern == "points" else ("depths", "thickness"))}
    for key in sorted(table.keys() - allowed):
        raise InputError(f"[target] has the key '{key}', which the pattern \"{pattern}\" does not. Mend one of them.")
    limits.check_camera_count(len(cameras))
    depths = _depths(table)
    points = (
        _points(find_file(path.parent, values.file_name("points", table["points"]))) if pattern == "points" else None
    )
    files = []
    for k, camera in enumerate(cameras, 1):
        values.require(camera, f"camera {k}", ("target_images", *("hints",) * (points is not None)))
        found = values.images(camera, "target_images", f"camera {k}", path.parent)
        with error_context(f"camera {k}"):
            own = {} if "images" in camera else camera  # in an experiment, these two keys are the recording's
            pages = values.counted(own, "pages") or None
            dataset = str(own["dataset"]) if "dataset" in own else None
            files.append(CameraFiles(found, path, pages=pages, region=values.region(camera), dataset=dataset))
    views = []
    for k, camera in enumerate(cameras):
        with error_context(f"camera {k + 1}"):
            view = TargetView(
                _photographs(files, k, depths, points is not None), model=values.choice(camera, "model", MODELS)
            )
            if "hints" in camera:
                hints_path = find_file(path.parent, values.file_name("hints", camera["hints"]))
                view = replace(view, hints=_hints(hints_path, k, points), hints_path=hints_path)
        views.append(view)
    step = values.positive(table, "step") or 0.0
    if step and depths is None and len(views[0].photographs) == 1:
        depths = (0.0,)
    _check_counts(views, pattern, depths)
    spacing = values.positive(table, "spacing") or 1.0
    return Target(path, pattern, views, spacing, depths, step, values.positive(table, "thickness"), points, volume)


def _depths(table: dict[str, Any]) -> tuple[float, ...] | None:
    depths = table.get("depths")
    if depths is None or depths == []:
        return None
    depths = depths if isinstance(depths, list) else [depths]
    if not all(type(depth) in (int, float) and math.isfinite(depth) for depth in depths):
        raise InputError(f"depths is {table['depths']!r}. Give a number for each photograph, such as [-5, 0, 5].")
    return tuple(map(float, depths))


def _photographs(cameras: list[CameraFiles], k: int, depths: tuple[float, ...] | None, body: bool) -> list[Photograph]:
    """A file's pages are photographs of their own. Where that would make too many, they show one and are averaged."""
    files = cameras[k]
    sharing = [n for n, other in enumerate(cameras) if other.images[0] == files.images[0]]
    pages = pages_of(files.images, files, (sharing.index(k), len(sharing)))
    limits.refuse_above(sum(map(len, pages)), limits.MOST_PHOTOGRAPHS, "photographs", "Give fewer; twenty are plenty.")
    groups = [
        [ImageRef(path, page, None, files.region) for page in of_file]
        for path, of_file in zip(files.images, pages, strict=True)
    ]
    if len(groups) == (1 if body else len(depths or ())):
        return list(map(Photograph, groups))
    return [Photograph([image]) for group in groups for image in group]


def _check_counts(views: list[TargetView], pattern: str, depths: tuple[float, ...] | None) -> None:
    for k, view in enumerate(views, 1):
        count = len(view.photographs)
        names = [str(photograph) for photograph in view.photographs]
        listing = ", ".join(names if count < 9 else [names[0], "...", names[-1]])
        has = f"camera {k} has {count} photograph{'s' * (count > 1)} ({listing})"
        if pattern == "points" and count > 1:
            raise InputError(f"{has}, but a body takes one. Narrow 'target_images'.")
        if depths and count != len(depths):
            raise InputError(
                f"{has}, but there are {len(depths)} depths. Give one depth for each photograph, in that order."
            )
        if count != len(views[0].photographs):
            raise InputError(
                f"{has}, but camera 1 has {len(views[0].photographs)}. Give each camera one of every pose, even "
                "where it does not see the plate."
            )
        for other, earlier in enumerate(views[: k - 1], 1):
            if earlier.photographs[0] == view.photographs[0]:
                raise InputError(
                    f"cameras {other} and {k} both have the photograph {names[0]}. Give each its own, its 'pages' or, "
                    "behind a splitter, its 'region'."
                )
    if pattern in ("dots", "checkerboard") and len(set(depths or range(len(views[0].photographs)))) < 2:
        raise InputError(
            "a flat plate in one position says nothing about depth. Photograph it at two or more 'depths', or in free "
            'poses. If it has two levels, set pattern = "two-level".'
        )


def _points(path: Path) -> np.ndarray:
    text = read_text(path)
    with error_context(path):
        table = parse_table(text, 3)
        width = table.values.shape[1]
        names = [list(map(plain_name, header)) for header in table.headers]
        named = [[name.index(axis) for axis in "xyz"] for name in names if all(name.count(axis) == 1 for axis in "xyz")]
        first = table.values[:, 0]
        numbered = width == 4 and (np.isnan(first).all() or len(np.unique(first.round())) == len(first))
        if not (named or width == 3 or numbered):
            raise InputError(
                f"its {width} columns have no known names. Add a first line that names three of them X Y Z."
            )
        points = np.unique(table.columns(named[0] if named else [width - 3, width - 2, width - 1]), axis=0)
        limits.refuse_above(len(points), limits.MOST_BODY_POINTS, "points", "Is it the right file?")
        if len(points) < FEWEST_MARKERS or is_flat(points):
            raise InputError(
                f"a body needs {FEWEST_MARKERS} or more points, not all in one plane. List all its markers."
            )
    return points


def _hints(path: Path, camera: int, points: np.ndarray | None) -> np.ndarray:
    """(n, 5) X Y Z x y. Columns without names are x y X Y Z, unless only the other order names a body's points."""
    text = read_text(path)
    with error_context(path):
        table = parse_table(text, 5)
        orders = next(filter(None, (named_orders(names, camera) for names in table.headers)), None)
        if not orders and table.values.shape[1] != 5:
            raise InputError("its columns have no known names. Give five, as x y X Y Z.")
        orders = sorted(orders or [[2, 3, 4, 0, 1], [0, 1, 2, 3, 4]], key=lambda order: order[3])
        readings = [rows[~is_placeholder(rows[:, 3:])] for rows in map(table.columns, orders)]
        limits.refuse_above(len(readings[0]), limits.MOST_BODY_POINTS, "hints", "A few are enough.")
        if points is None:
            return readings[0]
        hints = max(readings, key=lambda rows: _on_body(rows, points).sum())
        for row in hints[~_on_body(hints, points)][:1]:
            raise InputError(
                "the body has no point at X Y Z = {:g} {:g} {:g}. Give each hint as x y X Y Z, with one of the "
                "body's points.".format(*row[:3])
            )
        if len(np.unique(hints[:, :3], axis=0)) < 4 or is_flat(hints[:, :3]):
            raise InputError(
                "the hints do not show the body's depth. Add some, to four or more that are not in one plane."
            )
    return hints


def _on_body(hints: np.ndarray, points: np.ndarray) -> np.ndarray:
    tree = spatial.KDTree(points)
    return tree.query(hints[:, :3])[0] < _SAME_POINT * np.median(tree.query(points, 2)[0][:, 1])
