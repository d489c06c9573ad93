"""Choosing and fitting a camera model from markers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from jointpiv.cameras.camera import Camera
from jointpiv.cameras.model_choice import ROUNDING, choose, physical_models
from jointpiv.cameras.pinhole import fit_pinhole
from jointpiv.cameras.soloff import fit_soloff
from jointpiv.compute.threads import serial_blas
from jointpiv.errors import InputError
from jointpiv.volume import Volume

MODELS = ("auto", "pinhole", "soloff")
FEWEST_MARKERS = 8  # a pinhole needs 6, and two more give a residual that can show a fault


@dataclass(frozen=True)
class Calibration:
    """A camera, its model's name and, if it was fitted here, the markers' root mean square residual in pixels.

    `markers` then holds their (n, 5) rows of X Y Z x y. `warnings` are what its user should know of it.
    """

    camera: Camera
    model: str
    residual: float | None = None
    markers: np.ndarray | None = field(default=None, compare=False, repr=False)
    warnings: tuple[str, ...] = field(default=(), compare=False)


@serial_blas()
def fit_camera(
    points: ArrayLike, pixels: ArrayLike, volume: Volume | None = None, model: str = "auto",
    image_shape: Sequence[int] | None = None,
) -> Calibration:  # fmt: skip
    """Fit a camera to (n, 3) world points and their (n, 2) pixels.

    `model` is "pinhole", "soloff", or "auto" for whichever predicts held-out markers best: a pinhole, a lens, a lens
    behind a wall, or one of those with a polynomial. Give the `volume` if it reaches past the markers: the error
    expected out there then counts too. A lens's axis is sought near the middle of the `image_shape` (rows, columns),
    or else of the markers.
    """
    world = np.asarray(points, float)
    image = np.asarray(pixels, float)
    _check(world, image, model)
    region = volume or Volume(world.min(axis=0), world.max(axis=0))
    camera: Camera
    if model == "auto" and rms_error(fit_pinhole(world, image), world, image) < ROUNDING:
        model = "pinhole"
    if model == "auto":
        shape = image_shape or tuple(np.maximum(image.min(axis=0) + image.max(axis=0), np.ptp(image, axis=0))[::-1])
        camera, model = choose(physical_models(world, image, shape), world, image, region)[:2]
    else:
        camera = fit_pinhole(world, image) if model == "pinhole" else fit_soloff(world, image, region)
    return Calibration(camera, model, rms_error(camera, world, image), np.c_[world, image])


def rms_error(camera: Camera, points: np.ndarray, pixels: np.ndarray) -> float:
    """The root mean square distance in pixels from the projections of (n, 3) points to their (n, 2) pixels."""
    return float(np.sqrt(((camera.project(points) - pixels) ** 2).sum(axis=1).mean()))


def is_flat(points: np.ndarray) -> bool:
    """Whether points lie in one plane, to a thousandth of their extent."""
    extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(extents[2] <= 1e-3 * extents[0])


def _check(points: np.ndarray, pixels: np.ndarray, model: str) -> None:
    if model not in MODELS:
        raise InputError(f"there is no camera model {model!r}. Choose one of {', '.join(MODELS)}.")
    if points.shape[1:] != (3,) or pixels.shape != (len(points), 2):
        raise InputError(f"markers need (n, 3) points and (n, 2) pixels, not {points.shape} and {pixels.shape}.")
    if not (np.isfinite(points).all() and np.isfinite(pixels).all()):
        raise InputError("some markers are not finite numbers. Remove those markers.")
    distinct = len(np.unique(points, axis=0))
    if distinct < FEWEST_MARKERS:
        raise InputError(
            f"{distinct} markers are too few to fit a camera. Give at least {FEWEST_MARKERS}, on two or more planes."
        )
    if is_flat(points):
        raise InputError(
            "the markers are coplanar (all in one plane), so they say nothing about depth. "
            "Add markers from a second position of the target."
        )
