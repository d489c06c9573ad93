"""From an estimated flow to the user's grid, with all that says how far to trust it."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np

from jointpiv.compute.filters import resampled
from jointpiv.compute.neighbours import nearest_rows
from jointpiv.flow.field import Flow
from jointpiv.flow.grid import GridSpec
from jointpiv.flow.projection import project_field
from jointpiv.flow.rounding import rounded
from jointpiv.flow.seeding import Voids, relative_density
from jointpiv.outputs import Grid
from jointpiv.units import Units
from jointpiv.volume import Volume
from jointpiv.walls.cells import solid_cells, with_face_conditions
from jointpiv.walls.wall import name_of

_VARIANCE_STEP = 0.85  # particle spacings between the places where the error is computed; it changes over about one
_CONTINUED = 1.5  # cells' diagonals into a body: the corners of cut cells, and the neighbours that their gradients need
# That share, by the depth into a void in particle spacings, as measured around an undeclared cylinder. It begins where
# patches first reach the void, and is the whole change two spacings inside, where nothing is left to go by.
_SHARE_BY_DEPTH = ((-3.0, -1.0, 0.0, 2.0), (0.0, 0.12, 0.12, 1.3))
_NEAR_WALL = 3.0  # particle spacings; a wider gap is taken to be this wide
_FIRST_PARTICLES = 0.06  # of those within a spacing of a wall: about one for each patch that touches it
_STRAYS = 2  # particles in a gap, which may be ghosts
_INTERPOLATION = 0.037  # of a second difference: the root mean square error that is left of the best straight line


class FittedFlow(Protocol):
    """What a grid is sampled from. `FlowEstimator` is one, and describes these."""

    @property
    def particle_spacing(self) -> float: ...

    def flow_for(self, box: Volume, spacing: np.ndarray) -> Flow: ...

    def variances_at(self, points: np.ndarray) -> np.ndarray: ...


def sample_flow(
    estimator: FittedFlow, grid: GridSpec, units: Units, points: np.ndarray, project: bool,
    unmatched: np.ndarray | None = None,
) -> Grid:  # fmt: skip
    """The velocity on a grid in world units, with its derivatives, its support, its uncertainty and its blanking.

    The particles are at the (n, 3) `points`, in voxels, and those of an (n,) mask are `unmatched`. The flow has no
    divergence, but its trilinear interpolation has a little; `project` removes that.
    """
    volume = units.box(grid.volume)
    spacing = volume.size / (np.array(grid.shape) - 1)
    flow = estimator.flow_for(volume, spacing)
    field = flow.on_grid(volume, grid.shape)
    uncertainty = _uncertainty(estimator, field, volume)
    voids = Voids.among(points, volume)
    in_fluid = ~grid.world_geometry.in_solid(units.to_world(voids.centres)) if grid.walls and len(voids.radii) else ...
    if len((unknown := voids._replace(centres=voids.centres[in_fluid], radii=voids.radii[in_fluid])).radii):
        uncertainty = np.hypot(uncertainty, _error_at_voids(unknown, field, spacing))
    field *= np.float32(units.speed)
    distances = grid.wall_distances.min(axis=0) if grid.walls else None
    blanked = voids.cells(grid.shape)
    field = with_face_conditions(field, grid.walls)
    if project:
        field = project_field(field, spacing, grid.walls, distances, blanked, uncertainty * np.float32(units.speed))
    vorticity, q = flow.rotation_on_grid(volume, grid.shape)
    of_gradient = uncertainty / np.float32(estimator.particle_spacing)
    of_q = of_gradient * np.sqrt(np.einsum("ijkc,ijkc->ijk", vorticity, vorticity) / 4 + np.abs(q))
    vorticity = rounded(vorticity / np.float32(units.dt), of_gradient / np.float32(units.dt))
    q = rounded(q / np.float32(units.dt**2), of_q / np.float32(units.dt**2))
    marked = None
    if unmatched is not None and unmatched.any():
        marked = unmatched[nearest_rows(points, volume.nodes(grid.shape), 1)[1]].reshape(grid.shape)
        # A partner that is chosen by chance is about a particle spacing from the right one.
        uncertainty[marked] = np.maximum(uncertainty[marked], estimator.particle_spacing)
    uncertainty *= np.float32(units.speed)
    sampled = Grid(
        field, grid.origin, grid.spacing, relative_density(points, volume, grid.shape), vorticity, q,
        uncertainty=rounded(uncertainty, uncertainty), blanked=blanked,
        unmatched=marked, walls=grid.walls, wall_distance=distances,
    )  # fmt: skip
    if not grid.walls:
        return sampled
    gaps = _wall_gaps(grid, units.to_world(points), estimator.particle_spacing * units.voxel)
    return _without_bodies(replace(sampled, wall_gaps=gaps), grid)


def _wall_gaps(grid: GridSpec, points: np.ndarray, spacing: float) -> dict[str, float]:
    """By each wall's name, the distance at which (n, 3) particles of that `spacing` begin. All are in world units."""
    gaps = {}
    for wall, distances in zip(grid.walls, grid.world_geometry.distances(points, _NEAR_WALL * spacing), strict=True):
        ranked = np.sort(np.clip(distances, 0, _NEAR_WALL * spacing))
        rank = max(int(_FIRST_PARTICLES * np.count_nonzero(ranked < spacing)), _STRAYS)
        gaps[name_of(wall)] = float(ranked[rank] if rank < len(ranked) else _NEAR_WALL * spacing)
    return gaps


