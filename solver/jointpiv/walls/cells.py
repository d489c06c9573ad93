"""Walls on a regular grid that reaches from face to face of the volume."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jointpiv.walls.wall import Wall, axis_and_side


def cell_means(nodes: np.ndarray) -> np.ndarray:
    """(nx, ny, nz) values at the nodes -> (nx - 1, ny - 1, nz - 1) at the cells' centres."""
    for _ in range(3):
        nodes = np.moveaxis((nodes[1:] + nodes[:-1]) / 2, 0, 2)
    return nodes


def solid_cells(wall_distance: np.ndarray) -> np.ndarray:
    """(nx - 1, ny - 1, nz - 1) bool: the cells whose centre is beyond a wall, by the nodes' (nx, ny, nz) distances."""
    return cell_means(wall_distance) < 0


def shown_nodes(blanked: np.ndarray) -> np.ndarray:
    """(nx, ny, nz) bool: the corners of those of (nx - 1, ny - 1, nz - 1) cells that are not blanked."""
    return cell_means(np.pad(~blanked, 1).astype(np.float32)) > 0


def lies_on_face(wall: Wall, wall_distance: np.ndarray, spacing: np.ndarray) -> bool:
    """Whether a wall's face is still that of the grid whose nodes have these (nx, ny, nz) distances."""
    axis, side = axis_and_side(wall)
    return bool(np.moveaxis(wall_distance, axis, 0)[-side].max() < spacing[axis] / 2)


def with_face_conditions(field: np.ndarray, walls: Sequence[Wall]) -> np.ndarray:
    """An (nx, ny, nz, 3) velocity that has the walls' own on their faces, or only its normal part if they slip.

    Where two faces meet, nothing passes through either.
    """
    faces = [(wall, *axis_and_side(wall)) for wall in walls if wall.face]
    field = field.copy() if faces else field
    for wall, axis, side in faces:
        if not wall.slip:
            np.moveaxis(field, axis, 0)[-side] = wall.velocity
    for wall, axis, side in faces:
        np.moveaxis(field, axis, 0)[-side, ..., axis] = wall.velocity[axis]
    return field
