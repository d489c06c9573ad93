"""One step in time: predict the particles, run the loop on the next images, and link what it finds."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from jointpiv.cameras.camera import Camera
from jointpiv.cameras.corrected import corrections_to
from jointpiv.compute.threads import thread_map
from jointpiv.energy.coupling import PositionPrior
from jointpiv.energy.observations import Observations
from jointpiv.energy.state import ParticleState
from jointpiv.flow.model import COARSE, Effort
from jointpiv.images.background import RunningBackground
from jointpiv.images.binning import binned_pixels
from jointpiv.images.cleaning import rescaled
from jointpiv.images.estimates import typical
from jointpiv.outputs import Report
from jointpiv.particles.decoys import ghost_share
from jointpiv.progress import Progress
from jointpiv.psf.streaks import following
from jointpiv.reconstruction.joint import reconstruct
from jointpiv.reconstruction.loop import minimise
from jointpiv.reconstruction.problem import Problem
from jointpiv.reconstruction.result import assess, particles_result
from jointpiv.reconstruction.schedule import NEXT_FRAME
from jointpiv.reconstruction.solution import Solution
from jointpiv.reconstruction.start import Start
from jointpiv.reconstruction.verdict import MOST_GHOSTS, GhostCount, check_coherence, with_checks
from jointpiv.recording.frames import Frames
from jointpiv.selfcal.refinement import calibration_variance
from jointpiv.selfcal.shake import shake_from_prediction
from jointpiv.settings import Settings
from jointpiv.tracking.active import ActiveTracks
from jointpiv.tracking.detections import Detections

_log = logging.getLogger(__name__)

_FIRST_SIGMA = 0.5  # voxels beyond the scatter: the first predictions know nothing of accelerations
_TRAVEL = 24.0  # voxels that a tracked particle may leave the domain by: within what the images were cropped to
_MOST_TRAVEL = 0.08  # of the domain's longest side, likewise

# The flow only predicts particles that have just appeared, so a loose and partial fit will do.
_FLOW_STEPS = 4
_FLOW_SLACK = 0.2  # voxels, beside the scatter

_LASTING_HAZE = 0.3  # of a frame's, that is taken for background: it then follows about three frames

_SURE = 0.7  # of a typical intensity: such a track is no ghost's, and does not vanish by dimming
_LEAST_INTENSITY_SHARE = 0.4  # of a track's intensity; a fainter detection there is more likely a ghost
_LEAST_CONTINUED = 0.4  # of the sure tracks; a frame that continues fewer belongs to another moment
_LEAST_FOUND = 0.01  # share of the particles; it only keeps their estimated number finite
_FORESEEN = 1.5  # voxels: within this, a predicted particle image overlaps the true one


@dataclass(frozen=True)
class TrackedFrame:
    """One solved frame: its detections, their tracks' (n,) ids, and how the solve went.

    `corrections` has, for each camera, what self-calibration had added to it by then. `cause` is the likely one if
    the frame fails, `ghosts` how its decoys count, and `calibration_variance` in voxels^2.
    """

    detections: Detections
    ids: np.ndarray
    report: Report
    corrections: list[list[Camera]]
    cause: str
    ghosts: GhostCount
    calibration_variance: float


class Tracker:
    """Starts from the joint solve of one pair, which gives `opening`: its two frames.

    `present` is about how many particles the volume holds at the first of them, with those that were missed.

    The PSF, the cameras and the background pass from each frame to the next. All but the shape are refined on each.
    """

    def __init__(self, frames: Frames, problem: Problem, settings: Settings, progress: Progress) -> None:
        solution, estimator = reconstruct(problem, settings, None, progress)
        assert estimator is not None
        pair = particles_result(problem, solution, settings, frames.double_frame)  # it raises if there are hardly any
        self.present = len(pair.particles) / max(1 - (pair.report.missed_share or 0), _LEAST_FOUND)
        second = solution.fit.observations.at_exposure(1)
        lit = second.domain
        self._problem = problem
        self._settings = settings
        self._estimator = estimator
        self._stride = solution.decoy_stride or 1
        domain = lit.grown(min(_TRAVEL, _MOST_TRAVEL * lit.size.max()))
        self._observations = replace(second, domain=domain)
        self._lit = lit
        self._correction = solution.correction
        self._mean_squares = solution.fit.mean_squares[second.cameras :]
        self._background = RunningBackground(*self._recorded(frames.exposure(1)), second.images, second.flags)
        self._turn = 0
        self._cluster_radius = solution.cluster_radius

        detections = Detections.of(solution)
        count = len(detections[0])
        self._tracks = ActiveTracks(_FIRST_SIGMA + estimator.scatter)
        ids = self._tracks.extend(detections[0], np.full(count, -1))
        self._tracks.extend(detections[1], np.arange(count))
        first = self._frame(solution, detections[0], ids)
        failed = check_coherence(estimator.scatter, estimator.particle_spacing)
        first = replace(first, report=with_checks(first.report, failed))
        self.opening = [first, replace(first, detections=detections[1])]

    def turn_back(self, frames: list[TrackedFrame]) -> None:
        """Face backwards, at the first of some consecutive frames."""
        self._tracks.forget()
        for frame in reversed(frames):
            self._tracks.replay(frame.detections, frame.ids)
        self._estimator.restart()
        self._update_flow()

    def step(self, exposure: Frames) -> TrackedFrame | None:
        """The next frame in the direction faced, or None if its images do not continue the tracks."""
        tracks = self._tracks
        images, flags = self._recorded(exposure)
        self._background.uncover(images, flags, self._observations.psf.sigma)
        self._background.subtract(images, flags, level_may_drift=not self._observations.background_free)
        if not (len(tracks.ids) and images.any()):
            return None
        prediction = tracks.predict(self._estimator.flow)
        psf = following(self._observations.psf, self._estimator.flow)
        observations = replace(self._observations, images=images, flags=flags, psf=psf, weights=None, haze=None)
        solution = self._solve(observations, prediction.best)
        (detections,) = Detections.of(solution)
        owners = tracks.match(prediction.best, detections, self._estimator.particle_spacing)
        continued = np.count_nonzero(owners >= 0)
        _log.info("%d of %d tracks go on, and %d begin", continued, len(tracks.ids), len(owners) - continued)
        if not self._continues(detections, owners, prediction.best):
            _log.info("the tracks are lost")
            return None
        ids = tracks.extend(detections, owners, prediction)
        self._update_flow()
        return self._frame(solution, detections, ids)

    def _frame(self, solution: Solution, detections: Detections, ids: np.ndarray) -> TrackedFrame:
        problem = self._problem
        report, cause, ghosts, *_ = assess(problem, solution, self._settings)
        observations = solution.fit.observations
        shake = observations.shake if observations.exposures == 1 else None  # a pair's frames share their cameras
        correction = self._correction if shake is None else self._correction.shifted(shake)
        corrections = list(map(corrections_to, problem.cameras, problem.corrected_cameras(correction)))
        variance = calibration_variance(solution.fit, solution.tracers.brightest)
        return TrackedFrame(detections, ids, report, corrections, cause, ghosts, variance)

    def _solve(self, observations: Observations, expected: PositionPrior) -> Solution:
        tracks = self._tracks
        particles = ParticleState.of(expected.points[:, None], tracks.intensities, observations.cameras)
        particles = replace(particles, decoys=tracks.decoys)
        sure = particles[tracks.accepted & ~tracks.decoys & observations.volume.contains(expected.points)]
        if self._settings.self_calibration == "auto":
            observations = replace(observations, shake=shake_from_prediction(observations, sure))
        start = Start(
            observations,
            particles[observations.domain.contains(expected.points)].in_memory_order(),
            self._correction,
            self._problem.particle_spacing,
            prior=expected,
            mean_squares=self._mean_squares,
            proposal_domain=self._lit,
            first_turn=self._turn,
            decoy_stride=self._stride,
            cluster_radius=self._cluster_radius,
        )
        solution = minimise(start, NEXT_FRAME, self._settings, Progress())
        self._observations = solution.fit.observations
        self._correction = solution.correction
        self._mean_squares = solution.fit.mean_squares
        self._turn += len(solution.rounds) - 1
        if self._observations.haze is not None:
            self._background.add(_LASTING_HAZE * self._observations.haze)
        return solution

    def _recorded(self, exposure: Frames) -> tuple[np.ndarray, np.ndarray]:
        """One exposure's (cameras, rows, columns) images and flags, scaled and cropped as the opening pair's were."""
        cropping = self._problem.cropping
        cameras = zip(
            exposure.images, self._problem.gains, exposure.masks or [None] * len(exposure.images), strict=True
        )
        binned = thread_map(lambda camera: binned_pixels(*rescaled(*camera), cropping.binning), cameras)
        images, flags = zip(*binned, strict=True)
        return cropping.stack(images), cropping.stack(flags)

    def _continues(self, detections: Detections, owners: np.ndarray, expected: PositionPrior) -> bool:
        """Whether enough sure tracks go on, and not by chance.

        Links are a guess if the particles are neither where they were expected, nor clear in one exposure alone.
        """
        tracks = self._tracks
        sure = (tracks.missed == 0) & (tracks.ages > 1) & (tracks.intensities > _SURE * typical(tracks.intensities))
        sure &= tracks.accepted & ~tracks.decoys
        alike = detections.intensities > _LEAST_INTENSITY_SHARE * tracks.intensities[owners]
        rows = np.flatnonzero((owners >= 0) & sure[owners] & alike)
        if len(rows) <= _LEAST_CONTINUED * np.count_nonzero(sure):
            return False
        error = np.median(np.linalg.norm(detections.positions[rows] - expected.points[owners[rows]], axis=1))
        targets, decoys = np.bincount(detections.decoys, minlength=2)
        return error < _FORESEEN or ghost_share(targets, decoys, self._stride) < MOST_GHOSTS

    def _update_flow(self) -> None:
        points, displacements = self._tracks.last_displacements()
        variances = np.full(len(points), self._estimator.scatter**2 + _FLOW_SLACK**2)
        self._estimator.fit(points, displacements, variances, Effort(COARSE, _FLOW_STEPS))
