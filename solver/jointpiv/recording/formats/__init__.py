"""Descriptions of experiments. A format is one module with `recognises` and `read`, listed here."""

from __future__ import annotations

from pathlib import Path

from jointpiv.errors import InputError, error_context
from jointpiv.files.paths import find_file
from jointpiv.files.text import read_text
from jointpiv.recording.experiment import Experiment
from jointpiv.recording.formats import myptv, native, openlpt, openptv

_FORMATS = (openptv, myptv, openlpt)
USUAL_NAMES = ("experiment.toml", "parameters/ptv.par", "params_file.yml", "config.txt")


def read_experiment(path: Path) -> Experiment:
    """From a file, or from a folder that holds one under its usual name."""
    if path.is_dir():
        found = [file for name in USUAL_NAMES if (file := find_file(path, name)).is_file()]
        if not found:
            raise InputError(
                f"{path}: the folder holds none of {', '.join(USUAL_NAMES)}. Draft one with 'jointpiv init'."
            )
        path = found[0]
    text = read_text(path)
    with error_context(path):
        return next((each for each in _FORMATS if each.recognises(path, text)), native).read(path, text)
