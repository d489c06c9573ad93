"""How well some particles explain the first exposure, image by image."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jointpiv.energy import residual
from jointpiv.energy.descent import PositionPrior, descend
from jointpiv.energy.state import ParticleState
from jointpiv.errors import InputError
from jointpiv.images import estimates as statistics
from jointpiv.progress import Progress
from jointpiv.psf.gaussian_kernels import BORDER, MASKED
from jointpiv.reconstruction import imaging as imaging_step
from jointpiv.reconstruction.preparation import prepare_problem
from jointpiv.reconstruction.problem import Problem
from jointpiv.recording.frames import Frames
from jointpiv.selfcal.correction import CameraCorrection
from jointpiv.settings import Settings

_ROUNDS = 4
_STEPS = 5


@dataclass(frozen=True)
class Explanation:
    """One camera's (rows, columns) float32 images, where a typical particle peaks at 1, and its (n, 2) particles.

    The residual is the cleaned image less the predicted one. All are 0 where the solver does not look.
    """

    cleaned: np.ndarray
    predicted: np.ndarray
    residual: np.ndarray
    pixels: np.ndarray

    @property
    def explained(self) -> float:
        """The share of the cleaned image's energy that the particles account for."""
        return float(1 - np.square(self.residual).sum(dtype=float) / np.square(self.cleaned).sum(dtype=float))


def explain(frames: Frames, positions: np.ndarray, settings: Settings, progress: Progress) -> list[Explanation]:
    """The (n, 3) positions stay as given. Intensities and optics are fitted, as the solver fits them."""
    problem = prepare_problem(frames.exposure(0), settings, progress.part(0, 0.5))
    observations = problem.observations
    points = problem.units.to_voxels(np.asarray(positions, float)).astype(np.float32)
    points = points[observations.domain.contains(points)]
    if not len(points):
        raise InputError("none of the particles lies in the volume. Give the particles of this recording.")
    cloud = ParticleState.of(points[:, None], np.full(len(points), 0.6), observations.cameras).in_memory_order()
    held = PositionPrior(points, np.zeros(len(points), np.float32))
    tiles = np.zeros_like(residual.mean_squares(observations.images))
    misalignment = CameraCorrection(observations) if settings.self_calibration == "auto" else None
    fit = descend(observations, cloud, held, settings.sparsity, _STEPS, tiles)
    for number in range(_ROUNDS):
        progress(0.5 + 0.5 * number / _ROUNDS, "drawing the particles")
        which = imaging_step.calibration_sample(fit, statistics.typical(fit.cloud.intensities))
        observations = imaging_step.refine_imaging(fit, which, bool(settings.blob_size), misalignment)
        fit = descend(observations, imaging_step.with_flicker(fit, which), held, settings.sparsity, _STEPS, tiles, fit)

    explanations = []
    for k, camera in enumerate(problem.corrected_cameras(misalignment) if misalignment else problem.cameras):
        cleaned, left = (
            _on_sensor(each, problem, k, frames.images[k].shape[1:])
            for each in (observations.images[k] * (observations.state[k] != MASKED), fit.data.residual[k])
        )
        explanations.append(Explanation(cleaned, cleaned - left, left, camera.project(positions)))
    return explanations


def _on_sensor(image: np.ndarray, problem: Problem, camera: int, shape: tuple[int, ...]) -> np.ndarray:
    """Undo a scene's cropping and binning."""
    rows, columns = problem.windows[camera]
    factor = problem.binning
    sensor = np.zeros(shape, np.float32)
    part = image[BORDER:, BORDER:][: rows.stop - rows.start, : columns.stop - columns.start]
    top = factor * rows.start
    left = factor * columns.start
    part = part.repeat(factor, 0).repeat(factor, 1)
    sensor[top : top + len(part), left : left + part.shape[1]] = part
    return sensor
