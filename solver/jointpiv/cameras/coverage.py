"""What the cameras see of the volume, and whether that is enough."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from jointpiv import limits
from jointpiv.cameras.camera import Camera
from jointpiv.cameras.pinhole import fit_pinhole
from jointpiv.compute.digest import digest_arrays
from jointpiv.errors import InputError
from jointpiv.volume import Volume

Window = tuple[slice, slice]  # the rows and columns of a part of an image

_SMALLEST_WINDOW = 12  # pixels; the estimates of noise and particle size need about this many
_LEAST_SEEN = 0.02  # of the volume; less means wrong units or coordinates, and not a volume drawn too large
_LEAST_PARALLAX = 0.02  # the weakest direction's pixel motion over the strongest's: cameras about 2 degrees apart
_BEYOND_IMAGE = 1.15  # of its size; a lens's distortion brings that much into view
_NEAREST = 0.7  # of the nearest marker's distance from the camera
_THINNEST = 2.0  # pixels: the width of one particle image


_last_share: dict[bytes, float] = {}  # a recording is checked when it is opened, and its pairs have the same rig


def in_image(pixels: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """(n,) whether each of (n, 2) pixels lies in an image of shape (..., rows, columns)."""
    return ((pixels >= -0.5) & (pixels <= np.array([shape[-1], shape[-2]]) - 0.5)).all(axis=-1)


def points_in_view(markers: np.ndarray, pixels: np.ndarray, shape: Sequence[int], points: np.ndarray) -> np.ndarray:
    """Return those of (m, 3) points that a camera sees, by the pinhole of its (n, 3) markers and their (n, 2) pixels.

    Further out or much nearer, a lens model or a polynomial means nothing. If it sees few, the markers are given.
    """
    pinhole = fit_pinhole(markers, pixels)
    middle = np.array(shape[:-3:-1]) / 2
    with np.errstate(all="ignore"):
        seen = in_image(middle + (pinhole.project(points) - middle) / _BEYOND_IMAGE, shape)
    depths = pinhole.matrix[2, :3] @ np.r_[markers, points].T + pinhole.matrix[2, 3]
    seen &= depths[len(markers) :] > _NEAREST * depths[: len(markers)].min()
    return points[seen] if seen.sum() > 10 else markers


def footprint(pixels: np.ndarray, shape: Sequence[int], margin: float = 0.0) -> Window:
    """The window of an image of shape (..., rows, columns) that holds (n, 2) pixels, with `margin` pixels around."""
    size = np.array([shape[-1], shape[-2]])
    left, top = np.clip(np.floor(pixels.min(axis=0) - margin), 0, np.maximum(size - _SMALLEST_WINDOW, 0)).astype(int)
    right, bottom = np.clip(
        np.ceil(pixels.max(axis=0) + margin) + 1, np.add((left, top), _SMALLEST_WINDOW), size
    ).astype(int)
    return slice(top, bottom), slice(left, right)


def pixel_size(cameras: Sequence[Camera], volume: Volume) -> float:
    """The world length that the cameras see as one pixel, on average, at the volume's centre."""
    return float(
        1 / np.mean([np.linalg.svd(camera.jacobian(volume.centre)[0], compute_uv=False) for camera in cameras])
    )


def seen_share(cameras: Sequence[Camera], shapes: Sequence[Sequence[int]], volume: Volume) -> float:
    """The share of the volume that three cameras see, or both of two. Their images have (..., rows, columns) `shapes`.

    Raises InputError if the rig cannot measure in this volume.
    """
    points = volume.lattice(3)
    with np.errstate(all="ignore"):
        pixels = [camera.project(points) for camera in cameras]
    key = digest_arrays(points, np.array([shape[-2:] for shape in shapes]), *pixels)
    share = _last_share.get(key)
    if share is None:
        share = _checked_share(cameras, shapes, volume)
        _last_share.clear()
        _last_share[key] = share
    return share


def _checked_share(cameras: Sequence[Camera], shapes: Sequence[Sequence[int]], volume: Volume) -> float:
    points = volume.lattice(16)
    with np.errstate(all="ignore"):
        seen = np.array(
            [in_image(camera.project(points), shape) for camera, shape in zip(cameras, shapes, strict=True)]
        )
    for a, b in itertools.combinations(range(len(cameras)), 2):
        if np.array_equal(cameras[a].project(volume.lattice(2)), cameras[b].project(volume.lattice(2))):
            raise InputError(f"cameras {a + 1} and {b + 1} have the same calibration. Give each camera its own.")
    remedy = "Give the volume's min and max in the calibration's own units and coordinates."
    box = "the volume from [{:g}, {:g}, {:g}] to [{:g}, {:g}, {:g}]".format(*volume.min, *volume.max)
    blind = [str(k) for k, in_view in enumerate(seen, 1) if not in_view.any()]
    if blind:
        subject = f"camera {blind[0]} does" if len(blind) == 1 else f"cameras {', '.join(blind)} do"
        raise InputError(f"{subject} not see {box}. {remedy}")
    share = float(np.mean(seen.sum(axis=0) >= min(limits.SURE_CAMERAS, len(cameras))))
    if share < _LEAST_SEEN:
        raise InputError(
            f"the cameras do not see most of {box}: only {share:.1%} is in view of enough of them. {remedy}"
        )
    if volume.size.min() < _THINNEST * pixel_size(cameras, volume):
        raise InputError(f"the cameras see {box} as less than {_THINNEST:g} pixels thick. {remedy}")
    strengths = np.linalg.svd(
        np.concatenate([camera.jacobian(volume.centre)[0] for camera in cameras]), compute_uv=False
    )
    if strengths[2] < _LEAST_PARALLAX * strengths[0]:
        raise InputError(
            "all cameras look from the same direction, so they cannot see depth. Give each camera its own calibration."
        )
    return share


def common_view(cameras: Sequence[Camera], shapes: Sequence[Sequence[int]]) -> Volume:
    """A box that fills most of what all cameras see, around the point nearest to their central lines of sight."""
    middles = np.array([(shape[-1] / 2, shape[-2] / 2) for shape in shapes])
    centre = np.zeros(3)
    for _ in range(10):
        jacobians = np.concatenate([camera.jacobian(centre)[0] for camera in cameras])
        centre = (
            centre
            + np.linalg.lstsq(
                jacobians, (middles - [camera.project(centre)[0] for camera in cameras]).ravel(), rcond=None
            )[0]
        )
    half = np.full(3, 0.02 * middles.min() / np.abs(jacobians).max())
    for axis in list(range(3)) * 60:
        trial = half * np.where(np.arange(3) == axis, 1.1, 1)
        points = Volume(centre - trial, centre + trial).lattice(6)
        if (
            np.all(
                [in_image(camera.project(points), shape) for camera, shape in zip(cameras, shapes, strict=True)], axis=0
            ).mean()
            > 0.95
        ):
            half = trial
    return Volume(centre - half, centre + half)
