"""jointpiv's own experiment file, in TOML."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Collection
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from jointpiv.cameras.axes import Axes
from jointpiv.cameras.fitting import MODELS
from jointpiv.cameras.framing import Framing
from jointpiv.errors import InputError, error_context, suggestion
from jointpiv.files.paths import find_file
from jointpiv.recording.experiment import SEQUENCES, CameraFiles, Experiment, WallFiles
from jointpiv.recording.formats import toml_values as values
from jointpiv.recording.formats.target import TARGET_KEYS, read_target
from jointpiv.recording.target import Target
from jointpiv.settings import Settings
from jointpiv.volume import Volume
from jointpiv.walls.wall import FACES
from jointpiv.world_units import KINEMATIC_VISCOSITY, LENGTHS, TIMES, WorldUnits

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

VERSION = 1
TOP_KEYS = {
    "dt": "The time between consecutive images, or within a double frame. Required.",
    "length_unit": f"The unit of the calibration's lengths: {', '.join(f'`{length}`' for length in LENGTHS)}.",
    "time_unit": f"The unit of `dt`: {', '.join(f'`{time}`' for time in TIMES)}.",
    "based_on": "Another tool's experiment, which gives the cameras, the images and the volume. Beside it may stand "
    "`dt`, the units, `kinematic_viscosity`, `check_timing`, and the tables `frame`, `volume`, `wall` and `settings`.",
    "sequence": "`time-resolved`: pair N is images N and N + 1. `double-frame`: images 2N and 2N + 1. `stacked`: each "
    "image holds two exposures, one above the other. `four-pulse`: images 4N to 4N + 3 make three pairs. The default, "
    "`auto`, takes files that are named A and B, and files of two pages, for double frames.",
    "pulse_intervals": "Of four pulses: the three times between them, such as `[1e-5, 3e-5, 1e-5]`. `dt` may then be "
    "left out.",
    "check_timing": "`false` goes by the files' names and the order of their pages alone, even where the images show "
    "a lost or repeated frame or a camera out of step, or a film's header gives other frame numbers or another rate.",
    "stride": "Use every n-th image, which multiplies the time step; of double frames, every n-th pair.",
    "pair_interval": "The time from one double frame, or one set of four pulses, to the next, for the time "
    "axis. The default is 1 or, if four pulses take that long, twice their time.",
    "kinematic_viscosity": "The fluid's, in world units squared per time unit: about 1 for water, in mm and s. "
    'If both units are given, it may be "water", "air", or a number with its unit, such as "1e-6 m^2/s". '
    "With it, a series is fitted thoroughly under the Navier-Stokes equations. It is also a setting.",
    "version": f"Of this file format. It is {VERSION}.",
    "volume": "A table. Required. Give the lit region: particles lit outside it are modelled up to half its thinnest "
    "side or 100 pixels away, and not reported.",
    "frame": "A table that gives the axes of the volume, the walls and all results.",
    "camera": "One table per camera. Required.",
    "target": "A table that describes a calibration target, whose photographs then stand in for `calibration`.",
    "wall": "One table per wall or body.",
    "settings": "A table of overrides.",
}
VOLUME_KEYS = {"min": "The lowest corner, as [x, y, z]. Required.", "max": "The highest corner. Required."}
FRAME_KEYS = {
    "origin": "Where the new axes meet, as [x, y, z] in the calibration's coordinates. The default is [0, 0, 0].",
    "x_axis": "The direction of the new x, in those coordinates and of any length. The default is [1, 0, 0].",
    "y_axis": "The direction of the new y, which is made perpendicular to that. The default is [0, 1, 0].",
}
_OF_OWN_CAMERAS = ("camera", "target", "sequence", "pulse_intervals", "stride", "pair_interval")
CAMERA_KEYS = {
    "images": "A pattern, or a list of them. Matches are taken in the order of their numbers, and a file's pages in "
    "turn. Required.",
    "calibration": "A marker table, or another tool's calibration file. Required, unless all cameras have "
    "`target_images`.",
    "target_images": "The photographs of the [target], as a pattern or a list of them.",
    "hints": "A table of a few markers in those photographs, as x y X Y Z. A body needs four or more.",
    "second_images": "The second exposures, where they are kept apart from the first.",
    "pages": "Which pages of each file are this camera's, counting from 0, such as `[2, 3]`.",
    "dataset": "Which film of the file is this camera's: a path in an HDF5 file, or a camera's number in DaVis's.",
    "region": "This camera's part of each image, as `[x, y, width, height]`, if it was calibrated on that part alone.",
    "lost_before": "The images before which it lost a frame that their names do not show, counting from 0. Name one "
    "twice for two frames.",
    "extra_images": "The images that show no moment of their own, such as copies, counting from 0.",
    "mask": "An image that is black where pixels must be ignored; or a pattern, with one for each image or "
    "double frame.",
    "invert_mask": "`true` if the mask is white where pixels must be ignored. `false` confirms one that hides most.",
    "swap_xy": "`true` if the calibration gives the row before the column.",
    "crop_offset": "If the sensor was cropped after the calibration: `[x, y]`, how many of its columns and rows lie "
    "before the images' first.",
    "binning": "If it was binned after the calibration: by how much, as one number or `[x, y]`. `0.5` undoes one.",
    "flip_x": "`true` if the calibration counts columns from the right, as when only the recording is mirrored.",
    "flip_y": "`true` if it counts rows from the bottom.",
    "background": "An image without particles. Otherwise the background is estimated.",
    "model": f"For markers: {', '.join(f'`{model}`' for model in MODELS)}.",
}
WALL_KEYS = {
    "face": f"A face of the volume that is a wall: {', '.join(f'`{face}`' for face in FACES)}.",
    "surface": "Or an opaque body's closed surface, in world units: an STL, PLY, OBJ or VTP file.",
    "slip": "`true` if the fluid slides along it freely. By default it sticks.",
    "velocity": "Of the wall's material, as [x, y, z], such as a belt's. Its place stays the same.",
}
SETTING_KEYS = tuple(setting.name for setting in fields(Settings))
_HOMES: dict[str, Collection[str]] = {
    "at the top of the file": TOP_KEYS,
    "under [volume]": VOLUME_KEYS,
    "under [frame]": FRAME_KEYS,
    "under [[camera]]": CAMERA_KEYS,
    "under [target]": TARGET_KEYS,
    "under [[wall]]": WALL_KEYS,
    "under [settings]": SETTING_KEYS,
}


def read(path: Path, text: str, read_other: Callable[[Path], Experiment]) -> Experiment:
    """The experiment that a TOML file describes. `read_other` reads any other tool's. Unknown keys are refused."""
    tree = _parsed(text)
    if "based_on" in (top := _table(tree, "the file", TOP_KEYS)):
        return _based_on(path, top, read_other)
    if is_target_alone(text):
        raise InputError(
            "it describes a calibration target, and no recording. Run 'jointpiv calibrate' on it, or add dt, a "
            "[volume] and each camera's 'images'."
        )
    pulses = values.numbers(top, "pulse_intervals", 3, "[1e-5, 3e-5, 1e-5]", above=0)
    top = _table(tree, "the file", TOP_KEYS, required=("volume", "camera") if pulses else ("dt", "volume", "camera"))
    sequence = values.choice(top, "sequence", SEQUENCES)
    if pulses and sequence == "auto":
        sequence = "four-pulse"
    if (sequence == "four-pulse") != bool(pulses):
        raise InputError('sequence = "four-pulse" and pulse_intervals go together. Give both, or neither.')
    if pulses and values.positive(top, "dt") not in (None, pulses[0]):
        raise InputError("dt is not the first of the pulse_intervals. Leave it out.")
    volume = _volume(top)
    cameras = _tables(top, "camera", CAMERA_KEYS)
    stride = values.positive(top, "stride") or 1
    if stride != int(stride):
        raise InputError(f"stride is {stride}. Give a whole number of images.")
    return Experiment(
        path,
        [_camera(camera, f"camera {k}", path) for k, camera in enumerate(cameras, 1)],
        volume,
        pulses[0] if pulses else values.positive(top, "dt") or 1.0,
        sequence,
        int(stride),
        values.positive(top, "pair_interval"),
        _settings(top),
        _walls(top, path.parent),
        pulses,
        values.switch(top, "check_timing") is not False,
        target=_standing_in(path, top, cameras),
        units=_units(top),
        axes=_axes(top),
    )


