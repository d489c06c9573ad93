"""The pinhole camera (the paper's equation 7) and its fit."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from jointpiv.cameras.camera import Camera
from jointpiv.errors import InputError


class PinholeCamera(Camera):
    """(x w, y w, w) = matrix @ (X, Y, Z, 1), for a 3 x 4 matrix."""

    def __init__(self, matrix: ArrayLike) -> None:
        self.matrix = np.array(matrix, dtype=float)
        if self.matrix.shape != (3, 4) or not np.isfinite(self.matrix).all():
            raise InputError(f"a pinhole camera needs a finite 3 x 4 matrix, not one of shape {self.matrix.shape}.")

    def _homogeneous(self, points: ArrayLike) -> np.ndarray:
        return np.atleast_2d(np.asarray(points, float)) @ self.matrix[:, :3].T + self.matrix[:, 3]

    def project(self, points: ArrayLike) -> np.ndarray:
        scaled = self._homogeneous(points)
        return scaled[:, :2] / scaled[:, 2:]

    def jacobian(self, points: ArrayLike) -> np.ndarray:
        depth = self._homogeneous(points)[:, 2, None, None]
        return (self.matrix[:2, :3] - self.project(points)[:, :, None] * self.matrix[2, :3]) / depth


def fit_pinhole(points: np.ndarray, pixels: np.ndarray) -> PinholeCamera:
    """Least squares in pixels, by a direct linear transform that is reweighted by depth. w is 1 at the centroid."""
    to_world = _normaliser(points)
    to_image = _normaliser(pixels)
    world = np.c_[points, np.ones(len(points))] @ to_world.T
    image = (np.c_[pixels, np.ones(len(pixels))] @ to_image.T)[:, :2]
    rows = np.zeros((len(world), 2, 11))
    rows[:, 0, :4] = world
    rows[:, 1, 4:8] = world
    rows[:, :, 8:] = -image[:, :, None] * world[:, None, :3]
    depth = np.ones((len(world), 1))
    for _ in range(3):
        solution = np.linalg.lstsq((rows / depth[..., None]).reshape(-1, 11), (image / depth).ravel(), rcond=None)[0]
        depth = np.maximum(world[:, :3] @ solution[8:, None] + 1, 0.05)
    return PinholeCamera(np.linalg.solve(to_image, np.append(solution, 1).reshape(3, 4)) @ to_world)


def _normaliser(points: np.ndarray) -> np.ndarray:
    """The homogeneous map that centres points and gives them unit spread."""
    centre = points.mean(axis=0)
    spread = np.sqrt(((points - centre) ** 2).mean()) or 1.0
    matrix = np.diag([*np.full(len(centre), 1 / spread), 1.0])
    matrix[:-1, -1] = -centre / spread
    return matrix
