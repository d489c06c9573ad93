"""jointpiv init."""

from __future__ import annotations

import argparse

from jointpiv.errors import InputError
from jointpiv.files.atomic import write_text
from jointpiv.recording.drafting import draft_experiment


def main(arguments: argparse.Namespace) -> None:
    """Write the draft of an experiment file."""
    folder = arguments.folder
    path = arguments.folder / "experiment.toml"
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder. Give the folder that holds the images and calibrations.")
    if path.exists():
        raise InputError(f"{path}: the file exists, and is left as it is. Rename it to get a new draft.")
    write_text(path, draft_experiment(folder))
    print(f"Wrote {path}. Set the lines marked CHECK, then run: jointpiv check {path}")