def _based_on(path: Path, top: dict[str, Any], read_other: Callable[[Path], Experiment]) -> Experiment:
    """Another tool's experiment, with what that tool cannot say."""
    for key in (key for key in _OF_OWN_CAMERAS if key in top):
        raise InputError(f"'{key}' cannot stand beside 'based_on', as the other tool's files give that. Leave one out.")
    for given, needed in (("time_unit", "dt"), ("frame", "volume")):
        if given in top and needed not in top:
            raise InputError(f"with '{given}', the other tool's {needed} no longer holds. Give '{needed}' too.")
    other = read_other(find_file(path.parent, values.file_name("based_on", top["based_on"])))
    return replace(
        other,
        path=path,
        volume=_volume(top) if "volume" in top else other.volume,
        dt=values.positive(top, "dt") or other.dt,
        settings=_settings(top),
        walls=_walls(top, path.parent),
        check_timing=values.switch(top, "check_timing") is not False,
        units=_units(top),
        axes=_axes(top),
    )


def target_in(path: Path, text: str) -> Target:
    """The target that a TOML file describes, by itself or within an experiment."""
    return _target(path, _table(_parsed(text), "the file", TOP_KEYS))


def is_target_alone(text: str) -> bool:
    """Whether a text describes a target, and names no images of a recording."""
    keys = {key.lower() for key in re.findall(r"(?m)^[\s\[\"']*(\w+)", text)}
    return "target" in keys and "images" not in keys and "dt" not in keys


