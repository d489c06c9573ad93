"""From a recording to particles, flows and tracks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jointpiv
from jointpiv.settings import CHOICES
from jointpiv_paraview.filters.on_recording import RECORDING, OnRecording
from jointpiv_paraview.properties import Port, Property, setting_properties
from jointpiv_paraview.upstream import step_at
from jointpiv_paraview.verdict import VERDICT

ESTIMATES = (
    "explained",
    "ghost_share",
    "missed_share",
    "unexplained_share",
    "blob_size",
    "threshold",
    "grid_spacing",
    "smoothness",
    "max_displacement",
    "disparity",
    "held_out_errors",
)


def particle_count(outputs: Sequence[Any]) -> list[str]:
    """A line on the first output."""
    return [f"particles: {outputs[0].GetNumberOfPoints():,}"]


class JointPIVProposals(OnRecording):
    """Proposes particles, with a first velocity. Most are ghosts, which JointPIV Solve removes."""

    label = "JointPIV Proposals"
    outputs = (Port("Proposals", "vtkPolyData", "Candidate particles."),)
    properties = setting_properties("blob_size", "max_displacement", "self_calibration")

    def compute(self, frames: jointpiv.Frames, settings: jointpiv.Settings, inputs: list[Any]) -> Sequence[Any]:
        from jointpiv.export.vtk.datasets import particles_to_vtk
        from jointpiv.pipeline import cached_stage

        return [particles_to_vtk(cached_stage(jointpiv.propose, frames, settings, self.report_progress))]


class _Solving(OnRecording):
    outputs = (Port("Particles", "vtkPolyData", "The particles."), Port("Flow", "vtkImageData", "The flow."), VERDICT)
    estimates = ESTIMATES

    def facts(self, outputs: Sequence[Any]) -> list[str]:
        return particle_count(outputs)

    def layout(self, source: Any) -> Any:
        from jointpiv.pipeline import clean, flow_grid_of

        frames, settings = self.unpacked(source)
        if frames.particle_count is None and frames.exposures == 2:
            self._cleaned = clean(frames)  # the grid follows from these, and while they are kept the solve shares them
        return flow_grid_of(frames, settings)

    def compute(self, frames: jointpiv.Frames, settings: jointpiv.Settings, inputs: list[Any]) -> Sequence[Any]:
        from jointpiv.export.vtk.datasets import particles_from_vtk

        start = next((particles_from_vtk(dataset) for dataset in inputs[1:] if dataset is not None), None)
        return self.converted(self.solved(frames, settings, start))

    def converted(self, result: jointpiv.Result) -> Sequence[Any]:
        from jointpiv.export.vtk.datasets import grid_to_vtk, particles_to_vtk

        flow = result.flow and grid_to_vtk(result.flow, result.report)
        return self.judged([particles_to_vtk(result.particles, result.report), flow])


class JointPIVSolve(_Solving):
    """Finds the particles and the divergence-free flow. A time-resolved recording is solved as tracks."""

    label = "JointPIV Solve"
    inputs = (
        RECORDING,
        Port(
            "StartingParticles",
            "vtkPointSet",
            "Particles to start from, in place of proposals. Each pair is then solved by itself.",
            optional=True,
        ),
    )
    properties = setting_properties()

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        from jointpiv.pipeline import wants_tracks

        frames, settings = self.unpacked(inputs[0])
        upstream = self.source()
        if inputs[1] is not None or not (wants_tracks(settings) and self.is_series(inputs[0], frames)):
            # The first pair gives the optics, so a result also depends on what the pipeline does to that.
            key = settings, upstream.version if len(upstream.times) > 1 else None
            return self.cache.get_or_compute(inputs, key, lambda: self.compute(frames, settings, inputs))
        pair = step_at(upstream.times, time)
        series = self.series(upstream, settings)

        def tracked() -> Sequence[Any]:
            with upstream.visiting():
                return self.converted(series.result(pair, progress=self.report_progress))

        return self.cache.get_or_compute([], (upstream.version, settings, pair, series.ids_start(pair)), tracked)


class JointPIVComparison(_Solving):
    """Solves each pair by one of the methods that the paper compares with the joint one."""

    label = "JointPIV Comparison"
    properties = (
        Property(
            "Method",
            "sequential",
            "sequential finds the particles and then the flow; ptv matches single particles; mart correlates "
            "tomograms; variational fits a flow to them.",
            CHOICES["method"][1:],
        ),
        *setting_properties(
            *("blob_size", "threshold", "grid_spacing", "smoothness", "max_displacement"),
            *("divergence", "prior", "self_calibration"),
        ),
    )

    def settings(self, base: jointpiv.Settings) -> jointpiv.Settings:
        return replace(super().settings(base), method=self.values["Method"])


class JointPIVTracks(OnRecording):
    """Follows the particles through a time-resolved recording, and gives a line for each."""

    label = "JointPIV Tracks"
    outputs = (Port("Tracks", "vtkPolyData", "Lines with id, time, velocity and acceleration."), VERDICT)
    properties = (
        Property("Trail", 0, "How many time steps to show, up to the current one. 0 shows the whole recording."),
        *setting_properties("blob_size", "threshold", "max_displacement", "self_calibration", "chunk_length"),
    )

    def facts(self, outputs: Sequence[Any]) -> list[str]:
        return [f"tracks: {outputs[0].GetNumberOfCells():,}"]

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        from jointpiv.api import NOT_RESOLVED
        from jointpiv.export.vtk.captions import add_verdict
        from jointpiv.export.vtk.datasets import tracks_to_vtk

        frames, settings = self.unpacked(inputs[0])
        upstream = self.source()
        trail = self.values["Trail"]
        if not self.is_series(inputs[0], frames):
            raise jointpiv.InputError(f"{frames.source}: {NOT_RESOLVED}")
        stop = step_at(upstream.times, time) + 1 if trail > 0 else len(upstream.times)
        start = max(stop - trail, 0) if trail > 0 else 0
        series = self.series(upstream, settings)

        def lines() -> Sequence[Any]:
            with upstream.visiting():
                tracks = series.tracks(start, stop, progress=self.report_progress)
                reports = list(series.reports(start, stop).values())
            return self.judged([add_verdict(tracks_to_vtk(tracks), reports)])

        return self.cache.get_or_compute([], (upstream.version, settings, start, stop, series.ids_start(start)), lines)


class JointPIVTomography(OnRecording):
    """Reconstructs the first exposure's intensity volume by MART, as classic tomographic PIV does."""

    label = "JointPIV Tomography"
    outputs = (Port("Tomogram", "vtkImageData", "The intensity volume."),)
    properties = setting_properties("self_calibration")

    def layout(self, source: Any) -> Any:
        from jointpiv.pipeline import tomogram_grid

        frames, _ = self.unpacked(source)
        return tomogram_grid(frames.cameras, frames.volume)

    def compute(self, frames: jointpiv.Frames, settings: jointpiv.Settings, inputs: list[Any]) -> Sequence[Any]:
        from jointpiv.export.vtk.datasets import grid_to_vtk

        result = self.solved(frames.exposure(0), replace(settings, method="mart"))
        return [result.tomogram and grid_to_vtk(result.tomogram, result.report)]
