"""The stages, as public functions on numpy arrays in world units. The shell and ParaView run these too."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jointpiv import limits
from jointpiv.analysis.loads import NO_WALLS, loads_on
from jointpiv.analysis.pressure import NO_ACCELERATION, material_acceleration, pressure_of
from jointpiv.baselines.sequential import solve_by_matching, solve_sequentially
from jointpiv.baselines.tomographic import solve_by_correlation, solve_variationally
from jointpiv.compute.threads import serial_blas
from jointpiv.errors import InputError
from jointpiv.files.atomic import folder_of
from jointpiv.flow.from_points import flow_through
from jointpiv.flow.projection import project_field
from jointpiv.outputs import Grid, Loads, Particles, Report, Result, Tracks, same_grid, with_units
from jointpiv.progress import ProgressCallback
from jointpiv.reconstruction.joint import solve_jointly
from jointpiv.reconstruction.pairs import solve_pair
from jointpiv.reconstruction.preparation import prepare_problem
from jointpiv.reconstruction.start import first_proposals
from jointpiv.reconstruction.visibility import with_unseen_blanked
from jointpiv.recording.frames import Frames
from jointpiv.recording.recording import Recording
from jointpiv.settings import Settings
from jointpiv.stage import stage
from jointpiv.tracking.series import Tracking, wants_tracks
from jointpiv.volume import Volume
from jointpiv.world_units import DENSITY, VISCOSITY

METHODS = {
    "joint": solve_jointly,
    "sequential": solve_sequentially,
    "ptv": solve_by_matching,
    "mart": solve_by_correlation,
    "variational": solve_variationally,
}
NOT_RESOLVED = (
    "tracks need three or more consecutive images from each camera, and this recording has separate pairs or just one. "
    'If its images are consecutive, set sequence = "time-resolved".'
)


def propose(frames: Frames, settings: Settings | None = None, *, progress: ProgressCallback | None = None) -> Particles:
    """Candidate particles with a first velocity. Most are ghosts; `solve` starts from them and removes those."""
    settings = settings or Settings()
    with stage(frames.source, progress) as report:
        problem = prepare_problem(frames, settings, report.part(0, 0.3))
        return replace(first_proposals(problem, settings, report.part(0.3, 1)), units=frames.units)


def solve(
    frames: Frames,
    settings: Settings | None = None,
    *,
    start: Particles | None = None,
    progress: ProgressCallback | None = None,
) -> Result:
    """Particles and flow from two exposures, or particles alone from one.

    `start` takes the place of the first proposals. `progress(share, message)` may return False to cancel.
    This is one pair by itself; `Series` follows the particles through a time-resolved recording. A later pair of a
    recording starts from the optics of its first, as in a run, so that one is solved once too.
    """
    settings = settings or Settings()
    if start is not None:
        _check(start, needs_velocities=False)
    with stage(frames.source, progress) as report:
        if settings.method == "joint" and start is None:
            return solve_pair(frames, settings, report)
        problem = prepare_problem(frames, settings, report.part(0, 0.05))
        result = METHODS[settings.method](frames, problem, settings, start, report.part(0.05, 1))
        return with_units(result if settings.method == "joint" else with_unseen_blanked(result, frames), frames.units)


class Series:
    """A time-resolved recording, solved as tracks. `series[n]` is the result at the first frame of pair n.

    `recording` is a Recording, or any sequence of Frames in which each pair starts with the last one's second images.
    Frames are tracked when they are first needed, in chunks of `chunk_length`, and kept in a temporary folder.
    """

    def __init__(self, recording: Recording | Sequence[Frames], settings: Settings | None = None) -> None:
        if len(recording) < 2 or (isinstance(recording, Recording) and not recording.time_resolved):
            raise InputError(NOT_RESOLVED)
        settings = settings or (recording.settings if isinstance(recording, Recording) else Settings())
        if not wants_tracks(replace(settings, tracking="auto")):
            raise InputError("only the joint method with an elastic tie makes tracks. Leave out 'method' and 'tie'.")
        folder = folder_of(self)
        self._tracking = Tracking(recording, settings, range(len(recording)), lambda core, _: folder / str(core.start))

    def __len__(self) -> int:
        return len(self._tracking.pairs)

    def __getitem__(self, pair: int) -> Result:
        return self.result(pair)

    def result(self, pair: int, *, progress: ProgressCallback | None = None) -> Result:
        """Particles with ids and accelerations, and the flow with its acceleration. Quickest when taken in order."""
        with stage("", progress) as report:
            return self._tracking.result(self._tracking.pairs[pair], report)

    def tracks(self, start: int = 0, stop: int | None = None, *, progress: ProgressCallback | None = None) -> Tracks:
        """The tracks through the frames of the pairs `start:stop`."""
        with stage("", progress) as report:
            return self._tracking.tracks(self._pairs(start, stop), report)

    def reports(self, start: int = 0, stop: int | None = None) -> dict[int, Report]:
        """Return the reports of the pairs `start:stop` that could be solved. They say how far to trust the tracks."""
        with stage("", None) as report:
            return self._tracking.reports(self._pairs(start, stop), report)

    def _pairs(self, start: int, stop: int | None) -> range:
        if not (pairs := self._tracking.pairs[start:stop]):
            raise InputError(f"{start}:{stop} selects none of the {len(self)} pairs. They count from 0.")
        return pairs


def flow_from_particles(
    particles: Particles,
    volume: Volume | None = None,
    settings: Settings | None = None,
    *,
    progress: ProgressCallback | None = None,
) -> Grid:
    """The smooth, divergence-free flow through any points with velocities, over `volume` or else their bounds."""
    _check(particles, needs_velocities=True)
    with stage("", progress) as report:
        flow = flow_through(particles, volume, settings or Settings(), report)
    return replace(flow, reliable=particles.reliable, units=particles.units)


def project_divergence_free(flow: Grid) -> Grid:
    """The nearest field on the same grid whose trilinear interpolation has no divergence in any cell.

    It respects the flow's walls, and leaves out its blanked cells.
    """
    values, spacing = _checked_field(flow)
    with serial_blas():
        projected = project_field(values, spacing / np.abs(spacing).max(), flow.walls, flow.wall_distance, flow.blanked)
    return replace(flow, values=projected)


def pressure(
    flow: Grid, density: float | str = 1.0, viscosity: float | str = 0.0, *,
    neighbours: Mapping[float, Grid] | None = None,
) -> Grid:  # fmt: skip
    """The pressure on the flow's grid, with a mean of zero. `viscosity` is the dynamic one.

    If the flow's units are known, both may be "water", "air", or a text with a unit, such as "998 kg/m^3".
    A flow from tracks has its own acceleration. For any other, `neighbours` gives the flow at one or two
    nearby times, by how much later each is: {-dt: before, dt: after}.
    """
    units = flow.units.weighed(density, viscosity)
    density = units.value(density, DENSITY)
    viscosity = units.value(viscosity, VISCOSITY)
    if not (0 < density < math.inf and 0 <= viscosity < math.inf):
        raise InputError(
            f"the density is {density} and the viscosity {viscosity}. Give a density above 0, and a viscosity from 0."
        )
    given = {0.0: flow} if flow.acceleration is not None else {**(neighbours or {}), 0.0: flow}
    times = sorted(sorted(given, key=abs)[:3])
    flows = [replace(given[time], values=_checked_field(given[time])[0]) for time in times]
    if min(flows[0].values.shape[:3]) < 3 or not all(same_grid(flow, other) for other in flows):
        raise InputError(
            "pressure needs one grid for all time steps, of 3 or more points along each axis. Resample it."
        )
    if flow.acceleration is not None:
        acceleration = _checked_field(replace(flow, values=flow.acceleration))[0]
    elif len(flows) > 1:
        acceleration = material_acceleration(flows, np.array(times), times.index(0.0))
    else:
        raise InputError(NO_ACCELERATION)
    found = pressure_of(flows[times.index(0.0)], acceleration, density, viscosity)
    return replace(found, reliable=all(flow.reliable for flow in flows), units=units)


def wall_loads(flow: Grid, viscosity: float | str, pressure: Grid | None = None) -> list[Loads]:
    """The shear stress on each of the flow's walls; with its `pressure`, also that and the force.

    `viscosity` is the dynamic one, in any form that `pressure` takes.
    """
    units = flow.units.weighed(viscosity, None if pressure is None else pressure.units.mass or 1.0)
    viscosity = units.value(viscosity, VISCOSITY)
    if not 0 < viscosity < math.inf:
        raise InputError(f"the viscosity is {viscosity}. Give the fluid's dynamic viscosity, above 0.")
    flow = replace(flow, values=_checked_field(flow)[0])
    if not flow.walls:
        raise InputError(NO_WALLS)
    if pressure is not None and not (same_grid(flow, pressure) and np.ndim(pressure.values) == 3):
        raise InputError("the pressure is not one number at each point of the flow's grid. Give what pressure returns.")
    return [replace(loads_on(wall, flow, viscosity, pressure), units=units) for wall in flow.walls]


def _checked_field(flow: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Its values as floats, and its spacing."""
    values = np.asarray(flow.values)
    spacing = np.asarray(flow.spacing, float)
    if values.ndim != 4 or values.shape[3] != 3 or sorted(values.shape[:3])[1] < 2:
        raise InputError(f"the field has shape {values.shape}. Give 3 components on a plane or a volume of points.")
    limits.refuse_above(
        values.size // 3, limits.MOST_GRID_POINTS, "grid points", "Resample the field on a coarser grid."
    )
    if spacing.shape != (3,) or not (np.isfinite(spacing).all() and spacing.all()):
        raise InputError(f"the grid's spacing is {spacing.tolist()}. Give three finite numbers that are not 0.")
    if not np.isfinite(values).all():
        raise InputError("the field has values that are not finite. Replace them first, for example by 0.")
    return values if values.dtype == np.float32 else values.astype(float), spacing


def _check(particles: Particles, needs_velocities: bool) -> None:
    count = len(particles)
    limits.check_candidate_count(count)
    if needs_velocities and particles.velocities is None:
        raise InputError("the particles have no velocities. Give each a velocity of 3 components.")
    for name, shape in (("positions", (count, 3)), ("velocities", (count, 3)), ("intensities", (count,))):
        values = getattr(particles, name)
        if values is not None and (np.shape(values) != shape or not np.isfinite(values).all()):
            raise InputError(
                f"the particles' {name} must be finite numbers of shape {shape}. Remove the particles that lack them."
            )
