"""A body's closed surface. Lengths are in world units."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from jointpiv import limits
from jointpiv.errors import InputError
from jointpiv.volume import Volume


class Surface(ABC):
    """(n, 3) `vertices` and (m, 3) `triangles` of their rows, anticlockwise as seen from the fluid.

    `name` is what messages call it. Raises InputError unless the triangles enclose a body. The VTK layer implements
    the geometry, and `jointpiv.read_surface` makes one.
    """

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray, name: str) -> None:
        limits.check_triangle_count(len(triangles))
        self.name = name
        self.vertices, self.triangles = _merged(np.asarray(vertices, float), np.asarray(triangles))
        if (fault := _fault(self.vertices, self.triangles)) is not None:
            raise InputError(f"{name}: {fault}")

    @abstractmethod
    def distances(self, points: np.ndarray) -> np.ndarray:
        """(n,) from (n, 3) points to the surface: positive in the fluid, and negative in the body."""

    @abstractmethod
    def within(self, box: Volume, edge: float | None = None) -> np.ndarray:
        """(m, 3 corners, 3) the part of the surface in a box, as triangles whose sides are at most `edge` long."""


def areas_of(corners: np.ndarray) -> np.ndarray:
    """(m, 3): each of (m, 3 corners, 3) triangles' area, times its normal."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def subdivided(corners: np.ndarray, edge: float) -> np.ndarray:
    """(m, 3 corners, 3) triangles, halved across their longest side until none is longer than `edge`."""
    done = [corners[:0]]
    while len(corners):
        sides = np.linalg.norm(corners - np.roll(corners, -1, axis=1), axis=2)
        long = sides.max(axis=1) > edge
        done.append(corners[~long])
        turns = (sides[long].argmax(axis=1)[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(corners[long], turns[..., None], axis=1).swapaxes(0, 1)
        corners = np.r_[np.stack([a, (a + b) / 2, c], axis=1), np.stack([(a + b) / 2, b, c], axis=1)]
    return np.concatenate(done)


def _merged(vertices: np.ndarray, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equal vertices become one, as files repeat them along creases. Triangles that this collapses are left out."""
    vertices, rows = np.unique(vertices[triangles.ravel()].reshape(-1, 3) + 0.0, axis=0, return_inverse=True)
    triangles = rows.reshape(-1, 3)
    return vertices, triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]


def _fault(vertices: np.ndarray, triangles: np.ndarray) -> str | None:
    """What keeps the triangles from enclosing a body, with its remedy."""
    if not len(triangles) or not np.isfinite(vertices).all():
        return "it has no faces, or points that are not finite. Save the body's surface again."
    ends = (triangles.ravel(), np.roll(triangles, 1, axis=1).ravel())
    edges = sparse.coo_matrix((np.ones(len(ends[0]), int), ends), shape=(len(vertices),) * 2).tocsr()
    both_ways = sparse.triu(edges + edges.T).tocoo()
    if (rims := both_ways.data % 2 == 1).any():
        near = "[{:g}, {:g}, {:g}]".format(*vertices[both_ways.row[rims][0]])
        return (
            f"the surface is open: {np.count_nonzero(rims):,} edges have a face on one side only, the first at {near}. "
            "Close its holes and cap its ends, so that it has an inside."
        )
    if (edges != edges.T).nnz:
        return "some of its faces point into the body, and others out of it. Make its normals consistent and outward."
    corners = vertices[triangles] - vertices.mean(axis=0)
    parts = sparse.csgraph.connected_components(edges, directed=False)[1]
    if (np.bincount(parts[triangles[:, 0]], np.einsum("mi,mi->m", corners[:, 0], areas_of(corners))) <= 0).any():
        return (
            "the surface is inverted: its faces point inward, or enclose nothing. Reverse its normals. It must enclose "
            "the solid, and not the fluid."
        )
    return None
