"""One camera from its labelled photographs, without the markers that do not fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import spatial

from jointpiv.cameras.adjustment import fit_model
from jointpiv.cameras.camera import Camera
from jointpiv.cameras.fitting import Calibration, fit_camera, is_flat, rms_error
from jointpiv.cameras.model_choice import choose, physical_models
from jointpiv.cameras.physical import PhysicalModel
from jointpiv.cameras.polynomial import exponents_of, monomials
from jointpiv.targets.labelling.labelled import Markers
from jointpiv.volume import Volume

_OUTLYING = 5.0  # median residuals, which is six standard deviations
_LEAST_OUTLYING = 0.1  # pixels: what is asked of a marker
_LEAST_OUTLYING_IN_PLANE = 0.5  # pixels; a plane's own residuals are so small that its flaws would count as outliers
_FEWEST_FOR_TREND = 40  # markers: several for each of its six terms
_REFITS = 2  # a few outliers hardly move the first fit, which is robust


class CameraFit(NamedTuple):
    """The `calibration`; (n,) which markers it `kept`; and its error in pixels on `held_out` ones, if that is known.

    `physical` is the best model without a polynomial, which cannot bend to a wrong depth.
    """

    calibration: Calibration
    kept: np.ndarray
    held_out: float | None
    physical: Camera


def fit_markers(
    photographs: list[Markers], shape: tuple[int, int], volume: Volume, model: str, adjusted: PhysicalModel | None
) -> CameraFit:
    """The markers count in the photographs' order. A bundle's `adjusted` model is corrected, but not fitted again."""
    points, pixels, _ = map(np.concatenate, zip(*photographs, strict=True))
    counts = [len(photograph.points) for photograph in photographs]
    models = [adjusted] if adjusted else physical_models(points, pixels, shape)
    choice = choose(models, points, pixels, volume)
    kept = np.ones(len(points), bool)
    for _ in range(_REFITS):
        residuals = choice.camera.project(points) - pixels
        parts = zip(*(np.split(array, np.cumsum(counts)[:-1]) for array in (pixels, residuals)), strict=True)
        fitting = _inliers(residuals) & np.concatenate([_inliers_beside_trend(*part) for part in parts])
        if np.array_equal(fitting, kept) or is_flat(points[fitting]):
            break
        kept = fitting
        models = models if adjusted else [fit_model(model, points[kept], pixels[kept]) for model in models]
        choice = choose(models, points[kept], pixels[kept], volume)
    if model != "auto":
        return CameraFit(fit_camera(points[kept], pixels[kept], volume, model), kept, None, models[-1].camera())
    residual = rms_error(choice.camera, points[kept], pixels[kept])
    calibration = Calibration(choice.camera, choice.name, residual, np.c_[points, pixels][kept])
    return CameraFit(calibration, kept, choice.held_out, models[-1].camera())


def _inliers(residuals: np.ndarray, least: float = _LEAST_OUTLYING) -> np.ndarray:
    lengths = np.linalg.norm(residuals, axis=1)
    return lengths < max(_OUTLYING * np.median(lengths), least)


def _inliers_beside_trend(pixels: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return the (n,) inliers of one photograph, less its residuals' quadratic trend, which would hide outliers."""
    kept = np.ones(len(pixels), bool)
    if len(pixels) >= _FEWEST_FOR_TREND:
        places = (pixels - pixels.mean(axis=0)) / np.ptp(pixels)
        terms = monomials(np.c_[places, places[:, 0]], exponents_of("1 X Y XX XY YY"))
        for _ in range(4):
            kept = _inliers(
                residuals - terms @ np.linalg.lstsq(terms[kept], residuals[kept], rcond=None)[0],
                _LEAST_OUTLYING_IN_PLANE,
            )
        around = spatial.KDTree(pixels).query(pixels, range(2, 6))[1]
        kept &= kept[around].mean(axis=1) > 0.5  # one that fits amid others that do not is part of the same reflection
    return kept
