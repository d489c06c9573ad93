"""The rig as lines and points in the world: the volume, the cameras, their lines of sight, and the markers."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from jointpiv.cameras.camera import Camera
from jointpiv.cameras.pinhole import fit_pinhole
from jointpiv.volume import Volume

_FARTHEST = 12.0  # diagonals of the volume; a telecentric camera has no centre, and is drawn there
_BODY = 0.85  # where on the way from the volume to a camera its sensor's frame is drawn


def volume_edges(volume: Volume) -> np.ndarray:
    """(12, 2, 3) segments."""
    pairs = itertools.combinations(volume.lattice(2), 2)
    return np.array([pair for pair in pairs if np.count_nonzero(pair[0] != pair[1]) == 1])


def camera_lines(camera: Camera, shape: Sequence[int], volume: Volume, farthest: float = _FARTHEST) -> np.ndarray:
    """(n, 2, 3) segments: the camera's middle and corner lines of sight, and two frames.

    It is drawn at most `farthest` diagonals of the volume away.
    """
    points = volume.lattice(5)
    pinhole = fit_pinhole(points, camera.project(points))
    pixels = np.array([(0.5, 0.5), (0, 0), (1, 0), (1, 1), (0, 1)]) * (shape[-1], shape[-2]) - 0.5
    hits, directions = pinhole.line_of_sight(pixels, volume.centre)
    *where, weight = np.linalg.svd(pinhole.matrix)[2][-1]
    towards = (np.array(where) - weight * hits[0]) * (np.sign(weight) or 1)
    distance = min(np.linalg.norm(towards) / max(abs(weight), 1e-300), farthest * np.linalg.norm(volume.size))
    axis = directions[0] * np.sign(directions[0] @ towards)
    hits += directions * (((hits[0] - hits) @ axis) / (directions @ axis))[:, None]  # into one plane
    place = hits[0] + distance * axis
    frames = hits[1:], hits[1:] + _BODY * (place - hits[1:])
    sides = [np.stack([frame, np.roll(frame, 1, axis=0)], axis=1) for frame in frames]
    return np.concatenate([np.stack([np.broadcast_to(place, hits.shape), hits], axis=1), *sides])


def marker_residuals(cameras: Sequence[Camera], markers: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """From each camera's (n, 5) X Y Z x y: the (m, 3) markers, and (m, cameras) residuals, NaN where one is unseen."""
    points, rows = np.unique(np.concatenate(markers)[:, :3], axis=0, return_inverse=True)
    residuals = np.full((len(points), len(cameras)), np.nan)
    for k, of_camera in enumerate(np.split(rows.ravel(), np.cumsum(list(map(len, markers)))[:-1])):
        if len(of_camera):
            residuals[of_camera, k] = np.linalg.norm(cameras[k].project(markers[k][:, :3]) - markers[k][:, 3:], axis=1)
    return points, residuals
