"""Markers that a camera did not see, and markers that do not fit the others."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from jointpiv.cameras.camera import Camera
from jointpiv.cameras.fitting import FEWEST_MARKERS, Calibration, fit_camera, is_flat
from jointpiv.cameras.pinhole import fit_pinhole
from jointpiv.compute.threads import serial_blas
from jointpiv.errors import InputError
from jointpiv.volume import Volume

_LEAST_OUTLYING = 4.0  # pixels: about a marker's own radius, so that it was not merely measured poorly
_OUTLYING = 8.0  # median residuals; real markers at the rim of a target reach five
_MOST_OUTLIERS = 0.15  # of the markers; more are no slips, but a wrong model or a misplaced plane
_TRIALS = 60  # with that share of outliers, each sample of markers is clean one time in four
_REFITS = 4  # the choice of markers usually stands after two


@serial_blas()
def agreeing_markers(points: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """(n,) whether each marker fits the pinhole with the least median miss. All do, unless only a few do not."""
    rng = np.random.default_rng(0)
    order = np.lexsort(points.T)  # so that the order of the rows changes nothing
    best = _residuals(fit_pinhole(points, pixels), points, pixels)
    for _ in range(_TRIALS if best.max() > _LEAST_OUTLYING else 0):
        sample = rng.choice(order, min(FEWEST_MARKERS, len(order)), replace=False)
        if not is_flat(points[sample]):
            best = min(best, _residuals(fit_pinhole(points[sample], pixels[sample]), points, pixels), key=np.median)
    kept = _within_reason(best)
    return kept if _few_left_out(kept) else np.ones(len(points), bool)


def fit_without_outliers(
    points: np.ndarray, pixels: np.ndarray, volume: Volume | None, model: str, shape: tuple[int, int] | None = None
) -> tuple[Calibration, np.ndarray]:
    """What `fit_camera` gives without the outliers, and (n,) which those are. If they are many, all are kept."""
    whole = fit_camera(points, pixels, volume, model, shape)
    if _residuals(whole.camera, points, pixels).max() > _LEAST_OUTLYING:
        kept = agreeing_markers(points, pixels)
        with suppress(InputError):  # the rest may be too few, or in one plane
            for _ in range(_REFITS):
                calibration = whole if kept.all() else fit_camera(points[kept], pixels[kept], volume, model, shape)
                fitting = _within_reason(_residuals(calibration.camera, points, pixels))
                if np.array_equal(fitting, kept):
                    break
                used = kept
                kept = fitting
            else:
                kept = used
            if _few_left_out(kept):
                return calibration, ~kept
    return whole, np.zeros(len(points), bool)


def _residuals(camera: Camera, points: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.linalg.norm(camera.project(points) - pixels, axis=1), nan=np.inf)


def _within_reason(residuals: np.ndarray) -> np.ndarray:
    return residuals <= max(_LEAST_OUTLYING, _OUTLYING * float(np.median(residuals)))


def _few_left_out(kept: np.ndarray) -> bool:
    return bool(1 - kept.mean() <= _MOST_OUTLIERS and kept.sum() > FEWEST_MARKERS)
