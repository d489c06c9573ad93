"""The cameras of an experiment's photographs, kept in the user's cache so that only its first opening takes time."""

from __future__ import annotations

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jointpiv.cameras.fitting import Calibration
from jointpiv.cameras.packing import pack, unpack
from jointpiv.compute.jit import cache_folder
from jointpiv.errors import InputError
from jointpiv.files.atomic import write_text
from jointpiv.files.text import read_bytes
from jointpiv.recording.target import Target
from jointpiv.targets.calibrating import TargetCalibration, calibrate_target

_SOURCES = ("targets", "cameras")  # the folders whose code decides the result


class Cameras(NamedTuple):
    """What an experiment needs of a `TargetCalibration`."""

    calibrations: list[Calibration]
    shapes: list[tuple[int, int]]
    failures: list[str]
    warnings: list[str]
    notes: list[str]


def cameras_of(target: Target) -> Cameras:
    """From the cache, or else from the photographs."""
    with suppress(OSError, ValueError, KeyError, TypeError):  # it is missing or damaged
        stored = json.loads(_path(target).read_text("utf-8"))
        calibrations = [
            Calibration(unpack(camera), model, residual, np.array(markers))
            for camera, model, residual, markers in stored.pop("calibrations")
        ]
        return Cameras(calibrations, **stored)
    result = calibrate_target(target)
    keep(target, result)
    return Cameras(*(getattr(result, name) for name in Cameras._fields))


def keep(target: Target, result: TargetCalibration) -> None:
    """Store a result, if the cache can be written."""
    stored = {name: getattr(result, name) for name in Cameras._fields}
    stored["calibrations"] = [
        (pack(calibration.camera), calibration.model, calibration.residual, np.asarray(calibration.markers).tolist())
        for calibration in result.calibrations
    ]
    with suppress(InputError):
        write_text(_path(target), json.dumps(stored))


def _path(target: Target) -> Path:
    return cache_folder() / "calibrations" / f"{target_digest(target)}.json"


def target_digest(target: Target) -> str:
    """A digest of all that the result depends on, but not of where the files lie."""
    images = [[photograph.images for photograph in view.photographs] for view in target.views]
    facts = [
        target.pattern, target.spacing, target.depths, target.step, target.thickness, repr(target.volume),
        np.asarray(target.points).tolist(), [(view.hints.tolist(), view.model) for view in target.views],
        [[[(image.path.name, *image[1:]) for image in photographs] for photographs in of_camera] for of_camera in
        images],
    ]  # fmt: skip
    digest = hashlib.sha256(repr(facts).encode("utf-8", "replace"))
    sources = [path for name in _SOURCES for path in sorted((Path(__file__).parents[1] / name).rglob("*.py"))]
    for path in (
        *sources,
        *dict.fromkeys(image.path for of_camera in images for photographs in of_camera for image in photographs),
    ):
        digest.update(read_bytes(path))
    return digest.hexdigest()[:32]
