"""Where the walls are: distances to them, and points on them. Lengths are in the solver's `Units`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jointpiv.units import Units
from jointpiv.volume import Volume
from jointpiv.walls.shadows import NO_SHADOWS, Shadows, cast_shadows
from jointpiv.walls.surface import areas_of
from jointpiv.walls.wall import Wall, axis_and_side

_COARSE_NODES = 12_000  # of the lattice that tells which points are near a body; exact distances cost 20 us each
_SHADOW_REACH = 1.0  # of the domain's longest side; a body that is farther away is out of focus, and has no sharp edge
_ACROSS_A_BODY = 8  # points at least, along the root of its area, so that a small body keeps its shape


class WallPoints(NamedTuple):
    """(m, 3) `points` on the walls, and their (m, 3) `displacements`.

    `held` (m, 3, 3) projects on what the wall prescribes: all, or for a slip wall only the part along its normal.
    """

    points: np.ndarray
    displacements: np.ndarray
    held: np.ndarray


class Geometry:
    """One or more `walls` of the world's `volume`. The default `units` leave lengths and velocities as they are."""

    def __init__(self, walls: Sequence[Wall], volume: Volume, units: Units | None = None) -> None:
        self.walls = tuple(walls)
        self._units = units or Units(np.zeros(3), 1.0, 1.0)
        self._volume = Volume(self._units.to_voxels(volume.min), self._units.to_voxels(volume.max))
        self._triangles: dict[tuple[object, ...], np.ndarray] = {}

    def velocity(self, wall: Wall) -> np.ndarray:
        """(3,) a wall's own, per step."""
        return np.array(wall.velocity) / self._units.speed

    def bounded(self, box: Volume) -> Volume:
        """The part of a box that is not beyond a face which is a wall."""
        corners = np.array([box.min, box.max])
        for axis, side in (axis_and_side(wall) for wall in self.walls if wall.face):
            corners[side, axis] = (self._volume.min, self._volume.max)[side][axis]
        return Volume(*corners)

    def distances(self, points: np.ndarray, exact_within: float = 0.0) -> np.ndarray:
        """(walls, n) from (n, 3) points to each wall, negative in the solid.

        The sign is exact, and so is a distance up to `exact_within`. Larger ones are interpolated.
        """
        out = np.empty((len(self.walls), len(points)), np.float32)
        for number, wall in enumerate(self.walls):
            if wall.surface is None:
                axis, side = axis_and_side(wall)
                out[number] = (points[:, axis] - (self._volume.min, self._volume.max)[side][axis]) * (1 - 2 * side)
                continue
            lattice = self._coarse_distances[number]
            steps = self._volume.size / (np.array(lattice.shape) - 1)
            inside = np.clip(points, self._volume.min, self._volume.max)
            out[number] = ndimage.map_coordinates(lattice, ((inside - self._volume.min) / steps).T, order=1)
            # A distance changes no faster than the place, which bounds the interpolation's error.
            error = np.linalg.norm(steps) / 2 + np.linalg.norm(points - inside, axis=1)
            near = np.abs(out[number]) <= exact_within + error
            out[number, near] = wall.surface.distances(self._units.to_world(points[near])) / self._units.voxel
        return out

    def in_solid(self, points: np.ndarray, depth: float = 0.0) -> np.ndarray:
        """(n,) bool: which of (n, 3) points lie more than `depth` beyond a wall."""
        return self.distances(points, depth).min(axis=0) < -depth

    def triangles(self, wall: Wall, box: Volume, edge: float | None = None) -> np.ndarray:
        """(m, 3 corners, 3) a wall within a box, anticlockwise from the fluid, with sides of at most `edge`."""
        key = (self.walls.index(wall), *box.min, *box.max, edge)
        if key not in self._triangles:
            units = self._units
            if wall.surface is None:
                self._triangles[key] = _face_triangles(self.bounded(box), *axis_and_side(wall), edge)
            else:
                world = Volume(units.to_world(box.min), units.to_world(box.max))
                self._triangles[key] = units.to_voxels(wall.surface.within(world, edge and edge * units.voxel))
        return self._triangles[key]

    def shadows(self, matrices: np.ndarray, shape: tuple[int, ...], domain: Volume) -> Shadows:
        """Return the shadows of the bodies in and around the domain. A face hides nothing, as it may be a window."""
        around = domain.grown(_SHADOW_REACH * domain.size.max())
        bodies = [self.triangles(wall, around) for wall in self.walls if wall.surface is not None]
        return cast_shadows(np.concatenate(bodies), matrices, shape, domain) if bodies else NO_SHADOWS

    def points(self, box: Volume, spacing: float) -> WallPoints:
        """Points on all walls within a box, about `spacing` apart or closer, where they touch the fluid."""
        parts = []
        for wall in self.walls:
            area = np.linalg.norm(areas_of(self.triangles(wall, box)), axis=1).sum()
            step = min(spacing, np.sqrt(area) / _ACROSS_A_BODY) or spacing
            corners = self.triangles(wall, box, step / 2)
            normals = areas_of(corners)
            sizes = np.linalg.norm(normals, axis=1, keepdims=True)
            places = corners.mean(axis=1)[sizes[:, 0] > 0]
            normals = (normals / np.maximum(sizes, 1e-300))[sizes[:, 0] > 0]
            rows = _thinned(places, normals, step)
            held = normals[rows, :, None] * normals[rows, None] if wall.slip else np.tile(np.eye(3), (len(rows), 1, 1))
            parts.append((places[rows], np.tile(self.velocity(wall), (len(rows), 1)), held))
        points, displacements, held = map(np.concatenate, zip(*parts, strict=True))
        wet = ~self.in_solid(points, spacing / 100)  # a body may stand in the floor, or in another
        return WallPoints(points[wet], displacements[wet], held[wet])

    @cached_property
    def _coarse_distances(self) -> dict[int, np.ndarray]:
        """For each body by its number, the (nx, ny, nz) distances on a lattice from corner to corner of the volume."""
        volume = self._volume
        shape = np.ceil(volume.size / (np.prod(volume.size) / _COARSE_NODES) ** (1 / 3)).astype(int) + 1
        nodes = self._units.to_world(volume.nodes(shape))
        return {
            number: wall.surface.distances(nodes).reshape(shape) / self._units.voxel
            for number, wall in enumerate(self.walls)
            if wall.surface is not None
        }


