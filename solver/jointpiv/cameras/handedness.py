"""Whether a camera shows the world as it is, or mirrored."""

from __future__ import annotations

import numpy as np

from jointpiv.cameras.camera import Camera
from jointpiv.volume import Volume

_LEAST_PERSPECTIVE = 0.004  # of the scale, through the volume: a pixel in 250, which no fit to markers invents


def is_mirrored(camera: Camera, volume: Volume) -> bool | None:
    """Whether x, y and the direction of view are left-handed in the world's axes. None without enough perspective.

    The direction of view is that in which things look smaller.
    """
    ahead = np.cross(*camera.jacobian(volume.centre)[0])
    step = ahead / np.abs(ahead / (volume.size / 2)).max()
    jacobians = camera.jacobian([volume.centre - step, volume.centre + step])
    near, far = np.sqrt(np.linalg.norm(np.cross(jacobians[:, 0], jacobians[:, 1]), axis=1))
    return bool(far > near) if abs(far / near - 1) > _LEAST_PERSPECTIVE else None
