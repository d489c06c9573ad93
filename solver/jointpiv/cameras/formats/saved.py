"""jointpiv's own camera file: any camera, as a polynomial that matches it around the volume."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np

from jointpiv.cameras.camera import Camera
from jointpiv.cameras.coverage import points_in_view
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
    _write(Path(path), _polynomial(camera, region, region.lattice(12))[0])


def save_where_seen(path: Path, camera: Camera, volume: Volume, markers: np.ndarray, shape: tuple[int, int]) -> float:
    """Save the camera of (n, 5) markers for the part of the volume that it sees. Return its largest error, in pixels.

    A wide-angle camera may stand within the volume. Then only what its images of this shape show is matched.
    """
    region = volume.grown(0.5 * volume.size.min())
    points, pixels = np.hsplit(markers, [3])
    with np.errstate(all="ignore"):
        polynomial, error = _polynomial(camera, region, region.lattice(12))
    if not error < _TOLERANCE:
        seen = points_in_view(points, pixels, shape, volume.lattice(20))
        polynomial, _ = _polynomial(camera, region, np.r_[seen, points[:: 1 + len(points) // len(seen)]])
    _write(path, polynomial)
    return float(np.abs(polynomial.project(points) - camera.project(points)).max())


def _polynomial(camera: Camera, region: Volume, points: np.ndarray) -> tuple[PolynomialCamera, float]:
    """Return the polynomial of lowest degree that matches the camera at (n, 3) points, and its largest error there."""
    pixels = np.nan_to_num(camera.project(points))
    for degree in range(1, 9):
        terms = monomials((points - region.centre) / (region.size / 2), all_exponents(degree))
        coefficients = np.linalg.lstsq(terms, pixels, rcond=None)[0]
        if (error := float(np.abs(terms @ coefficients - pixels).max())) < _TOLERANCE:
            break
    return PolynomialCamera(all_exponents(degree), coefficients, region.centre, region.size / 2), error


def _write(path: Path, camera: PolynomialCamera) -> None:
    arrays = {name: getattr(camera, name).tolist() for name in ("centre", "scale", "exponents", "coefficients")}
    write_text(path, json.dumps({"format": _FORMAT, "version": _VERSION, **arrays}) + "\n")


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
