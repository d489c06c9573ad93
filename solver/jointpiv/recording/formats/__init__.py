"""Descriptions of experiments. A format is one module with `recognises` and `read`, listed here."""

from __future__ import annotations

from pathlib import Path

from jointpiv.cameras.formats.openptv import parameters_in
from jointpiv.errors import InputError, error_context
from jointpiv.files.paths import find_file
from jointpiv.files.text import read_text
from jointpiv.recording.experiment import Experiment
from jointpiv.recording.formats import myptv, native, openlpt, openptv, pyptv
from jointpiv.recording.target import Target

_FORMATS = (openptv, pyptv, myptv, openlpt)
USUAL_NAMES = ("experiment.toml", "parameters/ptv.par", "params_file.yml", "config.txt")
TARGET_NAME = "target.toml"


def read_experiment(path: Path) -> Experiment:
    """From a file, or from a folder that holds one under its usual name."""
    path = _file_in(path, USUAL_NAMES)
    text = read_text(path)
    with error_context(path):
        other = next((reader for reader in _FORMATS if reader.recognises(path, text)), None)
        return other.read(path, text) if other else native.read(path, text, _read_other_tools)


def _read_other_tools(path: Path) -> Experiment:
    path = _file_in(path, USUAL_NAMES[1:])
    text = read_text(path)
    with error_context(path):
        for found in (reader for reader in _FORMATS if reader.recognises(path, text)):
            return found.read(path, text)
        raise InputError("it is no experiment of OpenPTV, PyPTV, OpenLPT or MyPTV. Give one of those as 'based_on'.")


def _file_in(path: Path, names: tuple[str, ...]) -> Path:
    """A folder's file under the first of these names, or PyPTV's unless it has our own. A file stays as it is."""
    if not path.is_dir():
        return path
    found = [file for name in names if (file := find_file(path, name)).is_file()]
    saved = [file for file in parameters_in(path) if file.suffix.lower() == ".yaml"]
    if saved and find_file(path, USUAL_NAMES[0]) not in found:
        if len(saved) > 1:
            raise InputError(
                f"{path}: the folder holds several of PyPTV's parameter files: "
                f"{', '.join(file.name for file in saved)}. Give the one that you mean."
            )
        found = saved
    if not found:
        raise InputError(
            f"{path}: the folder holds none of {', '.join(names)} and parameters_*.yaml. "
            "Draft one with 'jointpiv init'."
        )
    return found[0]


def read_target(path: Path) -> Target:
    """From a TOML file, or from a folder that holds one under a usual name."""
    if path.is_dir():
        found = [file for name in (TARGET_NAME, USUAL_NAMES[0]) if (file := find_file(path, name)).is_file()]
        if not found:
            raise InputError(f"{path}: the folder holds no {TARGET_NAME}. Draft one with 'jointpiv init'.")
        path = found[0]
    text = read_text(path)
    with error_context(path):
        return native.target_in(path, text)


def is_target_file(path: Path) -> bool:
    """Whether a file describes a calibration target, and no recording."""
    return path.suffix.lower() == ".toml" and path.is_file() and native.is_target_alone(read_text(path))