def _uncertainty(estimator: FittedFlow, field: np.ndarray, volume: Volume) -> np.ndarray:
    """(nx, ny, nz) float32 in voxels: the error of the flow, and that of interpolating its (nx, ny, nz, 3) field."""
    shape = field.shape[:3]
    coarse = np.minimum(np.ceil(volume.size / (_VARIANCE_STEP * estimator.particle_spacing)).astype(int) + 1, shape)
    variances = resampled(estimator.variances_at(volume.nodes(coarse)).reshape(coarse).astype(np.float32), shape)
    for axis in (axis for axis in range(3) if shape[axis] > 2):
        second = np.diff(field, 2, axis)
        squares = np.einsum("ijkc,ijkc->ijk", second, second)
        variances += _INTERPOLATION**2 * squares.take(np.arange(-1, shape[axis] - 1), axis, mode="clip")
    return np.sqrt(variances)


def _error_at_voids(voids: Voids, field: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """(nx, ny, nz) float32 in voxels: what is unknown of an (nx, ny, nz, 3) field in and beside the voids.

    A prior expects the flow there to be as smooth as the particles around show it. But a void is often a body, at which
    the flow changes fastest. So a share of its change over one particle spacing counts as error.
    """
    squares = np.zeros(field.shape[:3], np.float32)
    for axis, step in enumerate(spacing):
        derivatives = np.gradient(field, np.float32(step / voids.spacing), axis=axis)
        squares += np.einsum("ijkc,ijkc->ijk", derivatives, derivatives)
    return np.sqrt(squares) * np.interp(voids.depths(field.shape[:3]), *_SHARE_BY_DEPTH).astype(np.float32)


def _without_bodies(flow: Grid, grid: GridSpec) -> Grid:
    """Solid cells are blanked. The nodes of cut cells continue the fluid's flow, so that it is interpolated rightly."""
    assert flow.wall_distance is not None
    for wall, distances in zip(grid.walls, grid.wall_distances, strict=True):
        deep = distances < -_CONTINUED * np.linalg.norm(grid.spacing)
        flow.values[deep] = wall.velocity
        for array in (flow.vorticity, flow.q_criterion, flow.uncertainty, flow.support):
            np.asarray(array)[deep] = 0
    blanked = solid_cells(flow.wall_distance) | (False if flow.blanked is None else flow.blanked)
    return replace(flow, blanked=blanked if blanked.any() else None)
