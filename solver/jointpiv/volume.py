"""An axis-aligned box: the measurement volume in world units, or a search domain in voxels."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from jointpiv.errors import InputError


class Volume:
    """The box from corner `min` to corner `max`, each (x, y, z)."""

    def __init__(self, min: ArrayLike, max: ArrayLike) -> None:
        self.min = _corner(min, "min")
        self.max = _corner(max, "max")
        for axis, low, high in zip("xyz", self.min, self.max, strict=True):
            if not low < high:
                raise InputError(
                    f"the volume is empty along {axis}: min is {low:g} and max is {high:g}. "
                    "Give a min that is below max on every axis."
                )

    def __repr__(self) -> str:
        return f"Volume({self.min.tolist()}, {self.max.tolist()})"

    @property
    def size(self) -> np.ndarray:
        return self.max - self.min

    @property
    def centre(self) -> np.ndarray:
        return (self.min + self.max) / 2

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Which of the (n, 3) points lie in the box."""
        within = (points >= self.min) & (points <= self.max)
        return within[..., 0] & within[..., 1] & within[..., 2]

    def grown(self, margin: float | np.ndarray) -> Volume:
        return Volume(self.min - margin, self.max + margin)

    def lattice(self, count: int) -> np.ndarray:
        """(count**3, 3) evenly spaced points, corners included."""
        return self.nodes((count,) * 3)

    def nodes(self, shape: ArrayLike) -> np.ndarray:
        """(nx * ny * nz, 3) the same for (nx, ny, nz) points along the axes. z runs fastest."""
        counts = np.asarray(shape)
        return self.min + self.size * np.indices(tuple(counts)).reshape(3, -1).T / (counts - 1)


def _corner(value: ArrayLike, name: str) -> np.ndarray:
    try:
        corner = np.array(value, dtype=float)
    except (TypeError, ValueError):
        corner = np.empty(0)
    if corner.shape != (3,) or not np.isfinite(corner).all():
        raise InputError(f"the volume's {name} is {value!r}. Give three finite numbers, [x, y, z].")
    return corner