def _parsed(text: str) -> dict[str, Any]:
    try:
        tree = tomllib.loads("\n".join(map(values.as_toml, text.split("\n"))))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"it is not a valid experiment file: {error}. Mend that line; text and file names go in quotes."
        ) from None
    if isinstance(tree.get("version"), int) and tree["version"] > VERSION:
        raise InputError(f"it has format version {tree['version']}, from a later jointpiv. Upgrade jointpiv.")
    return tree


def _volume(top: dict[str, Any]) -> Volume:
    volume = _table(top["volume"], "[volume]", VOLUME_KEYS, required=VOLUME_KEYS)
    return Volume(volume["min"], volume["max"])


def _units(top: dict[str, Any]) -> WorldUnits:
    return WorldUnits(top.get("length_unit", ""), top.get("time_unit", ""))


def _axes(top: dict[str, Any]) -> Axes | None:
    if "frame" not in top:
        return None
    table = _table(top["frame"], "[frame]", FRAME_KEYS)
    defaults = zip(FRAME_KEYS, ([0, 0, 0], [1, 0, 0], [0, 1, 0]), strict=True)
    return Axes.of(*(values.numbers(table, key, 3, str(default)) or default for key, default in defaults))


def _walls(top: dict[str, Any], folder: Path) -> list[WallFiles]:
    return [_wall(table, f"wall {k}", folder) for k, table in enumerate(_tables(top, "wall", WALL_KEYS), 1)]


def _tables(top: dict[str, Any], key: str, known: Collection[str]) -> list[dict[str, Any]]:
    if not isinstance(top.get(key, []), list):
        raise InputError(f"each {key} needs a table of its own. Head each with [[{key}]], in double brackets.")
    return [_table(table, f"{key} {k}", known) for k, table in enumerate(top.get(key, []), 1)]


