"""What is drawn on a photograph of the target, in its pixels: the markers, some labels, and magnified residuals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.recording.target import Target
from jointpiv.targets.calibrating import TargetCalibration
from jointpiv.targets.labelling.matching import Key

_LONGEST = 0.02  # of the image's diagonal: the length at which a large residual is drawn
_LABELS = 4  # along each side of the markers


class Overlay(NamedTuple):
    """(n, 2) `kept` and (m, 2) `dropped` pixels; the (n, 2) `residuals` of the kept, unmagnified; and some `labels`."""

    kept: np.ndarray
    dropped: np.ndarray
    residuals: np.ndarray
    labels: list[tuple[np.ndarray, str]]


def overlay_of(target: Target, result: TargetCalibration, key: Key) -> Overlay:
    """Return the overlay of one photograph. The marker nearest to the origin is always labelled."""
    if key not in result.shown:
        return Overlay(np.empty((0, 2)), np.empty((0, 2)), np.empty((0, 2)), [])
    markers, kept = result.shown[key]
    own = markers.subset(kept if kept.any() else ~kept)
    shares = (np.indices((_LABELS, _LABELS)).reshape(2, -1).T + 0.25) / (_LABELS - 0.5)
    places = own.pixels.min(axis=0) + shares * np.ptp(own.pixels, axis=0)
    chosen = [int(np.linalg.norm(own.labels[:, :2], axis=1).argmin())]
    for n in np.linalg.norm(own.pixels - places[:, None], axis=2).argmin(axis=1):
        apart = np.abs(own.pixels[chosen] - own.pixels[n]) / np.hypot(*result.shapes[key[0]])
        chosen += [n] * bool((apart > (0.1, 0.03)).any(axis=1).all())
    count = 3 if target.step or target.pattern == "points" else 2
    labels = [
        (own.pixels[n], ", ".join(f"{round(coordinate, 9) + 0:.4g}" for coordinate in own.labels[n, :count]))
        for n in chosen
    ]
    residuals = result.calibrations[key[0]].camera.project(markers.points[kept]) - markers.pixels[kept]
    return Overlay(markers.pixels[kept], markers.pixels[~kept], residuals, labels)


def magnification(result: TargetCalibration) -> int:
    """By how much all residuals are lengthened: 1, 2 or 5 times a power of ten."""
    largest = 2 * max(calibration.residual or 0 for calibration in result.calibrations)
    wanted = _LONGEST * np.hypot(*result.shapes[0]) / max(largest, 0.02)
    return max(
        size for power in range(5) for size in (10**power, 2 * 10**power, 5 * 10**power) if size <= max(wanted, 1)
    )


def reduced(image: np.ndarray, longest: int) -> tuple[np.ndarray, int]:
    """A photograph from 0 to 1, binned to at most `longest` pixels a side, and by how much."""
    factor = -(-max(image.shape) // longest)
    rows, columns = (max(count // factor, 1) for count in image.shape)
    padded = np.pad(image, ((0, factor), (0, factor)), mode="edge")[: rows * factor, : columns * factor]
    small = padded.reshape(rows, factor, columns, factor).mean(axis=(1, 3))
    black, white = np.quantile(small, [0.002, 0.998])
    return np.clip((small - black) / (white - black or 1), 0, 1), factor
