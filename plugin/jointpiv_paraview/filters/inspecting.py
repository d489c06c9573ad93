"""Seeing the experiment, and how well a result explains it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jointpiv
from jointpiv_paraview.algorithm import Algorithm
from jointpiv_paraview.filters.on_recording import CAMERA, RECORDING, ShowsOneCamera
from jointpiv_paraview.properties import Port, Property, setting_properties
from jointpiv_paraview.upstream import Upstream


class JointPIVRig(Algorithm):
    """Draws the volume, the cameras with their lines of sight, and the calibration's markers."""

    label = "JointPIV Rig"
    can_be_aborted = False
    inputs = (RECORDING,)
    outputs = (
        Port("Rig", "vtkPolyData", "Lines, by camera. The volume's edges have camera 0."),
        Port(
            "Markers",
            "vtkPolyData",
            "With marker_residual, the largest of the cameras' residual_K, in pixels. "
            "Empty if the calibration files hold none.",
            shown_as="Point Gaussian",
        ),
    )
    estimates = ("residual",)

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        from jointpiv.export.vtk.inspection import markers_to_vtk, rig_to_vtk
        from jointpiv.export.vtk.recording import frames_from_vtk, markers_from_vtk

        frames, _ = frames_from_vtk(inputs[0])
        return rig_to_vtk(frames), markers_to_vtk(frames.cameras, markers_from_vtk(inputs[0]))


class JointPIVImages(ShowsOneCamera):
    """Shows one camera's raw, cleaned, predicted and residual image, with the particles drawn on it."""

    label = "JointPIV Images"
    inputs = (
        Port("Input", "vtkPointSet", "The particles of a solve.", field_components=1),
        replace(RECORDING, name="Recording", help="By default, the one that the particles come from.", optional=True),
    )
    outputs = (
        Port("Image", "vtkImageData", "The first exposure, with the arrays raw, cleaned, predicted and residual."),
        Port("Particles", "vtkPolyData", "The particles where the camera sees them, with their pixel."),
    )
    properties = (
        CAMERA,
        *setting_properties("blob_size", "self_calibration"),
    )
    estimates = ("explained",)

    def _recording(self) -> Upstream:
        from jointpiv.export.vtk.recording import is_recording

        if self.GetNumberOfInputConnections(1):
            return Upstream(self, 1)
        source: Upstream | None = Upstream(self)
        while source and not is_recording(source.data):
            source = source.further()
        if source is None:
            raise jointpiv.InputError(
                "these particles do not come from a recording. Name theirs in Edit > Change Input."
            )
        return source

    def layout(self, source: Any) -> Any:
        return super().layout(self._recording().at(None))

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        with (source := self._recording()).visiting():
            recording = source.at(time)
        if recording is None:
            return None, None
        frames, settings = self.unpacked(recording)
        first = 2 * self.camera(frames)
        return self.cached(frames, settings, [recording, inputs[0]])[first : first + 2]

    def compute(self, frames: jointpiv.Frames, settings: jointpiv.Settings, inputs: list[Any]) -> Sequence[Any]:
        """Both outputs of every camera, so that choosing another is instant."""
        from jointpiv.export.vtk.datasets import particles_from_vtk
        from jointpiv.export.vtk.inspection import explanation_to_vtk
        from jointpiv.pipeline import explain

        cameras = explain(frames, particles_from_vtk(inputs[1]), settings, self.report_progress)
        return [output for k, camera in enumerate(cameras) for output in explanation_to_vtk(frames, k, camera)]


class JointPIVConvergence(Algorithm):
    """Gives a solve's energy at each iteration, term by term, as a table for a line chart."""

    label = "JointPIV Convergence"
    can_be_aborted = False
    inputs = (Port("Input", "vtkDataSet", "The particles or the flow of a solve.", field_components=3),)
    outputs = (
        Port(
            "Iterations",
            "vtkTable",
            "The total and its terms data, sparsity, coupling and smoothness, as shares of the energy with no "
            "particles. The column energy repeats data.",
        ),
    )
    properties = (
        Property(
            "AllColumns", False, "Also give each iteration's round and number of particles, and the terms that are 0."
        ),
    )

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        from jointpiv.export.vtk.inspection import iterations_to_vtk

        return [iterations_to_vtk(inputs[0], self.values["AllColumns"])]
