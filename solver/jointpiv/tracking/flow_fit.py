"""The flow and its material acceleration at each frame of some tracks: its own fit, improved by that of all frames."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from jointpiv.assimilation.assimilate import FEWEST_FRAMES, FEWEST_TRACKS, Assimilation, can_be_judged
from jointpiv.assimilation.held_out import may_gain
from jointpiv.compute.cells import sort_into_cells
from jointpiv.flow.estimator import FlowEstimator
from jointpiv.flow.field import Flow
from jointpiv.flow.frame_fit import FrameFit, Motion
from jointpiv.flow.grid import GridSpec
from jointpiv.flow.rounding import rounded
from jointpiv.flow.seeding import mean_spacing
from jointpiv.linking.strays import is_debris
from jointpiv.outputs import Particles, Report, Result
from jointpiv.progress import Progress
from jointpiv.reconstruction.result import with_flow
from jointpiv.settings import Settings
from jointpiv.units import Units
from jointpiv.volume import Volume

_UNUSED = "kinematic_viscosity is not used, and each frame's flow is fitted by itself: "
_OTHER_PRIOR = _UNUSED + "smoothness, prior or divergence is set. Leave those out."
_TOO_FEW = _UNUSED + f"a fit of all frames needs {FEWEST_TRACKS} tracks in each of {FEWEST_FRAMES} frames in a row."
_KEPT_SINGLE = (
    "Each frame's own flow is kept in {:.0%} of the volume, as it predicts held-out tracks better than the fit under "
    "the momentum equation. Check that kinematic_viscosity is in world units. If it is, the tracks are dense enough "
    "already, or forces other than the pressure act."
)
_BEST_DERIVATIVE = 10.0  # times as sure as the difference of two frames
_NOTICEABLE = 0.1  # of the tracks; a smaller part of the volume is a thinly seeded corner


class TrackedFrames(Protocol):
    """Unbroken `frames` of tracks in world units, of which those in `pairs` get a flow. See `Segment`."""

    frames: range
    pairs: range
    voxel: float

    @property
    def bounds(self) -> np.ndarray:
        """(2, 3) the corners of the box around the volume and all particles."""

    def particles(self, frame: int) -> Particles:
        """One frame's, with ids."""


class _Improved(NamedTuple):
    """One frame's flow as `sample_flow` takes it. `frame` counts within the assimilation."""

    own: FlowEstimator
    assimilation: Assimilation
    frame: int

    @property
    def particle_spacing(self) -> float:
        return self.own.particle_spacing

    def flow_for(self, box: Volume, spacing: np.ndarray) -> Flow:
        return self.assimilation.improved(self.own.flow_for(box, spacing), self.frame, box, spacing)

    def variances_at(self, points: np.ndarray) -> np.ndarray:
        return self.assimilation.variances_at(points, self.frame, self.own.variances_at(points))


class SegmentFlows:
    """Each frame's own fit starts from the last one's, so they are always made in order, from the segment's first.

    The fit of all frames is made when the first flow is asked for, and is kept in `folder`.
    """

    def __init__(self, segment: TrackedFrames, grid: GridSpec, dt: float, settings: Settings, folder: Path) -> None:
        self._segment = segment
        self._grid = grid
        self._settings = settings
        self._folder = folder
        self._units = Units(grid.volume.centre, segment.voxel, dt)
        self._geometry = grid.geometry(self._units)
        self._domain = self._units.box(Volume(*segment.bounds))
        self._spacing = mean_spacing(len(segment.particles(segment.pairs[0])), self._domain)
        self._own = self._new_fit()
        self._together: Assimilation | str | None = None

    def assimilate(self, progress: Progress) -> None:
        """Make the fit of all frames, unless it is made."""
        if self._together is None:
            self._together = self._assimilation(progress)

    def added_to(self, result: Result, pair: int, progress: Progress) -> Result:
        """A pair's result with its flow, and the flow's acceleration if the particles have one."""
        self.assimilate(progress.part(0, 0.9))
        number = self._segment.pairs.index(pair)
        if number < self._own.frames - 1:
            self._own = self._new_fit()
        while self._own.frames <= number:
            progress(0.9 + 0.1 * self._own.frames / (number + 1), "fitting the flow")
            self._own.advance(self._motion(self._segment.pairs[self._own.frames]))

        units = self._units
        together = self._together if isinstance(self._together, Assimilation) and self._together.helps else None
        frame = self._segment.frames.index(pair)
        shown = _Improved(self._own.velocity, together, frame) if together else None
        result = with_flow(result, self._own.velocity, self._grid, units, self._settings, shown)
        result = replace(result, report=self._reported(result.report))
        if result.particles.accelerations is None or result.flow is None:
            return result
        box = units.box(self._grid.volume)
        spacing = self._grid.spacing / units.voxel
        acceleration = self._own.acceleration_for(box, spacing)
        if together:
            acceleration = together.improved(acceleration, frame, box, spacing, derivative=1)
        field = acceleration.on_grid(box, self._grid.shape) * np.float32(units.speed / units.dt)
        errors = np.asarray(result.flow.uncertainty) / np.float32(_BEST_DERIVATIVE * units.dt)
        return replace(result, flow=replace(result.flow, acceleration=rounded(field, errors)))

    def _assimilation(self, progress: Progress) -> Assimilation | str:
        """The fit of all frames together, or else a remark on why there is none."""
        settings = self._settings
        if settings.assimilation == "off":
            return ""
        if not self._own.velocity.may_adapt or settings.divergence != "hard":
            return _OTHER_PRIOR
        if len(self._segment.frames) < FEWEST_FRAMES:
            return _TOO_FEW
        frames = list(map(self._motion, self._segment.frames))
        if not all(map(can_be_judged, frames)):
            return _TOO_FEW
        if not settings.kinematic_viscosity and not may_gain(frames, self._new_fit()):
            return ""
        unit = self._units.speed * self._units.voxel
        viscosity = settings.kinematic_viscosity and settings.kinematic_viscosity / unit
        return Assimilation(frames, self._new_fit, viscosity, self._folder, progress)

    def _reported(self, report: Report) -> Report:
        """With the held-out errors. Only those who gave the viscosity expect the fit, and are told if it is missing."""
        together = self._together
        remark = together
        if isinstance(together, Assimilation):
            alone, given = (float(error * self._units.speed) for error in together.errors)
            report = replace(report, held_out_errors=(alone, given))
            remark = _KEPT_SINGLE.format(together.kept_single) if together.kept_single > _NOTICEABLE else ""
        if remark and self._settings.kinematic_viscosity:
            report = replace(report, warnings=[*report.warnings, str(remark)])
        return report

    def _new_fit(self) -> FrameFit:
        settings = self._settings
        length = self._units.length(settings.smoothness)
        velocity = FlowEstimator(
            self._domain, self._spacing, settings.prior, settings.divergence, length, self._geometry
        )
        return FrameFit(velocity, length)

    def _motion(self, frame: int) -> Motion:
        units = self._units
        particles = self._segment.particles(frame)
        points = units.to_voxels(particles.positions).astype(np.float32)
        velocities = np.asarray(particles.velocities) / np.float32(units.speed)
        accelerations = particles.accelerations
        if accelerations is not None:
            accelerations = accelerations * np.float32(units.dt / units.speed)
        order = sort_into_cells(points, 2 * self._spacing).order
        motion = Motion(points, velocities, accelerations, np.asarray(particles.ids))
        return motion.of_rows(order[~is_debris(points, velocities)[order]])
