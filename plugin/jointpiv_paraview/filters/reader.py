"""The source of every pipeline."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jointpiv
from jointpiv_paraview.algorithm import Algorithm
from jointpiv_paraview.messages import for_panel
from jointpiv_paraview.properties import Port, Property
from jointpiv_paraview.upstream import step_at

_MOVED = (
    "{}: there is no such file. Check the name. If it comes from a state whose folder has moved, load that with "
    '"Search files under specified directory", or in a script with data_directory.'
)


def opened_file(name: str) -> Path:
    """Its path. Raises InputError if there is none."""
    if not os.path.exists(name):
        raise jointpiv.InputError(_MOVED.format(name))
    return Path(name)


class _Calibrated(NamedTuple):
    """A target and its calibration, with what a recording has too."""

    target: Any
    result: Any
    times: Sequence[float]
    warnings: list[str]
    notes: list[str]


class JointPIVReader(Algorithm):
    """Opens an experiment: each camera's images and calibration, with one time step per pair of exposures.

    A target file is calibrated instead. It shows the rig, and the photographs with their markers, labels and magnified
    residuals, with one time step per position of the target.
    """

    label = "JointPIV Reader"
    opens = ("jointpiv experiments", "toml", "ptv.par parameters_*.yaml config.txt params_file.yml")
    can_be_aborted = False
    makes_time_steps = True
    outputs = (
        Port("Recording", "vtkMultiBlockDataSet", "One image per camera, with the calibration in field data."),
        Port(
            "Overview",
            "vtkMultiBlockDataSet",
            "To look at: the volume and the cameras, drawn closer if they are far, beside their images.",
        ),
    )
    properties = (
        Property(
            "FileName",
            "",
            "An experiment file, a target file, OpenPTV's ptv.par, PyPTV's parameters_*.yaml, OpenLPT's config.txt or "
            "MyPTV's params_file.yml.",
            is_file=True,
        ),
    )

    def __init__(self) -> None:
        super().__init__()
        self._opened: tuple[object, Any] = (None, None)

    def _recording(self) -> Any:
        """Opened again whenever the filter or the file has changed. None if that fails."""
        name = self.values["FileName"]
        stamp = (self.GetMTime(), os.path.exists(name) and os.path.getmtime(name))
        if self._opened[0] != stamp:
            self._opened = stamp, self.guarded(lambda: self._open(name)) if name else None
            if (recording := self._opened[1]) is not None:
                for warning in recording.warnings:
                    self.messages.warn(f"{name}: {warning}")
                for note in recording.notes:
                    self.messages.say(f"{name}: {note}")
        return self._opened[1]

    def _open(self, name: str) -> jointpiv.Recording | _Calibrated:
        from jointpiv.pipeline import cached_calibration, is_target_file, read_target

        if not is_target_file(opened_file(name)):
            return jointpiv.open_recording(name)
        target = read_target(Path(name))
        result = cached_calibration(target, self.report_progress)
        warnings = [remark for remark in result.remarks if remark not in result.notes]
        return _Calibrated(target, result, range(len(target.views[0].photographs)), warnings, result.notes)

    def facts(self, outputs: Sequence[Any]) -> list[str]:
        from jointpiv.export.summary import describe_cameras, describe_contents

        opened = self._opened[1]
        if isinstance(opened, _Calibrated):
            return [f"positions of the target: {len(opened.times)}", *describe_cameras(opened.result.calibrations)]
        return list(
            map(for_panel, [*describe_contents(opened), *(f"Warning: {warning}" for warning in opened.warnings)])
        )

    def GetTimestepValues(self) -> list[float] | None:
        recording = self._recording()
        return None if recording is None else list(recording.times)

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        from jointpiv.export.vtk.overview import overview_to_vtk
        from jointpiv.export.vtk.recording import frames_to_vtk
        from jointpiv.pipeline import is_time_resolved

        recording = self._recording()
        if recording is None:
            return None, None
        if isinstance(recording, _Calibrated):
            from jointpiv.export.vtk.target import target_to_vtk

            return [target_to_vtk(recording.target, recording.result, step_at(recording.times, time))] * 2
        markers = [calibration.markers for calibration in recording.calibrations]
        frames = recording[step_at(recording.times, time)]
        gaps = recording.time_resolved and not is_time_resolved(recording.times, frames.dt, False)
        return frames_to_vtk(frames, recording.settings, markers, gaps), overview_to_vtk(recording, frames)
