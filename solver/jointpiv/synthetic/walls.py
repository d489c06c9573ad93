"""The walls of the synthetic flows, and what their sphere hides. Lengths are in world units."""

from __future__ import annotations

import numpy as np
from scipy import spatial

from jointpiv.cameras.pinhole import PinholeCamera
from jointpiv.walls.wall import FACES

WALL_FACES = {"boundary layer": ("y_min",), "shear": ("y_min", "y_max"), "cell": FACES}
_VERTICES = 1500  # the faces then lie within 0.2 % of the radius


def sphere_surface(radius: float) -> tuple[np.ndarray, np.ndarray]:
    """(n, 3) vertices on a spiral around the origin, and (m, 3) triangles that face outward."""
    heights = (2 * np.arange(_VERTICES) + 1) / _VERTICES - 1
    rings = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(_VERTICES))
    vertices = radius * np.c_[rings.real, rings.imag, heights]
    triangles = spatial.ConvexHull(vertices).simplices
    return vertices, np.where(np.linalg.det(vertices[triangles])[:, None] > 0, triangles, triangles[:, ::-1])


def as_obj(vertices: np.ndarray, triangles: np.ndarray) -> str:
    """The text of a Wavefront OBJ file."""
    lines = [f"v {x:.6f} {y:.6f} {z:.6f}" for x, y, z in vertices] + [f"f {a} {b} {c}" for a, b, c in triangles + 1]
    return "\n".join([*lines, ""])


def behind_sphere(points: np.ndarray, radius: float, camera: PinholeCamera) -> np.ndarray:
    """(...) bool: which of (..., 3) points a sphere around the origin hides from a camera."""
    eye = -np.linalg.solve(camera.matrix[:, :3], camera.matrix[:, 3])
    sights = points - eye
    along = np.clip(-(sights @ eye) / np.square(sights).sum(axis=-1), 0, 1)
    return np.linalg.norm(eye + along[..., None] * sights, axis=-1) < radius
