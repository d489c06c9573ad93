"""jointpiv's own experiment file, in TOML."""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

from jointpiv.cameras.fitting import MODELS
from jointpiv.errors import InputError, suggestion
from jointpiv.files.paths import find_file, find_files
from jointpiv.recording.experiment import SEQUENCES, CameraFiles, Experiment, WallFiles
from jointpiv.settings import Settings
from jointpiv.volume import Volume
from jointpiv.walls.wall import FACES

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

VERSION = 1
TOP_KEYS = {
    "dt": "The time between consecutive images, or within a double frame. Required.",
    "sequence": "`time-resolved`: pair N is images N and N + 1. `double-frame`: images 2N and 2N + 1. `stacked`: each "
    "image holds two exposures, one above the other. The default, `auto`, takes files named ...A and ...B, and files "
    "of two pages, for double frames.",
    "stride": "Use every n-th image, which multiplies the time step; of double frames, every n-th pair.",
    "pair_interval": "The time between double frames, for the time axis. The default is 1.",
    "kinematic_viscosity": "The fluid's, in world units squared per time unit: about 1 for water, in mm and s. "
    "With it, a series is fitted thoroughly under the Navier-Stokes equations. It is also a setting.",
    "version": f"Of this file format. It is {VERSION}.",
    "volume": "A table. Required. Give the lit region: particles lit outside it are modelled up to half its thinnest "
    "side or 100 pixels away, and not reported.",
    "camera": "One table per camera. Required.",
    "wall": "One table per wall or body.",
    "settings": "A table of overrides.",
}
VOLUME_KEYS = {"min": "The lowest corner, as [x, y, z]. Required.", "max": "The highest corner. Required."}
CAMERA_KEYS = {
    "images": "A pattern, or a list of them. Matches are taken in natural order, and a file's pages in turn. Required.",
    "calibration": "A marker table, or another tool's calibration file. Required.",
    "second_images": "The second exposures, where they are kept apart from the first.",
    "pages": "Which pages of each file are this camera's, counting from 0, such as `[2, 3]`.",
    "mask": "An image that is black where pixels must be ignored.",
    "background": "An image without particles. Otherwise the background is estimated.",
    "model": f"For markers: {', '.join(f'`{each}`' for each in MODELS)}.",
}
WALL_KEYS = {
    "face": f"A face of the volume that is a wall: {', '.join(f'`{each}`' for each in FACES)}.",
    "surface": "Or an opaque body's closed surface, in world units: an STL, PLY, OBJ or VTP file.",
    "slip": "`true` if the fluid slides along it freely. By default it sticks.",
    "velocity": "Of the wall's material, as [x, y, z], such as a belt's. Its place stays the same.",
}
SETTING_KEYS = tuple(setting.name for setting in fields(Settings))
_HOMES: dict[str, Collection[str]] = {
    "at the top of the file": TOP_KEYS,
    "under [volume]": VOLUME_KEYS,
    "under [[camera]]": CAMERA_KEYS,
    "under [[wall]]": WALL_KEYS,
    "under [settings]": SETTING_KEYS,
}


def read(path: Path, text: str) -> Experiment:
    """The experiment that a TOML file describes. Unknown keys are refused."""
    try:
        tree = tomllib.loads("\n".join(map(_as_toml, text.split("\n"))))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"it is not a valid experiment file: {error}. Mend that line; text and file names go in quotes."
        ) from None
    if isinstance(tree.get("version"), int) and tree["version"] > VERSION:
        raise InputError(f"it has format version {tree['version']}, from a later jointpiv. Upgrade jointpiv.")
    top = _table(tree, "the file", TOP_KEYS, required=("dt", "volume", "camera"))
    volume = _table(top["volume"], "[volume]", VOLUME_KEYS, required=VOLUME_KEYS)
    for key in ("camera", "wall"):
        if not isinstance(top.get(key, []), list):
            raise InputError(f"each {key} needs a table of its own. Head each with [[{key}]], in double brackets.")
    stride = _positive(top, "stride") or 1
    if stride != int(stride):
        raise InputError(f"stride is {stride}. Give a whole number of images.")
    return Experiment(
        path,
        [_camera(each, f"camera {k}", path.parent) for k, each in enumerate(top["camera"], 1)],
        Volume(volume["min"], volume["max"]),
        _positive(top, "dt") or 1.0,
        _choice(top, "sequence", SEQUENCES),
        int(stride),
        _positive(top, "pair_interval"),
        _settings(top),
        [_wall(each, f"wall {k}", path.parent) for k, each in enumerate(top.get("wall", []), 1)],
    )


