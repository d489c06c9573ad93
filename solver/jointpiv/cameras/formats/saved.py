"""jointpiv's own camera file: any camera, as a polynomial that matches it around the volume."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

from jointpiv.cameras.camera import Camera
from jointpiv.cameras.fitting import Calibration
from jointpiv.cameras.formats.file import CalibrationFile
from jointpiv.cameras.polynomial import PolynomialCamera, all_exponents, monomials
from jointpiv.errors import InputError
from jointpiv.files.atomic import write_text
from jointpiv.volume import Volume

_FORMAT = "jointpiv-camera"
_VERSION = 1
_TOLERANCE = 0.002  # pixels: below that of the polynomial that the solver fits to it


def save_camera(path: str | Path, camera: Camera, volume: Volume) -> None:
    """Write a camera as JSON, for use as an experiment's `calibration`. It holds in and near `volume`."""
    region = volume.grown(0.5 * volume.size.min())
    points = region.lattice(12)
    pixels = camera.project(points)
    for degree in range(1, 9):
        terms = monomials((points - region.centre) / (region.size / 2), all_exponents(degree))
        coefficients = np.linalg.lstsq(terms, pixels, rcond=None)[0]
        if np.abs(terms @ coefficients - pixels).max() < _TOLERANCE:
            break
    arrays = {
        "centre": region.centre,
        "scale": region.size / 2,
        "exponents": all_exponents(degree),
        "coefficients": coefficients,
    }
    write_text(
        Path(path),
        json.dumps({"format": _FORMAT, "version": _VERSION, **{k: v.tolist() for k, v in arrays.items()}}) + "\n",
    )


def recognises(file: CalibrationFile) -> bool:
    """Whether the text starts with this format's name."""
    return _FORMAT in file.text[:200]


def read(file: CalibrationFile) -> Calibration:
    """The polynomial camera that was saved."""
    stored = json.loads(file.text)
    if stored["version"] > _VERSION:
        raise InputError(f"it has format version {stored['version']}, from a later jointpiv. Upgrade jointpiv.")
    return Calibration(
        PolynomialCamera(*(stored[name] for name in ("exponents", "coefficients", "centre", "scale"))), "saved"
    )