def _target(path: Path, top: dict[str, Any]) -> Target:
    values.require(top, "the file", ("target", "camera"))
    table = _table(top["target"], "[target]", TARGET_KEYS, required=("pattern",))
    volume = _volume(top) if "volume" in top else None
    if volume and (axes := _axes(top)):
        volume = axes.box_around(volume, either_z=True)
    return read_target(path, table, _tables(top, "camera", CAMERA_KEYS), volume)


def _standing_in(path: Path, top: dict[str, Any], cameras: list[dict[str, Any]]) -> Target | None:
    """The target, unless every camera has a calibration file."""
    calibrated = ["calibration" in camera for camera in cameras]
    if any(calibrated) and not all(calibrated):
        raise InputError(
            f"camera {calibrated.index(True) + 1} has a 'calibration', but camera {calibrated.index(False) + 1} only "
            "'target_images', so their axes may differ. Give all cameras the one, or the other."
        )
    return None if all(calibrated) else _target(path, top)


def _settings(top: dict[str, Any]) -> Settings:
    """The viscosity is a fact of the experiment, so it may stand at the top."""
    table = _table(top.get("settings", {}), "[settings]", SETTING_KEYS)
    for own in (section for section in (top, table) if "kinematic_viscosity" in section):
        own["kinematic_viscosity"] = _units(top).value(own["kinematic_viscosity"], KINEMATIC_VISCOSITY)
    viscosity = values.positive(top, "kinematic_viscosity")
    if viscosity and table.setdefault("kinematic_viscosity", viscosity) != viscosity:
        raise InputError("kinematic_viscosity is given twice, with different values. Leave one out.")
    return Settings(**table)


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
    values.require(table, name, required)
    return table


def _framing(table: dict[str, Any]) -> Framing:
    binning = table.get("binning")
    both = {"binning": binning if binning is None or isinstance(binning, list) else [binning] * 2}
    return Framing(
        bool(values.switch(table, "swap_xy")),
        values.numbers(table, "crop_offset", 2, "[0, 128]"),
        values.numbers(both, "binning", 2, "[2, 2]", above=0),
        bool(values.switch(table, "flip_x")),
        bool(values.switch(table, "flip_y")),
    )


def _camera(table: dict[str, Any], name: str, path: Path) -> CameraFiles:
    """Where the photographs of a target stand in for a calibration file, that is this file."""
    folder = path.parent
    values.require(table, name, ("images", *("calibration",) * ("target_images" not in table)))

    def named(key: str) -> Path:
        return find_file(folder, values.file_name(f"{name}'s {key}", table[key]))

    def images(key: str) -> list[Path]:
        return values.images(table, key, name, folder)

    pages = table.get("pages")
    if pages is not None and not (isinstance(pages, list) and pages and all(type(n) is int and n >= 0 for n in pages)):
        raise InputError(f"{name}'s pages is {pages!r}. Give a list of page numbers from 0, such as [2, 3].")
    with error_context(name):
        options: dict[str, Any] = {key: values.counted(table, key) for key in ("lost_before", "extra_images")}
        options |= {
            "region": values.region(table),
            "invert_mask": values.switch(table, "invert_mask"),
            "framing": _framing(table),
        }
    return CameraFiles(
        images("images"),
        named("calibration") if "calibration" in table else path,
        images("second_images") if "second_images" in table else None,
        pages,
        images("mask") if "mask" in table else [],
        named("background") if "background" in table else None,
        values.choice(table, "model", MODELS),
        dataset=str(table["dataset"]) if "dataset" in table else None,
        **options,
    )


def _wall(options: dict[str, Any], name: str, folder: Path) -> WallFiles:
    surface = options.pop("surface", None)
    return WallFiles(
        None if surface is None else find_file(folder, values.file_name(f"{name}'s surface", surface)), options
    )
