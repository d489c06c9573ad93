"""The shadows of bodies that nobody has declared, from the tracers alone. Lengths are in voxels.

A camera sees at least as deep as its farthest tracer. Where that is far short of the others, something is in the way.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from jointpiv.volume import Volume
from jointpiv.walls.shadows import NO_SHADOWS, NOTHING, Shadows, views_of

_TILES = 9  # across a window; a shadow's edge is no surer, as it lies somewhere between two tracers
_PER_WINDOW = 30  # tracers along a window's whole line of sight, so a body is found if it hides two fifths of that
_MISSING = 12  # tracers behind the farthest; chance leaves out so many in one window of 160,000
_MARGIN = 2  # tracers' usual distances in depth, that the view is taken to reach beyond the farthest


def carved_shadows(
    points: np.ndarray, hidden: np.ndarray, matrices: np.ndarray, shape: tuple[int, ...], box: Volume
) -> Shadows:
    """For (n, 3) tracers in a box, of which (n, cameras) views are `hidden`. The rest is as in `cast_shadows`."""
    views = views_of(matrices, box)
    density = max(np.count_nonzero(box.contains(points)), 1) / np.prod(box.size)
    sights = np.abs(views[:, 3, :3]) / box.size
    tile = max(round(np.sqrt(_PER_WINDOW * sights.max(axis=1).mean() / density) / _TILES), 1)
    tiles = tuple(-(-count // tile) for count in shape)
    depths = np.empty((len(views), *tiles), np.float32)
    for camera, view in enumerate(views):
        near, far = _passage(view, tiles, tile, box)
        side = 2 * round(np.sqrt(_PER_WINDOW / density / np.max(far - near)) / tile / 2) + 1
        per_depth = density * (side * tile) ** 2
        x, y, w, depth = view @ np.c_[points, np.ones(len(points))][~hidden[:, camera]].T
        at = np.ravel_multi_index(((np.array([y, x]) / w + 0.5) // tile).astype(int), tiles, mode="clip")
        farthest = np.full(tiles, -np.inf)
        np.maximum.at(farthest.reshape(-1), at, depth)
        farthest = np.maximum(ndimage.maximum_filter(farthest, side), near)
        blocked = per_depth * (ndimage.minimum_filter(far, side) - farthest) > _MISSING
        depths[camera] = ndimage.minimum_filter(np.where(blocked, farthest + _MARGIN / per_depth, NOTHING), side)
    if depths.min() == NOTHING:
        return NO_SHADOWS
    return Shadows(views, depths.repeat(tile, axis=1).repeat(tile, axis=2))


def _passage(view: np.ndarray, tiles: tuple[int, ...], tile: int, box: Volume) -> tuple[np.ndarray, np.ndarray]:
    """The depths at which each tile's line of sight enters the box, and leaves it."""
    rows, columns = (np.indices(tiles)[..., None] + 0.5) * tile - 0.5
    across = view[0] - columns * view[2]
    down = view[1] - rows * view[2]
    ahead = view[3, :3]
    direction = np.cross(across[..., :3], down[..., :3])
    scale = (direction @ ahead)[..., None]
    start = (
        across[..., 3:] * np.cross(ahead, down[..., :3]) + down[..., 3:] * np.cross(across[..., :3], ahead)
    ) / scale
    direction = np.where(direction == 0, 1e-12, direction / scale)
    faces = np.array([(corner - start) / direction for corner in (box.min, box.max)])
    return faces.min(axis=0).max(axis=-1), faces.max(axis=0).min(axis=-1)
