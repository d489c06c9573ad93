"""Where particles are sought: the volume, and as much around it as is lit."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from jointpiv.cameras import coverage as geometry
from jointpiv.compute.threads import thread_map
from jointpiv.energy.observations import Observations
from jointpiv.images.cleaning import CleanImages
from jointpiv.volume import Volume

_LIT_TILE = 16  # pixels
_WIDEST_MARGIN = 0.5  # of the volume's thinnest side
_NARROWEST_MARGIN = 100.0  # voxels that are searched around even a small volume
_DARK = 0.2  # of the volume's particle density


def lit_domain(
    volume: Volume, cleaned: Sequence[CleanImages], pixels: Callable[[np.ndarray], list[np.ndarray]]
) -> Volume:
    """The volume, with each face pushed out for as long as every camera sees particles beyond it.

    Lit particles outside the volume are in the images too. Left out, they would be explained by ghosts inside.
    """
    lit = thread_map(_lit_tiles, cleaned)
    lattice = volume.lattice(8)
    corners = [volume.min.copy(), volume.max.copy()]
    pushes = max(_WIDEST_MARGIN * volume.size.min(), _NARROWEST_MARGIN) * np.linspace(0, 1, 13)[1:]

    def lit_share(points: np.ndarray) -> float:
        bright = np.ones(len(points), bool)
        for each, tiles, images in zip(pixels(points), lit, cleaned, strict=True):
            columns, rows = np.clip(each // _LIT_TILE, 0, np.array(tiles.shape[::-1]) - 1).astype(int).T
            bright &= tiles[rows, columns] | ~geometry.in_image(each, images.images.shape)
        return float(bright.mean())

    for axis in range(3):
        for side, sign in enumerate((-1, 1)):
            face = lattice[np.isclose(lattice[:, axis], (volume.min, volume.max)[side][axis])]
            dark = (push for push in pushes if lit_share(face + sign * push * np.eye(3)[axis]) < 0.93)
            edge = next(dark, pushes[-1])
            corners[side][axis] += sign * edge if edge > _LIT_TILE * 1.5 else 0.0  # less is the tiles' own coarseness
    return Volume(*corners)


def _lit_tiles(cleaned: CleanImages) -> np.ndarray:
    """Which tiles of a camera's image have particles in or, where the seeding is thin, near them."""
    image = cleaned.images[0]
    image = np.pad(image, [(0, -count % _LIT_TILE) for count in image.shape])
    highest = (
        image.reshape(-1, _LIT_TILE, image.shape[1])
        .max(axis=1)
        .reshape(len(image) // _LIT_TILE, -1, _LIT_TILE)
        .max(axis=2)
    )
    lit = highest > max(0.2, 6 * cleaned.noise)
    inside = ndimage.binary_closing(np.pad(lit, 16), np.ones((3, 3)), iterations=12)[16:-16, 16:-16]
    return inside | lit


def occupied_domain(observations: Observations, points: np.ndarray) -> Volume:
    """The domain, less the outer layers that turned out to be dark. It never cuts into the volume."""
    inner = observations.volume.grown(0.5)
    low = observations.domain.min.copy()
    high = observations.domain.max.copy()
    for axis in range(3):
        along = points[:, axis]
        density = np.count_nonzero((along > inner.min[axis]) & (along < inner.max[axis])) / inner.size[axis]
        thickness = max(8.0, 100 / max(density, 1e-9))
        for sign, face, edge in ((-1, inner.min, low), (1, inner.max, high)):
            depths = sign * (along - face[axis])
            layers = np.bincount((depths[depths > 0] / thickness).astype(int), minlength=1)
            lit = np.flatnonzero(layers > _DARK * density * thickness).max(initial=-1) + 2
            edge[axis] = face[axis] + sign * min(lit * thickness, sign * (edge[axis] - face[axis]))
    return Volume(low, high)
