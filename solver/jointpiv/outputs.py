"""What the stages return: plain numpy arrays, in world units. A pair's velocity is a displacement over dt."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from jointpiv.cameras.camera import Camera
from jointpiv.walls.wall import Wall
from jointpiv.world_units import NO_UNITS, WorldUnits


@dataclass(frozen=True)
class Particles:
    """Particles at the first exposure.

    positions      (n, 3)
    velocities     (n, 3), or None where there was one exposure only
    intensities    (n,) the peak of its image, where a typical particle has about 1
    uncertainties  (n,) the expected error of a position, in world units
    support        (n,) the number of cameras that show the particle at every exposure
    ids            (n,) of tracked particles: each keeps its own over time
    accelerations  (n, 3) of tracked particles
    reliable       False if the images do not support them
    units          the names of the world's units, if they are known
    """

    positions: np.ndarray
    velocities: np.ndarray | None = None
    intensities: np.ndarray | None = None
    uncertainties: np.ndarray | None = None
    support: np.ndarray | None = None
    ids: np.ndarray | None = None
    accelerations: np.ndarray | None = None
    reliable: bool = True
    units: WorldUnits = NO_UNITS

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, which: np.ndarray | slice) -> Particles:
        chosen: dict[str, Any] = {name: np.asarray(array)[which] for name, array in arrays_of(self).items()}
        return replace(self, **chosen)


def arrays_of(particles: Particles) -> dict[str, np.ndarray]:
    """The arrays that the particles have, by their names."""
    own = vars(particles).items()
    return {name: array for name, array in own if array is not None and name not in ("reliable", "units")}


@dataclass(frozen=True)
class Tracks:
    """One row per particle and frame, ordered by id and then by time.

    ids, times                            (n,)
    positions, velocities, accelerations  (n, 3), smoothed along the track
    dt                                    the time between frames
    reliable                              (n,) False in the frames whose result is unreliable; None if none is
    units                                 the names of the world's units, if they are known
    """

    ids: np.ndarray
    times: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    accelerations: np.ndarray
    dt: float
    reliable: np.ndarray | None = None
    units: WorldUnits = NO_UNITS

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def bounds(self) -> np.ndarray:
        """(lines + 1,) the row at which each unbroken line starts, and n. Leaving the volume breaks a line."""
        breaks = (np.diff(self.ids) != 0) | (np.diff(self.times) > 1.5 * self.dt)
        return np.unique(np.r_[0, np.flatnonzero(breaks) + 1, len(self)])


@dataclass(frozen=True)
class Grid:
    """Values on a regular grid, where node (i, j, k) lies at `origin + (i, j, k) * spacing`.

    values   (nx, ny, nz, 3) velocities, or (nx, ny, nz) intensities or pressures
    support  (nx, ny, nz) or None: the particles near a node, as a share of the usual number; 0 where there are none

    A flow that was fitted here also has, from its own derivatives, its (nx, ny, nz, 3) `vorticity` and its
    (nx, ny, nz) `q_criterion`. One that was fitted to tracks has its (nx, ny, nz, 3) material `acceleration`.

    uncertainty    (nx, ny, nz) the root mean square error of the velocity
    blanked        (nx - 1, ny - 1, nz - 1) bool: the cells that are solid or have no particles; None if there are none
    unmatched      (nx, ny, nz) bool: where the particles could not be paired; None if they could everywhere
    walls          those that bound the flow
    wall_distance  (nx, ny, nz) to the nearest of them, negative in the solid
    wall_gaps      by each wall's name, how far from it the nearest particles lie
    reliable       False if the images do not support it, or what it was derived from
    units          the names of the world's units, if they are known
    """

    values: np.ndarray
    origin: np.ndarray
    spacing: np.ndarray
    support: np.ndarray | None = None
    vorticity: np.ndarray | None = None
    q_criterion: np.ndarray | None = None
    acceleration: np.ndarray | None = None
    uncertainty: np.ndarray | None = None
    blanked: np.ndarray | None = None
    unmatched: np.ndarray | None = None
    walls: Sequence[Wall] = ()
    wall_distance: np.ndarray | None = None
    wall_gaps: Mapping[str, float] = field(default_factory=dict)
    reliable: bool = True
    units: WorldUnits = NO_UNITS

    def at(self, points: ArrayLike) -> np.ndarray:
        """Trilinear values at (n, 3) points, as ParaView would probe them."""
        index = ((np.atleast_2d(np.asarray(points, float)) - self.origin) / self.spacing).T
        channels = np.moveaxis(self.values.reshape(*self.values.shape[:3], -1), -1, 0)
        values = np.stack(
            [ndimage.map_coordinates(channel, index, order=1, mode="nearest") for channel in channels], axis=1
        )
        return values if self.values.ndim == 4 else values[:, 0]


@dataclass(frozen=True)
class Loads:
    """What the fluid does to the wall of this `name`, on its part within the volume.

    vertices, triangles  (n, 3) points, and (m, 3) of their rows
    shear_stresses       (m, 3)
    uncertainties        (m,) of those, from the flow's own, if it has one
    pressures            (m,), or None if no pressure was given
    viscous_force        (3,) the integral of the shear stress
    pressure_force       (3,) likewise, or None. Unless the wall is a whole body, it depends on the pressure's zero.
    doubt                why they are unreliable, if they are
    units                the names of the world's units, if they are known
    """

    name: str
    vertices: np.ndarray
    triangles: np.ndarray
    shear_stresses: np.ndarray
    uncertainties: np.ndarray | None
    pressures: np.ndarray | None
    viscous_force: np.ndarray
    pressure_force: np.ndarray | None
    doubt: str = ""
    units: WorldUnits = NO_UNITS

    @property
    def reliable(self) -> bool:
        """False if the flow or the pressure is unreliable, or if the layer at the wall is not resolved."""
        return not self.doubt

    @property
    def force(self) -> np.ndarray | None:
        """(3,) the sum of both forces, or None if there is no pressure."""
        return None if self.pressure_force is None else self.viscous_force + self.pressure_force


class Closeup(NamedTuple):
    """The middle of the first image of the `camera` that the particles explain least, as report.html shows it.

    explained          each camera's share, as in `Report`
    window             the first and the end of its rows on the sensor, and those of its columns
    cleaned, residual  base64 of `columns` float16 values a row, in typical peaks
    """

    camera: int
    explained: list[float]
    window: list[int]
    columns: int
    cleaned: str
    residual: str


@dataclass(frozen=True)
class Report:
    """How a solve went.

    explained     the share of the cleaned images' energy that the particles account for, from 0 to 1; NaN for
                  tracks that came without images
    chosen        the value used for each estimated setting, by its name and in its unit
    energies      the data term after each round, as a share of its value with no particles
    disparity     the cameras' median disagreement before and after self-calibration, in pixels, if measured
    reliable      False if the images do not support the result; the first of the `warnings` then says why
    iterations    for each step of the particles: its round, its data term as in `energies`, and the particles in it
    double_frame  whether the exposures were a double frame, so that the next pair does not continue them
    energy_terms  for each of those steps: the data, sparsity, coupling and smoothness terms, in the same unit
    ghost_share   the estimated share of the particles that are ghosts, if measured
    unexplained_share  of the particle images where the volume is seen, those that no particle explains, if measured
    held_out_errors    the mean error of the velocity at tracks that were left out: of each frame's own fit, and of
                       the flow that is given. Only tracks that were fitted over many frames together have them.
    missed_share  the estimated share of the particles in the volume that were not found, if measured
    closeup       the picture of the residual in report.html; its layout may change
    """

    explained: float
    chosen: dict[str, float]
    energies: list[float] = field(default_factory=list)
    disparity: tuple[float, float] | None = None
    reliable: bool = True
    warnings: list[str] = field(default_factory=list)
    iterations: list[tuple[int, float, int]] = field(default_factory=list)
    double_frame: bool = False
    energy_terms: list[tuple[float, ...]] = field(default_factory=list)
    ghost_share: float | None = None
    unexplained_share: float | None = None
    held_out_errors: tuple[float, float] | None = None
    missed_share: float | None = None
    closeup: Closeup | None = field(default=None, repr=False, compare=False)


@dataclass(frozen=True)
class Result:
    """`flow` is None for a single exposure. `cameras` are the ones used, with any self-calibration.

    `tomogram` is the first exposure's intensity volume, which only the tomographic methods have.
    """

    particles: Particles
    flow: Grid | None
    report: Report
    cameras: list[Camera]
    tomogram: Grid | None = None

    def __post_init__(self) -> None:
        """The parts of an unreliable result say so themselves, so that whatever is derived from them does too."""
        for name in ("particles", "flow", "tomogram"):
            if (part := getattr(self, name)) is not None and part.reliable != self.report.reliable:
                object.__setattr__(self, name, replace(part, reliable=self.report.reliable))


def with_units(result: Result, units: WorldUnits) -> Result:
    """Return the result with these units named in all its parts."""
    parts = {name: getattr(result, name) for name in ("particles", "flow", "tomogram")}
    return replace(result, **{name: replace(part, units=units) for name, part in parts.items() if part is not None})


def same_grid(first: Grid, second: Grid) -> bool:
    """Whether two grids have the same nodes, to a ten-thousandth of their spacing."""
    apart = np.abs([np.subtract(first.origin, second.origin), np.subtract(first.spacing, second.spacing)]).max()
    return np.shape(first.values)[:3] == np.shape(second.values)[:3] and apart <= 1e-4 * np.abs(first.spacing).min()


def report_from_json(values: dict[str, Any]) -> Report:
    """The report that `dataclasses.asdict` was given, after JSON has made lists of its tuples."""
    report = Report(**values)
    return replace(
        report,
        disparity=values["disparity"] and tuple(values["disparity"]),
        held_out_errors=values["held_out_errors"] and tuple(values["held_out_errors"]),
        closeup=report.closeup and Closeup._make(report.closeup),
        iterations=list(map(tuple, values["iterations"])),
        energy_terms=list(map(tuple, report.energy_terms)),
    )
