"""Where particles are sought: the volume, and as much around it as is lit. Lengths are in voxels.

Lit particles outside the volume are in the images too. Left out, they would be explained by ghosts inside.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage, spatial

from jointpiv.cameras.coverage import in_image
from jointpiv.compute.statistics import CLEAR_PEAK
from jointpiv.compute.threads import thread_map
from jointpiv.energy.comparison import TILE
from jointpiv.flow.seeding import OUTERMOST
from jointpiv.images.cleaning import CleanImages
from jointpiv.images.estimates import FAINTEST_TRACER
from jointpiv.volume import Volume

_GAP = 12  # tiles; dark gaps up to twice this wide are closed, as thin seeding leaves them by chance
_LIT_FACE = 0.93  # of a face's points; its rim may project beside the lit region while its middle is in it
_LIT_FACE_OF_MORE = 0.5  # the same, where light is seen to spill: towards its edge a lit region looks thinner
_SPILLED = 0.02  # of the lit tiles, beside the volume's outline; particles that have just left it give less
_COARSENESS = 1.5 * TILE  # pixels by which the tiles alone may overstate a lit region
_PUSHES = 12  # trial distances for each face, which puts them about one tile apart
_WIDEST_MARGIN = 0.5  # of the volume's thinnest side; ghosts grow with the depth, and this already doubles it
_NARROWEST_MARGIN = 100.0  # voxels that are searched around even a small volume: a light sheet's usual thickness

_BEYOND_OUTERMOST = 1.5  # times the layer that those fill, which varies by chance


def lit_domain(
    volume: Volume, cleaned: Sequence[CleanImages], project: Callable[[np.ndarray], list[np.ndarray]]
) -> Volume:
    """The volume, with each face pushed out for as long as every camera sees particles beyond it.

    `project` gives each camera's (n, 2) pixels of (n, 3) points.
    """
    lit = thread_map(_lit_tiles, cleaned)
    lattice = volume.lattice(8)
    spills = max(map(_share_outside, lit, project(lattice))) > _SPILLED
    least = _LIT_FACE_OF_MORE if spills else _LIT_FACE
    corners = [volume.min.copy(), volume.max.copy()]
    pushes = max(_WIDEST_MARGIN * volume.size.min(), _NARROWEST_MARGIN) * np.linspace(0, 1, _PUSHES + 1)[1:]

    def lit_share(points: np.ndarray) -> float:
        bright = np.ones(len(points), bool)
        for pixels, tiles, camera in zip(project(points), lit, cleaned, strict=True):
            columns, rows = np.clip(pixels // TILE, 0, np.array(tiles.shape[::-1]) - 1).astype(int).T
            bright &= tiles[rows, columns] | ~in_image(pixels, camera.images.shape)
        return float(bright.mean())

    for axis in range(3):
        for side, sign in enumerate((-1, 1)):
            face = lattice[np.isclose(lattice[:, axis], (volume.min, volume.max)[side][axis])]
            dark = (push for push in pushes if lit_share(face + sign * push * np.eye(3)[axis]) < least)
            edge = next(dark, pushes[-1])
            if edge > _COARSENESS:
                corners[side][axis] += sign * edge
    return Volume(*corners)


def _share_outside(tiles: np.ndarray, pixels: np.ndarray) -> float:
    """Return the share of the lit tiles that lie clearly outside the convex hull of (n, 2) pixels."""
    sides = spatial.ConvexHull(np.nan_to_num(pixels), qhull_options="QJ").equations  # joggled, as they may coincide
    centres = (np.argwhere(tiles)[:, ::-1] + 0.5) * TILE
    return np.count_nonzero((centres @ sides[:, :2].T + sides[:, 2]).max(axis=1) > _COARSENESS) / max(len(centres), 1)


def _lit_tiles(cleaned: CleanImages) -> np.ndarray:
    """(rows / 16, columns / 16) bool: the tiles with particles in or, where the seeding is thin, near them."""
    image = cleaned.images[0]
    image = np.pad(image, [(0, -count % TILE) for count in image.shape])
    bands = image.reshape(-1, TILE, image.shape[1]).max(axis=1)
    lit = bands.reshape(len(bands), -1, TILE).max(axis=2) > max(FAINTEST_TRACER, CLEAR_PEAK * cleaned.noise)
    rim = _GAP + 1
    return lit | ndimage.binary_closing(np.pad(lit, rim), np.ones((3, 3)), iterations=_GAP)[rim:-rim, rim:-rim]


def tracers_box(domain: Volume, points: np.ndarray, margin: float | np.ndarray) -> Volume:
    """Return the part of the domain that holds nearly all (n, 3) tracers, with a `margin` around them."""
    low, high = np.quantile(points, [OUTERMOST, 1 - OUTERMOST], axis=0)
    return Volume(np.maximum(low - margin, domain.min), np.minimum(high + margin, domain.max))


def search_box(domain: Volume, points: np.ndarray, particle_spacing: float) -> Volume:
    """Return the box around (n, 3) tracers in which more are sought.

    Its margin is wider than the layer that the outermost tracers fill, or the box would shrink in every round.
    """
    layer = _BEYOND_OUTERMOST * OUTERMOST * tracers_box(domain, points, particle_spacing).size
    return tracers_box(domain, points, np.maximum(layer, particle_spacing))
