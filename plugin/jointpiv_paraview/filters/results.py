"""What a run has written, as one source."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jointpiv_paraview.algorithm import Algorithm
from jointpiv_paraview.cache import Cache
from jointpiv_paraview.filters.reader import opened_file
from jointpiv_paraview.filters.solving import ESTIMATES, particle_count
from jointpiv_paraview.properties import FLUID, Port, Property, fluid_or
from jointpiv_paraview.upstream import step_at
from jointpiv_paraview.verdict import VERDICT


class JointPIVResults(Algorithm):
    """Opens a folder that `jointpiv run` or `jointpiv assimilate` has filled, and solves nothing again."""

    label = "JointPIV Results"
    opens = ("jointpiv results", "jointpiv", "run.json")
    can_be_aborted = False
    makes_time_steps = True
    is_live = True
    outputs = (
        Port("Particles", "vtkPolyData", "The particles."),
        Port("Flow", "vtkImageData", "The flow."),
        Port("Tracks", "vtkPolyData", "The tracks of a series."),
        Port("Pressure", "vtkImageData", "The flow of a series, with the array pressure."),
        VERDICT,
    )
    properties = (
        Property("FileName", "", "The folder, or a file in it such as results.jointpiv or run.json.", is_file=True),
        FLUID,
        Property(
            "Density",
            0.0,
            "The fluid's density. 0 takes the pressure that 'jointpiv pressure' has stored, or else a density of 1.",
            unit="mass per cubic world unit",
        ),
        Property(
            "Viscosity",
            0.0,
            "The dynamic viscosity. With one, a stored pressure is not taken.",
            unit="mass per world unit and time unit",
        ),
    )
    estimates = ESTIMATES

    def __init__(self) -> None:
        super().__init__()
        self._opened: tuple[object, Any] = (None, None)
        self._cache = Cache()
        self._pressures: dict[float, str] = {}
        self._time = 0.0
        self._stamp: object = None

    def CanReadFile(self, name: str) -> int:
        """Other programs write a run.json too."""
        return int(name.lower().endswith(".jointpiv") or os.path.isfile(Path(name).with_name("particles.pvd")))

    def GetTimestepValues(self) -> list[float] | None:
        return (results := self._results()) and list(results.times)

    def GetNeedsUpdate(self) -> int:
        """Whether a run has added to the folder. The GUI asks each second, but only a server's first rank."""
        from jointpiv.export.stored_results import stamp_of

        if self.ranks.size > 1 or self._stamp in (None, ""):
            return 0
        stamp = stamp_of(Path(self.values["FileName"]))
        if stamp is None or stamp == self._stamp:
            return 0
        self._stamp = stamp
        self.Modified()
        return 1

    def layout(self, source: Any) -> Any:
        return (results := self._results()) and results.layout()

    def facts(self, outputs: Sequence[Any]) -> list[str]:
        tracks = [f"tracks: {outputs[2].GetNumberOfCells():,}"] if outputs[2] is not None else []
        return [*particle_count(outputs), *tracks, f"pressure: {self._pressures[self._time]}"]

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        if (results := self._results()) is None:
            return [None] * 4
        now = results.times[step_at(results.times, time)]
        self._time = now

        def read() -> Sequence[Any]:
            return self.judged([results.particles(now), results.flow(now), self._pressure(results, now)])

        particles, flow, pressure = self._cache.get_or_compute([], (self._opened[0], now), read)
        return particles, flow, results.tracks(now), pressure

    def _results(self) -> Any:
        """Opened again whenever the filter has changed, as by Reload Files. None if that fails."""
        from jointpiv.export.stored_results import StoredResults, stamp_of

        name = self.values["FileName"]
        if self._opened[0] != self.GetMTime():
            self._stamp = name and (stamp_of(Path(name)) or ())
            self._opened = self.GetMTime(), self.guarded(lambda: StoredResults(opened_file(name))) if name else None
        return self._opened[1]

    def _pressure(self, results: Any, time: float) -> Any:
        density = fluid_or(self.values, "Density")
        viscosity = fluid_or(self.values, "Viscosity")
        self._pressures[time] = "as 'jointpiv pressure' has stored it"
        if not (density or viscosity) and (image := results.stored_pressure(time)) is not None:
            return image
        image = self.guarded(lambda: results.derived_pressure(time, density or 1.0, viscosity))
        used = (
            f"for {density}"
            if isinstance(density, str)
            else f"for a density of {density or 1:g} and a viscosity of {viscosity:g}"
        )
        self._pressures[time] = "none, as it needs a series of flows" if image is None else used
        return image
