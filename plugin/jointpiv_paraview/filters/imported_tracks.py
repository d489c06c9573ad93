"""Tracks that another program has found, and the flow through them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import jointpiv
from jointpiv_paraview.algorithm import Algorithm
from jointpiv_paraview.cache import Cache
from jointpiv_paraview.executive import Announcement
from jointpiv_paraview.properties import Port, Property, setting_properties
from jointpiv_paraview.upstream import Upstream, step_at
from jointpiv_paraview.verdict import VERDICT


class JointPIVTrackReader(Algorithm):
    """Opens the tracks of DaVis, OpenPTV, OpenLPT, MyPTV or proPTV, or a table with id, x, y, z, and frame or time."""

    label = "JointPIV Track Reader"
    opens = (
        "particle tracks",
        "dat",
        "ptv_is.* LongTrack*.csv ExitTrack*.csv *trajectories tracks*.hdf5 traj*.h5",
    )
    outputs = (Port("Tracks", "vtkPolyData", "Lines with id, time, velocity and acceleration."),)
    properties = (
        Property("FileName", "", "A track file. One of a program's set of files opens all of them.", is_file=True),
        Property(
            "FrameInterval",
            0.0,
            "The time between frames. 0 takes the file's times, or else counts in frames.",
            unit="time units",
        ),
    )

    def __init__(self) -> None:
        super().__init__()
        self._cache = Cache()

    def CanReadFile(self, name: str) -> int:
        """Other Tecplot files stay with ParaView's own reader."""
        try:
            with open(name, "rb") as file:
                start = file.read(4096).replace(b"\0", b"").lower()
        except OSError:
            return 0
        return int(b"trackid" in start or not name.lower().endswith(".dat"))

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        from jointpiv.export.vtk.datasets import tracks_to_vtk

        name = self.values["FileName"]
        dt = self.values["FrameInterval"] or None

        def lines() -> Sequence[Any]:
            return [tracks_to_vtk(jointpiv.read_tracks(name, dt, progress=self.report_progress))]

        stamp = name, dt, os.path.exists(name) and os.path.getmtime(name)
        return self._cache.get_or_compute([], stamp, lines) if name else [None]


class JointPIVFlowFromTracks(Algorithm):
    """Fits the flow to any tracks under the Navier-Stokes equations, with one time step for each of their frames."""

    label = "JointPIV Flow From Tracks"
    inputs = (Port("Input", "vtkPointSet", "The points of all frames at once, with the arrays id and time."),)
    outputs = (Port("Flow", "vtkImageData", "The flow over their bounds, with its acceleration."), VERDICT)
    properties = setting_properties("grid_spacing", "kinematic_viscosity", "assimilation", "chunk_length")
    estimates = ("held_out_errors", "grid_spacing")
    makes_time_steps = True

    def __init__(self) -> None:
        super().__init__()
        self._opened: tuple[object, Any] = (None, None)
        self._cache = Cache()

    def GetTimestepValues(self) -> list[float] | None:
        return None if self._opened[1] is None else list(self._opened[1].times)

    def layout(self, source: Any) -> Any:
        from jointpiv.export.vtk.datasets import tracks_from_vtk
        from jointpiv.pipeline import CachedTrackFlows

        settings = self.settings(jointpiv.Settings())
        if self._opened[0] != (key := (Upstream(self).version, settings)):
            self._opened = None, None
            self._opened = key, CachedTrackFlows(tracks_from_vtk(source), settings)
        return self._opened[1].grid

    def announce(self) -> Announcement:
        if self._opened[0] != (Upstream(self).version, self.guarded(lambda: self.settings(jointpiv.Settings()))):
            self._opened = None, None
        return super().announce()

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        from jointpiv.export.vtk.datasets import grid_to_vtk

        key, flows = self._opened
        if flows is None:
            return [None]
        frame = step_at(flows.times, time)

        def fitted() -> Sequence[Any]:
            result = flows.result(frame, progress=self.report_progress)
            return self.judged([grid_to_vtk(result.flow, result.report)])

        return self._cache.get_or_compute([], (key, frame), fitted)
