"""What the filters that take a recording share."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jointpiv
from jointpiv.limits import MOST_CAMERAS
from jointpiv_paraview.algorithm import Algorithm
from jointpiv_paraview.cache import Cache
from jointpiv_paraview.properties import Port, Property
from jointpiv_paraview.upstream import Upstream

RECORDING = Port("Input", "vtkMultiBlockDataSet", "A recording.", field_components=6)
CAMERA = Property("Camera", 1, "The camera, counted from 1.", least=1, most=MOST_CAMERAS)

# Solve and Tracks share the tracking, if they have the same input and settings.
_TRACKED: weakref.WeakValueDictionary[object, _Tracked] = weakref.WeakValueDictionary()


@dataclass
class _Tracked:
    steps: TimeSteps
    series: Any


class OnRecording(Algorithm):
    """A subclass implements `compute`, whose outputs are remembered."""

    inputs: ClassVar[tuple[Port, ...]] = (RECORDING,)

    def __init__(self) -> None:
        super().__init__()
        self.cache = Cache()
        self._tracked: _Tracked | None = None
        self._reference: tuple[object, Any] = (None, None)

    def unpacked(self, recording: Any) -> tuple[jointpiv.Frames, jointpiv.Settings]:
        from jointpiv.export.vtk.recording import frames_from_vtk

        frames, settings = frames_from_vtk(recording)
        return frames, self.settings(settings)

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        return self.cached(*self.unpacked(inputs[0]), inputs)

    def cached(self, frames: jointpiv.Frames, settings: jointpiv.Settings, inputs: list[Any]) -> Sequence[Any]:
        """What `compute` gives, from the cache if it has run on these inputs before."""
        return self.cache.get_or_compute(inputs, settings, lambda: self.compute(frames, settings, inputs))

    def compute(self, frames: jointpiv.Frames, settings: jointpiv.Settings, inputs: list[Any]) -> Sequence[Any]:
        raise NotImplementedError

    def source(self) -> Upstream:
        """Where the recording comes from. Filters that only show it are passed over, so they cause no work."""
        source = Upstream(self)
        while source.producer.IsA("vtkPVPostFilter") or getattr(source.producer, "only_shows", False):
            source = source.further() or source
        return source

    def solved(
        self, frames: jointpiv.Frames, settings: jointpiv.Settings, start: jointpiv.Particles | None = None
    ) -> jointpiv.Result:
        """What `jointpiv.solve` gives for this pair of the input's recording, from the user's cache if it is there."""
        from jointpiv.pipeline import ReferencePair, cached_stage

        upstream = self.source()
        if settings.method == "joint" and start is None and len(upstream.times) > 1:
            if self._reference[0] != upstream.version:
                reference = None
                with upstream.visiting(), suppress(jointpiv.InputError):  # each pair then learns its own optics
                    reference = ReferencePair(TimeSteps(upstream)[0])
                self._reference = upstream.version, reference
            frames = replace(frames, reference=self._reference[1])
        return cached_stage(jointpiv.solve, frames, settings, self.report_progress, start=start)

    def is_series(self, recording: Any, frames: jointpiv.Frames) -> bool:
        """Whether each time step starts with the last one's second images."""
        from jointpiv.export.vtk.recording import has_gaps
        from jointpiv.pipeline import is_time_resolved

        return is_time_resolved(self.source().times, frames.dt, frames.double_frame, has_gaps(recording))

    def series(self, upstream: Upstream, settings: jointpiv.Settings) -> Any:
        """It reads the recording through this filter, which is the one at work."""
        from jointpiv.pipeline import CachedSeries

        key = upstream.version, replace(settings, tracking="auto")
        steps = TimeSteps(upstream)
        self._tracked = _TRACKED.get(key) or _Tracked(steps, CachedSeries(steps, settings))
        self._tracked.steps.upstream = upstream
        _TRACKED[key] = self._tracked
        return self._tracked.series


class ShowsOneCamera(OnRecording):
    """Its image output is that of the camera in the property CAMERA."""

    def camera(self, frames: jointpiv.Frames) -> int:
        """Counted from 0."""
        if not 1 <= (number := self.values["Camera"]) <= len(frames.cameras):
            raise jointpiv.InputError(f"there is no camera {number}. Give one from 1 to {len(frames.cameras)}.")
        return int(number - 1)

    def layout(self, source: Any) -> Any:
        from jointpiv.export.vtk.inspection import Screen

        frames, _ = self.unpacked(source)
        return Screen.of(frames, self.camera(frames))


class TimeSteps(Sequence[Any]):
    """The Frames of each of an input's time steps."""

    def __init__(self, upstream: Upstream) -> None:
        self.upstream = upstream
        self.times = upstream.times or [0.0]

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, pair: Any) -> Any:
        from jointpiv.export.vtk.recording import frames_from_vtk

        if (recording := self.upstream.at(self.times[pair])) is None:
            raise jointpiv.InputError(f"pair {pair} cannot be read. Mend it, and reload the recording.")
        return frames_from_vtk(recording)[0]
