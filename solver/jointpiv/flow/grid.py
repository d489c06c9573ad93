"""The regular grid on which a flow is given to the user, in world units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jointpiv import limits
from jointpiv.flow.seeding import mean_spacing
from jointpiv.units import Units
from jointpiv.volume import Volume
from jointpiv.walls.geometry import Geometry
from jointpiv.walls.wall import Wall, axis_and_side

# Steps of the grid, over the distance between the particles that an image shows apart. The coarsest has a third of the
# nodes, and adds 1 % to the error of turbulence and 5 % to that of a thin jet.
_FINEST_STEP = 0.27
_COARSEST_STEP = 0.4
_SMALL_GRID = 200_000  # nodes: about 6 MB and a tenth of a second, which are not worth any loss
_FEWEST_CELLS = 12  # along the longest side, so that streamlines are smooth

# Shares of the finest step. Particles lie at all heights above a wall, so they show a layer thinner than their spacing.
_ACROSS_A_FACE = 0.5
_AROUND_A_BODY = 0.7  # along all axes, which makes three times the nodes


@dataclass(frozen=True)
class GridSpec:
    """`shape` nodes from corner to corner of `volume`, in world units. A VTK pipeline needs it before any solve."""

    volume: Volume
    shape: tuple[int, ...]
    walls: Sequence[Wall] = ()

    @property
    def origin(self) -> np.ndarray:
        """(3,) the first node."""
        return self.volume.min

    @property
    def spacing(self) -> np.ndarray:
        """(3,) the distance between nodes along each axis."""
        return self.volume.size / (np.array(self.shape) - 1)

    @cached_property
    def world_geometry(self) -> Geometry:
        """The walls in world units."""
        return Geometry(self.walls, self.volume)

    @cached_property
    def wall_distances(self) -> np.ndarray:
        """(walls, nx, ny, nz) from the nodes to each wall: negative in the solid, and exact in cut cells."""
        diagonal = float(np.linalg.norm(self.spacing))
        distances = self.world_geometry.distances(self.volume.nodes(self.shape), diagonal)
        return distances.reshape(-1, *self.shape)

    def geometry(self, units: Units) -> Geometry | None:
        """The walls in the solver's units, if there are any."""
        return Geometry(self.walls, self.volume, units) if self.walls else None


def flow_grid(volume: Volume, particles: float, spacing: float | None, walls: Sequence[Wall] = ()) -> GridSpec:
    """The grid of the given `spacing`, or else one that carries all that so many particles can show."""
    finest, coarsest = np.array([_FINEST_STEP, _COARSEST_STEP]) * mean_spacing(particles, volume)
    wanted = finest if walls else float(np.clip(mean_spacing(_SMALL_GRID, volume), finest, coarsest))
    step = spacing or min(wanted, volume.size.max() / _FEWEST_CELLS)
    shares = np.ones(3)
    if not spacing:
        shares *= _AROUND_A_BODY if any(wall.surface for wall in walls) else 1
        shares[[axis_and_side(wall)[0] for wall in walls if wall.face]] = _ACROSS_A_FACE
    counts = np.maximum(np.ceil(volume.size / (shares * step) - 1e-3), 1) + 1
    limits.refuse_above(counts.prod(), limits.MOST_GRID_POINTS, "grid points", "Give a larger grid_spacing.")
    return GridSpec(volume, tuple(int(count) for count in counts), tuple(walls))