def _settings(top: dict[str, Any]) -> Settings:
    """The viscosity is a fact of the experiment, so it may stand at the top."""
    table = _table(top.get("settings", {}), "[settings]", SETTING_KEYS)
    viscosity = _positive(top, "kinematic_viscosity")
    if viscosity and table.setdefault("kinematic_viscosity", viscosity) != viscosity:
        raise InputError("kinematic_viscosity is given twice, with different values. Leave one out.")
    return Settings(**table)


def _as_toml(line: str) -> str:
    """Mend what people type and TOML refuses or misreads: backslashes in paths, curly quotes, decimal commas."""
    line = re.sub(r"(?<=[=\[,\s])[\u201c\u201e]([^\"]*?)[\u201c\u201d]", r'"\1"', line)
    if re.match(r"[^#']*\"", line):
        return re.sub(r"\\\\|\\(?!u00[0-9a-fA-F]{2})", "/", line)
    setting, _, comment = line.partition("#")
    if ";" in setting or re.fullmatch(r"[^=]*=\s*[-+]?\d+,\d+([eE][-+]?\d+)?\s*", setting):
        return re.sub(r"(?<=\d),(?=\d)", ".", setting).replace(";", ",") + "#" + comment
    return line


def _table(value: Any, name: str, known: Collection[str], required: Collection[str] = ()) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a table with the keys {', '.join(known)}.")
    table: dict[str, Any] = {}
    for written, entry in value.items():
        key = written.strip().lower().replace("-", "_")
        if key not in known:
            homes = [home for home, keys in _HOMES.items() if key in keys]
            raise InputError(
                f"{name} has the unknown key '{written}'. "
                + (f"It belongs {homes[0]}." if homes else suggestion(key, known))
            )
        if key in table:
            raise InputError(f"{name} has the key '{key}' in two spellings. Spell it one way.")
        table[key] = entry
    for key in required:
        if key not in table:
            raise InputError(f"{name} lacks the key '{key}'. Add it; 'jointpiv init' drafts a file that shows how.")
    return table


def _positive(table: dict[str, Any], key: str) -> float | None:
    value = table.get(key)
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < math.inf
    ):
        raise InputError(f"{key} is {value!r}. Give a number above 0, without quotes.")
    return None if value is None else float(value)


def _choice(table: dict[str, Any], key: str, choices: tuple[str, ...]) -> str:
    value = str(table.get(key, choices[0])).strip().lower()
    if value not in choices:
        raise InputError(f"{key} cannot be '{value}'. {suggestion(value, choices)}")
    return value


def _camera(value: Any, name: str, folder: Path) -> CameraFiles:
    table = _table(value, name, CAMERA_KEYS, required=("images", "calibration"))

    def named(key: str, entry: Any) -> str:
        if not isinstance(entry, str) or not entry.strip():
            raise InputError(f"{name}'s {key} is {entry!r}. Give a file name in quotes.")
        return entry

    def images(key: str) -> list[Path]:
        found = []
        for pattern in table[key] if isinstance(table[key], list) and table[key] else [table[key]]:
            matches = find_files(folder, named(key, pattern), no_folders=True)
            if not matches:
                raise InputError(
                    f"no file matches {name}'s {key} '{pattern}'. Give a pattern such as \"cam1/*.tif\", "
                    "relative to this file."
                )
            found += matches
        return found

    def optional(key: str) -> Path | None:
        return find_file(folder, named(key, table[key])) if key in table else None

    pages = table.get("pages")
    if pages is not None and not (isinstance(pages, list) and pages and all(type(n) is int and n >= 0 for n in pages)):
        raise InputError(f"{name}'s pages is {pages!r}. Give a list of page numbers from 0, such as [2, 3].")
    return CameraFiles(
        images("images"),
        find_file(folder, named("calibration", table["calibration"])),
        images("second_images") if "second_images" in table else None,
        pages,
        optional("mask"),
        optional("background"),
        _choice(table, "model", MODELS),
    )


def _wall(value: Any, name: str, folder: Path) -> WallFiles:
    options = _table(value, name, WALL_KEYS)
    surface = options.pop("surface", None)
    if surface is not None and not (isinstance(surface, str) and surface.strip()):
        raise InputError(f"{name}'s surface is {surface!r}. Give a file name in quotes.")
    return WallFiles(None if surface is None else find_file(folder, surface), options)
