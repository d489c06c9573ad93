"""Opening an experiment. It stands here, above the folders that read its bodies and calibrate from its target."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from jointpiv.errors import InputError, error_context
from jointpiv.recording.experiment import Experiment, WallFiles
from jointpiv.recording.formats import read_experiment
from jointpiv.recording.recording import Recording
from jointpiv.walls.wall import Wall


def open_recording(path: str | Path) -> Recording:
    """Open an experiment file, an OpenPTV or PyPTV folder, OpenLPT's config.txt or MyPTV's params_file.yml."""
    return recording_of(read_experiment(Path(path)))


def recording_of(experiment: Experiment) -> Recording:
    """The recording of an experiment that has been read."""
    with error_context(experiment.path):
        walls = [_wall(wall) for wall in experiment.walls]
    return Recording(_calibrated(experiment), walls)


def _calibrated(experiment: Experiment) -> Experiment:
    """With the cameras of its target's photographs, if those stand in for calibration files."""
    if experiment.target is None:
        return experiment
    from jointpiv.targets.cache import cameras_of  # only such a recording needs the finder of markers

    found = cameras_of(experiment.target)
    for failure in found.failures[:1]:
        raise InputError(f"{experiment.path}: the calibration is unreliable: {failure} 'jointpiv calibrate' shows why.")
    cameras = [
        replace(files, fitted=(calibration, tuple(shape)))
        for files, calibration, shape in zip(experiment.cameras, found.calibrations, found.shapes, strict=True)
    ]
    return replace(experiment, cameras=cameras, warnings=[*experiment.warnings, *found.warnings], notes=found.notes)


def _wall(declared: WallFiles) -> Wall:
    if declared.surface is None:
        return Wall(**declared.options)
    from jointpiv.export.vtk.files import read_surface  # only a recording with a body needs VTK

    return Wall(surface=read_surface(declared.surface), **declared.options)
