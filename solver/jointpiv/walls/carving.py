"""The shadows of bodies that nobody has declared, from the tracers alone. Lengths are in voxels.

A camera sees at least as deep as its farthest tracer. Where that is far short of the others, something is in the way.
"""

from __future__ import annotations

import numpy as np

from jointpiv.compute.morphology import highest_around, lowest_around
from jointpiv.compute.threads import thread_map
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
    homogeneous = np.c_[points, np.ones(len(points))]

    def carve(camera: int) -> np.ndarray:
        near, far = _passage(views[camera], tiles, tile, box)
        side = 2 * round(np.sqrt(_PER_WINDOW / density / np.max(far - near)) / tile / 2) + 1
        per_depth = density * (side * tile) ** 2
        x, y, w, depth = (views[camera] @ homogeneous.T).compress(~hidden[:, camera], axis=1)
        at = np.ravel_multi_index(np.floor((np.array([y, x]) / w + 0.5) / tile).astype(int), tiles, mode="clip")
        farthest = np.full(tiles, -np.inf, np.float32)
        np.maximum.at(farthest.reshape(-1), at, depth.astype(np.float32))
        farthest = np.maximum(highest_around(farthest, side), near)
        blocked = per_depth * (lowest_around(far, side) - farthest) > _MISSING
        return lowest_around(np.where(blocked, farthest + np.float32(_MARGIN / per_depth), NOTHING), side)

    depths = np.array(thread_map(carve, range(len(views))))
    if depths.min() == NOTHING:
        return NO_SHADOWS
    return Shadows(views, depths.repeat(tile, axis=1).repeat(tile, axis=2))


def _passage(view: np.ndarray, tiles: tuple[int, ...], tile: int, box: Volume) -> tuple[np.ndarray, np.ndarray]:
    """The float32 depths at which each tile's line of sight enters the box, and leaves it."""
    rows, columns = (((np.arange(count) + 0.5) * tile - 0.5) for count in tiles)
    ahead = view[3, :3]
    across = view[0] - columns[:, None] * view[2]
    down = view[1] - rows[:, None] * view[2]
    across, down, ahead = (array.astype(np.float32) for array in (across, down[:, None], ahead))
    direction = [across[..., b] * down[..., c] - across[..., c] * down[..., b] for b, c in ((1, 2), (2, 0), (0, 1))]
    scale = direction[0] * ahead[0] + direction[1] * ahead[1] + direction[2] * ahead[2]
    beside = (np.cross(ahead, down[..., :3]), np.cross(across[..., :3], ahead))
    near = np.full(tiles, -np.inf, np.float32)
    far = -near
    for axis, along in enumerate(direction):
        start = across[..., 3] * beside[0][..., axis] + down[..., 3] * beside[1][..., axis]
        along[along == 0] = 1e-12
        first, second = ((np.float32(corner[axis]) * scale - start) / along for corner in (box.min, box.max))
        near = np.maximum(near, np.minimum(first, second))
        far = np.minimum(far, np.maximum(first, second))
    return near, far