def _face_triangles(box: Volume, axis: int, side: int, edge: float | None) -> np.ndarray:
    along = [(axis + 1 + side) % 3, (axis + 2 - side) % 3]  # in this order, their cross product points inward
    counts = np.ceil(box.size[along] * np.sqrt(2) / edge).astype(int) if edge else np.ones(2, int)
    squares = np.indices(tuple(counts)).reshape(2, -1).T[:, None, None]
    halves = np.array([[(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)]])
    flat = (squares + halves).reshape(-1, 3, 2) / counts
    corners = np.full((len(flat), 3, 3), (box.min, box.max)[side][axis])
    corners[..., along] = box.min[along] + flat * box.size[along]
    return corners


def _thinned(points: np.ndarray, normals: np.ndarray, step: float) -> np.ndarray:
    """Rows of (n, 3) points: in each cube of side `step`, the one nearest to their mean. A plate keeps both sides."""
    if not len(points):
        return np.zeros(0, int)
    keys = np.c_[np.floor((points - points.min(axis=0)) / step), normals @ (0.8, 0.5, 0.3) > 0]
    cubes = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    means = np.stack([np.bincount(cubes, along) for along in points.T], axis=1) / np.bincount(cubes)[:, None]
    order = np.lexsort((np.linalg.norm(points - means[cubes], axis=1), cubes))
    return order[np.unique(cubes[order], return_index=True)[1]]
