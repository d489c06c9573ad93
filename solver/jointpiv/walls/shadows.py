"""What opaque bodies hide from each camera, as depth maps. Lengths are in voxels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.compute.jit import inline, kernel, span
from jointpiv.compute.threads import in_pieces, thread_map
from jointpiv.volume import Volume

_TELECENTRIC = 100.0  # sizes of the domain; from farther away, a calibration does not show which side a camera is on
_NEAREST = 0.05  # of the domain's distance from a camera; a triangle that is nearer may lie behind it
NOTHING = np.float32(1e30)  # the depth where no body is


class Shadows(NamedTuple):
    """views (cameras, 4, 4): from a point to x w, y w, w and its depth, by the nearest pinholes.

    depths (cameras, rows, columns) float32 is that of the nearest body. With no bodies, there are no cameras.
    """

    views: np.ndarray
    depths: np.ndarray


NO_SHADOWS = Shadows(np.zeros((0, 4, 4)), np.zeros((0, 1, 1), np.float32))


def cast_shadows(corners: np.ndarray, matrices: np.ndarray, shape: tuple[int, ...], domain: Volume) -> Shadows:
    """Return the shadows of (m, 3 corners, 3) triangles, for (cameras, 3, 4) pinholes with (rows, columns) images."""
    views = views_of(matrices, domain)
    depths = np.full((len(views), *shape), NOTHING)

    def draw(camera: int) -> None:
        seen = corners @ views[camera, :, :3].T + views[camera, :, 3]
        seen = seen[(seen[..., 2] > _NEAREST).all(axis=1)]
        w = seen[..., 2:3].copy()
        seen[..., 2] = 1
        _rasterise(seen / w, depths[camera])

    thread_map(draw, range(len(views)))
    return Shadows(views, depths)


def views_of(matrices: np.ndarray, domain: Volume) -> np.ndarray:
    """The `views` of `Shadows`, for (cameras, 3, 4) pinholes that look at the domain."""
    views = np.zeros((len(matrices), 4, 4))
    views[:, :3] = matrices / (matrices[:, 2] @ np.r_[domain.centre, 1])[:, None, None]
    for view in views:
        pixel = view[:2] @ np.r_[domain.centre, 1]
        ahead = np.cross(*(view[:2, :3] - pixel[:, None] * view[2, :3]))  # unless a mirror has flipped the image
        ahead /= np.linalg.norm(ahead)
        view[3, :3] = -ahead if ahead @ view[2, :3] * _TELECENTRIC * domain.size.max() < -1 else ahead
    return views


def hidden_views(shadows: Shadows, positions: np.ndarray) -> np.ndarray:
    """(n, exposures * cameras) bool: the views from which a body hides each of (n, exposures, 3) positions."""
    out = np.zeros((len(positions), positions.shape[1] * len(shadows.views)), bool)
    in_pieces(_hidden_views, len(positions), shadows, np.ascontiguousarray(positions, np.float32), out)
    return out


@inline
def is_hidden(shadows: Shadows, camera: int, x: float, y: float, z: float) -> bool:
    """Whether a body lies between a camera and a point, inside a kernel."""
    if camera >= len(shadows.views):
        return False
    m = shadows.views[camera]
    w = m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3]
    column = (m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3]) / w + 0.5
    row = (m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3]) / w + 0.5
    if not (0 <= column < shadows.depths.shape[2] and 0 <= row < shadows.depths.shape[1]):
        return False
    return m[3, 0] * x + m[3, 1] * y + m[3, 2] * z > shadows.depths[camera, int(row), int(column)]


@kernel
def _hidden_views(start: int, stop: int, shadows: Shadows, positions: np.ndarray, out: np.ndarray) -> None:
    cameras = len(shadows.views)
    for n in span(start, stop):
        for t in range(positions.shape[1]):
            p = positions[n, t]
            for k in range(cameras):
                out[n, t * cameras + k] = is_hidden(shadows, k, p[0], p[1], p[2])


@kernel
def _rasterise(corners: np.ndarray, depths: np.ndarray) -> None:
    """`corners` (m, 3, 4) have x, y, 1 / w and depth / w. The last two are linear across a triangle's image."""
    for n in range(len(corners)):
        a = corners[n, 0]
        b = corners[n, 1]
        c = corners[n, 2]
        area = (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])
        if abs(area) < 1e-12:
            continue
        top = int(min(max(min(a[1], b[1], c[1]), 0.0), depths.shape[0]))
        bottom = int(min(max(max(a[1], b[1], c[1]) + 1, 0.0), depths.shape[0]))
        left = int(min(max(min(a[0], b[0], c[0]), 0.0), depths.shape[1]))
        right = int(min(max(max(a[0], b[0], c[0]) + 1, 0.0), depths.shape[1]))
        for row in range(top, bottom):
            for column in range(left, right):
                s = ((column - a[0]) * (c[1] - a[1]) - (row - a[1]) * (c[0] - a[0])) / area
                t = ((b[0] - a[0]) * (row - a[1]) - (b[1] - a[1]) * (column - a[0])) / area
                if min(s, t, 1 - s - t) >= -1e-9:
                    depth = a[3] + s * (b[3] - a[3]) + t * (c[3] - a[3])
                    depth /= a[2] + s * (b[2] - a[2]) + t * (c[2] - a[2])
                    depths[row, column] = min(depths[row, column], depth)
