"""The interface that every camera model has."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from jointpiv.volume import Volume

_LEAST_PERSPECTIVE = 0.004  # of the scale, through the volume: a pixel in 250, which no fit to markers invents


class Camera(ABC):
    """A map from world points (X, Y, Z) to pixels (x, y).

    x is the column and y the row; (0, 0) is the centre of the top left pixel.
    """

    @abstractmethod
    def project(self, points: ArrayLike) -> np.ndarray:
        """(n, 3) world points -> (n, 2) pixels."""

    def jacobian(self, points: ArrayLike) -> np.ndarray:
        """(n, 3) world points -> (n, 2, 3) derivatives of the pixel by the point.

        A model need not override this: central differences over a tenth of a pixel serve.
        """
        world = np.atleast_2d(np.asarray(points, float))
        step = 1e-6 * (np.abs(world).max(initial=0) or 1.0)
        for _ in range(2):
            jacobians = np.stack(
                [self.project(world + move) - self.project(world - move) for move in step * np.eye(3)], -1
            )
            moved = max(np.abs(jacobians).mean() if len(world) else 1, 1e-12)
            jacobians = jacobians / (2 * step)
            step = 0.2 * step / moved
        return jacobians

    def line_of_sight(self, pixels: ArrayLike, near: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """For (n, 2) pixels: (n, 3) points that project onto them, and (n, 3) unit directions there.

        The points are found from `near`, a world point in the calibrated region: a polynomial's lines
        of sight are curved, and mean nothing far from it. The directions' sign is arbitrary.
        """
        targets = np.atleast_2d(np.asarray(pixels, float))
        points = np.broadcast_to(np.asarray(near, float), (len(targets), 3)).copy()
        for _ in range(20):
            miss = targets - self.project(points)
            if np.abs(miss).max(initial=0) < 1e-9:
                break
            points += np.einsum("nij,nj->ni", np.linalg.pinv(self.jacobian(points)), miss)
        jacobians = self.jacobian(points)
        directions = np.cross(jacobians[:, 0], jacobians[:, 1])
        return points, directions / np.linalg.norm(directions, axis=1, keepdims=True)


def is_mirrored(camera: Camera, volume: Volume) -> bool | None:
    """Whether x, y and the direction of view are left-handed in the world's axes. None without enough perspective.

    The direction of view is that in which things look smaller.
    """
    ahead = np.cross(*camera.jacobian(volume.centre)[0])
    step = ahead / np.abs(ahead / (volume.size / 2)).max()
    jacobians = camera.jacobian([volume.centre - step, volume.centre + step])
    near, far = np.sqrt(np.linalg.norm(np.cross(jacobians[:, 0], jacobians[:, 1]), axis=1))
    return bool(far > near) if abs(far / near - 1) > _LEAST_PERSPECTIVE else None
