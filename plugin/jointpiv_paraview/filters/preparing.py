"""From a recording to a recording."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jointpiv
from jointpiv_paraview.filters.on_recording import CAMERA, RECORDING, OnRecording, ShowsOneCamera, TimeSteps
from jointpiv_paraview.properties import Port, Property, setting_properties


class JointPIVCleaning(ShowsOneCamera):
    """Removes background, glare and hot pixels, and shows the images as a solve starts from them.

    The recorded images stay in the output, so a solve gives the same result with or without this filter.
    """

    label = "JointPIV Cleaning"
    can_be_aborted = False
    only_shows = True
    outputs = (
        Port("Recording", "vtkMultiBlockDataSet", "The same, with the arrays first_cleaned, second_cleaned and used."),
        Port("Image", "vtkImageData", "One camera's first exposure, with the arrays raw, cleaned and used."),
    )
    properties = (CAMERA,)
    estimates = ("blob_size", "noise", "peaks")

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        frames, settings = self.unpacked(inputs[0])
        recording, *images = self.cached(frames, settings, inputs)
        return recording, images[self.camera(frames)]

    def compute(self, frames: jointpiv.Frames, settings: jointpiv.Settings, inputs: list[Any]) -> Sequence[Any]:
        from jointpiv.export.vtk.inspection import cleaned_to_vtk
        from jointpiv.export.vtk.recording import with_cleaned
        from jointpiv.pipeline import clean

        cleaned = clean(frames)
        self._cleaned = cleaned  # while they are kept, a solve further on does not clean again
        return with_cleaned(inputs[0], cleaned), *(
            cleaned_to_vtk(frames, k, images) for k, images in enumerate(cleaned)
        )


class JointPIVBody(OnRecording):
    """Puts an opaque body into a recording: any closed surface, in world units. Chain it for several bodies."""

    label = "JointPIV Body"
    can_be_aborted = False
    inputs = (RECORDING, Port("Surface", "vtkDataObject", "A closed surface, or a data set that has one."))
    outputs = (Port("Recording", "vtkMultiBlockDataSet", "The same, with the body as a further wall."),)
    properties = (
        Property("Slip", False, "Whether the fluid slides along the body freely, and does not stick to it."),
        *(
            Property(
                f"Velocity{axis}", 0.0, f"The {axis.lower()} component of its material's velocity.", least=-math.inf
            )
            for axis in "XYZ"
        ),
    )

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        from jointpiv.export.vtk.recording import with_walls
        from jointpiv.export.vtk.surfaces import surface_from_vtk

        frames, _ = self.unpacked(inputs[0])
        surface = surface_from_vtk(inputs[1], f"body {len(frames.walls) + 1}")
        velocity = [self.values[f"Velocity{axis}"] for axis in "XYZ"]
        body = jointpiv.Wall(surface=surface, slip=self.values["Slip"], velocity=velocity)
        return [with_walls(inputs[0], replace(frames, walls=(*frames.walls, body)).walls)]


class JointPIVSelfCalibration(OnRecording):
    """Corrects the cameras from the particles of one pair, for all time steps.

    A solve does this by itself for each pair that needs it. Done once here, it is quicker, and all steps share it.
    """

    label = "JointPIV Self Calibration"
    outputs = (Port("Recording", "vtkMultiBlockDataSet", "The same, with the corrected cameras."),)
    properties = (
        Property("Pair", 0, "The time step whose particles are used, counted from 0."),
        *setting_properties("blob_size", "max_displacement"),
    )
    estimates = ("disparity",)
    _solved: tuple[object, Any] = (None, None)

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        from jointpiv.export.vtk.recording import with_cameras

        recording = inputs[0]
        upstream = self.source()
        pair = self.values["Pair"]
        settings = replace(self.unpacked(recording)[1], method="joint", self_calibration="auto")
        if self._solved[0] != (key := (upstream.version, settings, pair)):
            if not 0 <= pair < len(steps := TimeSteps(upstream)):
                raise jointpiv.InputError(f"there is no pair {pair}. Give one from 0 to {len(steps) - 1}.")
            with upstream.visiting():
                frames = steps[pair]
            result = self.solved(frames, settings)
            if not result.report.reliable:
                raise jointpiv.ReconstructionError(
                    f"pair {pair} cannot correct the cameras. {result.report.warnings[0]}"
                )
            self._solved = key, (result.cameras, result.report.disparity)
        return [with_cameras(recording, *self._solved[1])]
