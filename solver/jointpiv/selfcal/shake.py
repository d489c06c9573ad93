"""Cameras that shake by more than a particle image's gradient shows: between two exposures, or from frame to frame."""

from __future__ import annotations

import numpy as np

from jointpiv.cameras import rig
from jointpiv.compute.statistics import SIGNIFICANT, SMALL_SAMPLE
from jointpiv.compute.threads import thread_map
from jointpiv.energy.observations import Observations
from jointpiv.energy.state import ParticleState
from jointpiv.selfcal.agreement import CameraAgreement
from jointpiv.selfcal.correction import CameraCorrection, observable
from jointpiv.selfcal.disparity import find_correction

_REACH = 6  # pixels to either side that are searched around predicted particles


def shake_between_exposures(
    observations: Observations, correction: CameraCorrection, shifts: np.ndarray, first_agrees: bool
) -> np.ndarray | None:
    """The observations' `shake`, if the cameras agree at one exposure, and at the other only when they are moved.

    The rig has the `correction`, and `shifts` are as in `CameraAgreement`. `first_agrees` is whether the first
    exposure is already known to.
    """
    exposures = [observations.at_exposure(t) for t in range(observations.exposures)]
    agree = [
        known or CameraAgreement(exposure, shifts).is_aligned
        for known, exposure in zip((first_agrees, False), exposures, strict=True)
    ]
    if all(agree) or not any(agree):
        return None
    shaken = agree.index(False)
    moved = find_correction(exposures[shaken], correction)
    if moved is None:
        return None
    shake = np.zeros((len(exposures), observations.cameras, 2), np.float32)
    shake[shaken] = (moved.coefficients - correction.coefficients)[0]
    return shake.reshape(-1, 2)


def shake_from_prediction(observations: Observations, expected: ParticleState) -> np.ndarray | None:
    """Return one exposure's `shake`, changed by as much as its images clearly lie off the `expected` particles.

    What a motion of the particles would explain as well is left to them.
    """
    some = expected[np.argsort(-expected.intensities, kind="stable")[:SMALL_SAMPLE]]
    if len(some) < 2:
        return observations.shake
    centres = observations.project(some.positions)
    parameters = observations.psf.parameters(some.positions, some.view_gains)
    steps = np.arange(-_REACH, _REACH + 1, dtype=np.float32)
    trials = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)

    def best_shift(view: int) -> tuple[np.ndarray, bool]:
        def products(shifts: np.ndarray) -> np.ndarray:
            out = np.empty((len(shifts) * len(some), 3), np.float32)
            drawn = (np.tile(parameters[view], (len(shifts), 1)), np.tile(some.intensities, len(shifts)))
            moved = (centres[view] + shifts[:, None]).reshape(-1, 2)
            observations.psf.correlate(observations.images[view], moved, *drawn, out)
            return out[:, 0].reshape(len(shifts), -1) / some.intensities

        coarse = products(trials)
        finer = trials[coarse.sum(axis=1).argmax()] + trials[np.abs(trials).max(axis=1) <= 2] / 4
        fine = products(finer)
        best = fine.sum(axis=1).argmax()
        gains = fine[best] - coarse[len(trials) // 2]
        return finer[best], bool(gains.mean() > SIGNIFICANT * gains.std() / np.sqrt(len(gains)))

    shifts, clear = zip(*thread_map(best_shift, range(observations.cameras)), strict=True)
    if not any(clear):
        return observations.shake
    change = observable(np.array(shifts)[None], rig.jacobians(observations.rig, some.positions).mean(axis=0)[None])[0]
    return (change if observations.shake is None else observations.shake + change).astype(np.float32)
