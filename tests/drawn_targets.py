"""Cameras that look into water, and how far a calibration is from them."""

import numpy as np
from scipy.spatial.transform import Rotation

from jointpiv import Volume
from jointpiv.cameras.lens import LensCamera
from jointpiv.cameras.refraction import RefractedCamera

SHAPE = (420, 520)
VOLUME = Volume([-24, -20, -10], [24, 20, 10])


def view(yaw, pitch=0, roll=0, distance=260, scale=6.5, wall=True, shape=SHAPE, mirror=False):
    """A camera with a distorting lens, behind 8 mm of glass at Z = 40 or, from the back, at Z = -40."""
    turn = Rotation.from_euler("YXZ", [yaw, pitch, roll], degrees=True).as_matrix()
    rotation = (turn * [-1 if mirror else 1, -1, -1]).T
    side = np.sign(turn[2, 2])
    place = distance * turn[:, 2] + [0, 0, 12 * side * wall]
    intrinsics = np.array([[scale * distance, 0, shape[1] / 2 + 7], [0, scale * distance, shape[0] / 2 - 5], [0, 0, 1]])
    camera = LensCamera(intrinsics, np.array([-0.15, 0, 0.001, 0]), rotation, -rotation @ place)
    if wall:
        camera = RefractedCamera(
            camera, place, np.array([0, 0, 40 * side]), np.array([0, 0, 1]), np.array([1.333, 1.5, 1]), np.array([8.0])
        )
    return camera, shape


def errors(cameras, views, volume=VOLUME):
    """Each camera's root mean square error over the volume, in pixels."""
    points = volume.lattice(7)
    pairs = zip(cameras, views, strict=True)
    return np.array(
        [np.sqrt(np.square(a.project(points) - b.project(points)).sum(axis=1).mean()) for a, (b, _) in pairs]
    )


def triangulated(cameras, pixels):
    """(n, 3) points from each camera's (n, 2) pixels."""
    points = np.zeros((len(pixels[0]), 3))
    for _ in range(8):
        jacobians = np.concatenate([camera.jacobian(points) for camera in cameras], axis=1)
        residuals = np.concatenate(
            [own - camera.project(points) for camera, own in zip(cameras, pixels, strict=True)], 1
        )
        points += (np.linalg.pinv(jacobians) @ residuals[..., None])[..., 0]
    return points


def rigid_move(points, onto):
    """The rotation and the shift that take (n, 3) points nearest to others."""
    rotation = Rotation.align_vectors(onto - onto.mean(axis=0), points - points.mean(axis=0))[0].as_matrix()
    return rotation, onto.mean(axis=0) - rotation @ points.mean(axis=0)


def errors_after_move(cameras, views, volume=VOLUME):
    """The same as `errors`, after the rigid move of the world that fits best."""
    points = volume.lattice(7)
    pixels = [camera.project(points) for camera, _ in views]
    rotation, shift = rigid_move(points, triangulated(cameras, pixels))
    residuals = [camera.project(points @ rotation.T + shift) - own for camera, own in zip(cameras, pixels, strict=True)]
    return np.sqrt(np.square(residuals).sum(axis=2).mean(axis=1))
