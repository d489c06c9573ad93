"""The regular grid on which a flow is given to the user, in world units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jointpiv import limits
from jointpiv.flow.field import Flow
from jointpiv.flow.projection import project_field
from jointpiv.flow.seeding import relative_density
from jointpiv.outputs import Grid
from jointpiv.units import Units
from jointpiv.volume import Volume

_STEP = 0.27  # of the distance between the particles that an image shows apart; a finer grid gains under 1 %
_FEWEST_CELLS = 12  # along the longest side, so that streamlines are smooth


@dataclass(frozen=True)
class GridSpec:
    """`shape` nodes from corner to corner of `volume`, in world units. A VTK pipeline needs it before any solve."""

    volume: Volume
    shape: tuple[int, ...]

    @property
    def origin(self) -> np.ndarray:
        """(3,) the first node."""
        return self.volume.min

    @property
    def spacing(self) -> np.ndarray:
        """(3,) the distance between nodes along each axis."""
        return self.volume.size / (np.array(self.shape) - 1)


def flow_grid(volume: Volume, particles: float, spacing: float | None) -> GridSpec:
    """The grid of the given `spacing`, or else one that carries all that so many particles can show."""
    step = spacing or min(_STEP * (np.prod(volume.size) / particles) ** (1 / 3), volume.size.max() / _FEWEST_CELLS)
    counts = np.maximum(np.ceil(volume.size / step - 1e-3), 1) + 1
    limits.refuse_above(counts.prod(), limits.MOST_GRID_POINTS, "grid points", "Give a larger grid_spacing.")
    return GridSpec(volume, tuple(int(count) for count in counts))


def sample_flow(flow: Flow, grid: GridSpec, units: Units, points: np.ndarray, project: bool) -> Grid:
    """The velocity on a grid in world units, with its vorticity, its Q-criterion and its support.

    The support is that of particles at the (n, 3) `points`, in voxels. The spline has no divergence, but its
    trilinear interpolation has a little; `project` removes that.
    """
    volume = units.box(grid.volume)
    field = flow.on_grid(volume, grid.shape)
    if project:
        field = project_field(field, volume.size / (np.array(grid.shape) - 1))
    field *= np.float32(units.speed)
    vorticity, q = flow.rotation_on_grid(volume, grid.shape)
    vorticity /= np.float32(units.dt)
    q /= np.float32(units.dt**2)
    return Grid(field, grid.origin, grid.spacing, relative_density(points, volume, grid.shape), vorticity, q)
