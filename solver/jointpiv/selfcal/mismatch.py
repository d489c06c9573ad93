"""Why cameras may disagree, though each calibration is good: images that are mirrored, binned or of another moment.

Each cause is tried, and named only if it makes the cameras agree beyond doubt.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jointpiv.cameras.framing import Framing
from jointpiv.cameras.rig import Rig, shifted
from jointpiv.compute.statistics import SIGNIFICANT
from jointpiv.energy.observations import Observations
from jointpiv.images.cleaning import CleanImages
from jointpiv.images.cropping import BORDER, Cropping
from jointpiv.selfcal.agreement import LEAST_STANDARD_ERRORS, CameraAgreement, significance

_FLIPS = [Framing(swap, None, None, x, y) for swap, x, y in itertools.product((False, True), repeat=3)][1:]
_BINNINGS = [Framing(binning=(factor, factor)) for factor in (2, 4, 0.5)]  # the usual ones


def better_framing(
    observations: Observations, cropping: Cropping, cleaned: Sequence[CleanImages]
) -> tuple[list[int], Framing] | None:
    """The cameras, one or all, whose calibrations suit their images under another framing; and that framing.

    `cleaned` are the whole images, binned like the observations, as the volume may then lie anywhere in them.
    """
    shapes = [camera.images.shape[1:] for camera in cleaned]
    whole = Cropping([(slice(0, rows), slice(0, columns)) for rows, columns in shapes], cropping.binning)
    on_sensors = shifted(observations.rig, -cropping.shifts)
    uncropped = replace(
        observations.at_exposure(0),
        images=whole.stack([camera.images[:1] for camera in cleaned]),
        flags=whole.stack([camera.flags[:1] for camera in cleaned]),
        rig=shifted(on_sensors, whole.shifts),
    )
    agreement = CameraAgreement(uncropped, whole.shifts)
    everyone = list(range(len(shapes)))
    best = None
    lead = SIGNIFICANT
    for cameras, framing in itertools.product([everyone, *([k] for k in everyone)], _FLIPS + _BINNINGS):
        maps = np.array([framing.matrix(shapes[k]) if k in cameras else np.eye(2, 3) for k in everyone])
        maps[:, :, 2] += BORDER
        if (gain := agreement.gain(_mapped(on_sensors, maps), lead, cameras)) > lead:
            best = cameras, framing
            lead = gain
    return best


def cameras_ahead(observations: Observations, shifts: np.ndarray, corrected: Rig | None) -> list[int] | None:
    """The cameras whose first images agree with the others' second ones, if there are such.

    Where the flow is even, a `corrected` rig can mimic that. It must then be clearly better to be preferred.
    """
    count = observations.cameras
    groups = [[k] for k in range(1, count)] + [list(range(1, count))] * (count > 2)
    groups += list(map(list, itertools.combinations(range(1, count), 2))) * (count == 4)
    best = None
    lead = SIGNIFICANT
    for exposure in (0, 1):
        one_exposure = observations.at_exposure(exposure)
        agreement = CameraAgreement(one_exposure, shifts)
        for group in groups:
            views = [k + count * (1 - exposure if k in group else exposure) for k in range(count)]
            mixed = CameraAgreement(
                replace(one_exposure, images=observations.images[views], flags=observations.flags[views]), shifts
            )
            gain = significance(mixed.own_scores - agreement.own_scores)
            if gain <= lead or not mixed.is_aligned:
                continue
            if (
                corrected is None
                or significance(mixed.own_scores - agreement.scores(corrected)) > -LEAST_STANDARD_ERRORS
            ):
                best = group if exposure else [k for k in range(count) if k not in group]
                lead = gain
    return best


def _mapped(rig: Rig, maps: np.ndarray) -> Rig:
    """The rig whose pixels are maps @ (x, y, 1), for (cameras, 2, 3) maps."""
    coefficients = rig.coefficients.copy()
    matrices = rig.matrices.copy()
    coefficients[:, :2] = np.einsum("kij,tjk->tik", maps, rig.coefficients)
    matrices[:, :2] = maps @ rig.matrices
    return Rig(coefficients, rig.degree, rig.scale, matrices)
