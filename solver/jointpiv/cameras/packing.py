"""Cameras as plain JSON values, exactly, so that they can travel inside a VTK data object."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

import jointpiv.cameras.axes
import jointpiv.cameras.formats
import jointpiv.cameras.framing  # noqa: F401 (these define the remaining models)
from jointpiv.cameras.camera import Camera
from jointpiv.cameras.corrected import CorrectedCamera
from jointpiv.errors import InputError


def _models() -> dict[str, type[Camera]]:
    return {model.__name__: model for model in Camera.__subclasses__() if model.__module__.startswith("jointpiv.")}


def pack(camera: Camera) -> dict[str, Any]:
    """One of jointpiv's own cameras, as its model's name and its attributes."""
    if type(camera) not in _models().values():
        raise InputError(
            f"a {type(camera).__name__} cannot be passed through VTK. Save it with save_camera, and read that."
        )
    parts = {
        name: pack(part) if isinstance(part, Camera) else np.asarray(part).tolist()
        for name, part in vars(camera).items()
    }
    return {"model": type(camera).__name__, "parts": parts}


def unpack(packed: dict[str, Any]) -> Camera:
    """The inverse of `pack`."""
    camera = object.__new__(_models()[packed["model"]])
    vars(camera).update(
        {name: unpack(part) if isinstance(part, dict) else np.array(part) for name, part in packed["parts"].items()}
    )
    return camera


def with_packed_corrections(given: Sequence[Camera], corrections: Sequence[Sequence[dict[str, Any]]]) -> list[Camera]:
    """The cameras, each with its own packed corrections added in their order."""
    cameras = list(given)
    for k, of_camera in enumerate(corrections):
        for correction in of_camera:
            cameras[k] = CorrectedCamera(cameras[k], unpack(correction))
    return cameras
