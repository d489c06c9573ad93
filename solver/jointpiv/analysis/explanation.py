"""How well some particles explain the first exposure, image by image."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jointpiv.cameras.camera import Camera
from jointpiv.compute.neighbours import nearest_rows
from jointpiv.energy import residual
from jointpiv.energy.coupling import PositionPrior
from jointpiv.energy.data_term import DataTerm
from jointpiv.energy.observations import Observations
from jointpiv.energy.state import ParticleState
from jointpiv.errors import InputError
from jointpiv.images.flags import MASKED
from jointpiv.outputs import Particles
from jointpiv.progress import Progress
from jointpiv.psf.streaks import Motion
from jointpiv.reconstruction.loop import minimise
from jointpiv.reconstruction.preparation import prepare_problem
from jointpiv.reconstruction.schedule import GIVEN_PARTICLES
from jointpiv.reconstruction.start import Start, starting_intensities
from jointpiv.recording.frames import Frames
from jointpiv.settings import Settings

_FAINTEST = 0.1  # to start from: a track has no intensity in a gap, and one of 0 would stay 0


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


def explain(
    frames: Frames, particles: Particles, settings: Settings, progress: Progress,
    cameras: Sequence[Camera] | None = None,
) -> list[Explanation]:  # fmt: skip
    """For each camera, what some particles in world units explain. `cameras` may stand in for the frames' own.

    The positions stay as given, and intensities and imaging are fitted as in a solve. The solver's own residual
    would not do: it also has the particles that are not reported, so it hides what a user's result lacks.
    """
    problem = prepare_problem(frames, settings, progress.part(0, 0.5), cameras)
    observations = problem.observations.at_exposure(0)
    points = problem.units.to_voxels(np.asarray(particles.positions, float)).astype(np.float32)
    inside = observations.domain.contains(points)
    points = points[inside]
    if not len(points):
        raise InputError("none of the particles lies in the volume. Give the particles of this recording.")
    intensities = np.maximum(starting_intensities(particles[inside]), _FAINTEST)
    state = ParticleState.of(points[:, None], intensities, observations.cameras)
    start = Start(
        observations,
        _dimmed(state.in_memory_order(), observations),
        problem.correction,
        problem.particle_spacing,
        motion=None
        if particles.velocities is None
        else _nearest(points, particles.velocities[inside] / problem.units.speed),
        prior=PositionPrior(points, np.zeros(len(points), np.float32)),
        mean_squares=np.zeros_like(residual.local_mean_square(observations.images)),
    )
    solution = minimise(start, GIVEN_PARTICLES, settings, progress.part(0.5, 1))

    refined = solution.fit.observations
    explanations = []
    for k, camera in enumerate(problem.corrected_cameras(solution.correction)):
        shape = frames.images[k].shape[1:]
        cleaned = problem.cropping.on_sensor(refined.images[k] * (refined.flags[k] != MASKED), k, shape)
        left = problem.cropping.on_sensor(solution.fit.residual[k], k, shape)
        explanations.append(Explanation(cleaned, cleaned - left, left, camera.project(particles.positions)))
    return explanations


def _nearest(points: np.ndarray, displacements: np.ndarray) -> Motion:
    """Return the motion that has, at any place, the (n, 3) displacement of the nearest of (n, 3) points."""
    return lambda places: np.nan_to_num(displacements[nearest_rows(points, places, 1)[1][:, 0]]).astype(np.float32)


def _dimmed(particles: ParticleState, observations: Observations) -> ParticleState:
    """The particles times the least-squares factor <image, m> / |m|^2 on their light m, if that is below 1.

    Their intensities are relative to a typical particle, and a crowded image's typical peak is several.
    """
    data = DataTerm(observations, particles)
    bare, drawn = (data(particles.positions, share * particles.intensities, with_residual=False) for share in (0, 1))
    left = float(drawn.by_intensity @ particles.intensities)  # <image - m, m>
    factor = 1 + left / max(2 * (bare.value - drawn.value - left), 1e-9)
    return replace(particles, intensities=particles.intensities * np.float32(np.clip(factor, _FAINTEST, 1)))
