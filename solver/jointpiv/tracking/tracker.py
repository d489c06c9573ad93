"""One step in time: predict the particles, correct them on the next images, add proposals, and link."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jointpiv.cameras.corrected import corrections_to
from jointpiv.energy import residual
from jointpiv.energy.descent import Fit, PositionPrior, descend
from jointpiv.energy.state import ParticleState
from jointpiv.flow.estimator import COARSE
from jointpiv.images import estimates as statistics
from jointpiv.outputs import Report
from jointpiv.particles.clusters import cluster_radius, find_clusters
from jointpiv.progress import Progress
from jointpiv.reconstruction import imaging as imaging_step
from jointpiv.reconstruction import population
from jointpiv.reconstruction.convergence import ConvergenceMonitor
from jointpiv.reconstruction.joint import start_rounds
from jointpiv.reconstruction.preparation import prepare_problem
from jointpiv.reconstruction.result import CROWDED, ghost_doubts, particles_result, view_remarks
from jointpiv.recording.frames import Frames
from jointpiv.settings import Settings
from jointpiv.tracking.active import ActiveTracks
from jointpiv.tracking.background import RunningBackground
from jointpiv.tracking.detections import Detections

_STEPS = 10
_LAST_STEPS = 6
_FLOW_STEPS = 4
_MOST_ROUNDS = 6
_FOLLOWED = 0.12  # of a typical particle: fainter than is reported, so that a track outlives a dim moment
_TWIN = 0.6  # of a typical particle: a fainter one is not taken for two
_CALM = 0.03  # the share of the particles that a round may change and be the last
_LOST = 0.4  # the share of the tracks that must go on
_FIRST_SPREAD = 0.5  # voxels
_FORESEEN = 1.5  # voxels: within this, a predicted blob overlaps the true one
_TRAVEL = 24.0  # voxels that a tracked particle may leave the domain by


@dataclass(frozen=True)
class Frame:
    """One solved frame: its sightings, their tracks' (n,) ids, and how the solve went."""

    detections: Detections
    ids: np.ndarray
    report: Report


class Tracker:
    """Starts from the joint solve of one pair, which gives `opening`: its two frames."""

    def __init__(self, frames: Frames, settings: Settings, progress: Progress) -> None:
        self.settings = settings
        self.problem = prepare_problem(frames, settings, progress.part(0, 0.05))
        rounds = start_rounds(self.problem, settings, None, progress.part(0.05, 0.2))
        fit = rounds.run(progress.part(0.2, 1))
        result = particles_result(frames, self.problem, rounds, fit)
        assert rounds.estimate is not None
        self.corrections = list(map(corrections_to, frames.cameras, result.cameras))
        self._estimate = rounds.estimate
        self._disparity = result.report.disparity
        self._scene = rounds.observations.at_exposure(1)
        self._tiles = fit.tiles[rounds.observations.cameras :]
        self._ground = RunningBackground(self.problem, self._scene, frames.exposure(1))
        self._sought = lit = self._scene.domain
        self._scene = replace(self._scene, domain=lit.grown(min(_TRAVEL, 0.08 * lit.size.max())))
        self._radius = cluster_radius(self.problem.spacing)
        self._turn = 0

        self._heads = ActiveTracks(_FIRST_SPREAD + self._estimate.smoothness.scatter)
        clusters = rounds.clusters(fit)
        first, second = (Detections.of(fit, clusters, _FOLLOWED * rounds.monitor.typical, t) for t in (0, 1))
        first, second = first[first.shown], second[first.shown]
        ids = self._heads.extend(first, np.full(len(first), -1))
        self._heads.extend(second, np.arange(len(first)))
        self.opening = [Frame(each, ids, result.report) for each in (first, second)]

    def turn_back(self, frames: list[Frame]) -> None:
        """Face backwards, at the first of some consecutive frames."""
        self._heads.forget()
        for frame in reversed(frames):
            self._heads.replay(frame.detections, frame.ids)
        self._update_flow(afresh=True)

    def step(self, exposure: Frames) -> Frame | None:
        """The next frame in the direction faced, or None if its images do not continue the tracks."""
        heads = self._heads
        if not len(heads.ids):
            return None
        forecast = heads.forecast(self._estimate.flow)
        detections, report = self._correct(exposure, forecast.anchors)
        owners = heads.match(forecast.anchors, detections, self._estimate.spacing)
        if not self._goes_on(detections, owners, forecast.anchors):
            return None
        ids = heads.extend(detections, owners, forecast)
        self._update_flow()
        return Frame(detections, ids, report)

    def _goes_on(self, detections: Detections, owners: np.ndarray, expected: PositionPrior) -> bool:
        """Enough bright tracks must be continued, and not by chance.

        Links are a guess if the particles are neither where they were expected, nor clear in one exposure.
        """
        heads = self._heads
        sure = (
            (heads.missed == 0) & (heads.ages > 1) & (heads.intensities > 0.7 * statistics.typical(heads.intensities))
        )
        rows = np.flatnonzero((owners >= 0) & sure[owners] & (detections.intensities > 0.4 * heads.intensities[owners]))
        if len(rows) <= _LOST * np.count_nonzero(sure):
            return False
        miss = np.median(np.linalg.norm(detections.positions[rows] - expected.points[owners[rows]], axis=1))
        bright = detections.intensities > statistics.typical(detections.intensities) / 3
        return miss < _FORESEEN or not ghost_doubts(detections.low_snr[bright])

    def _update_flow(self, afresh: bool = False) -> None:
        points, moves = self._heads.moves()
        variance = self._estimate.smoothness.scatter**2 + 0.2**2
        self._estimate.fit(points, moves, np.full(len(points), variance), COARSE, _FLOW_STEPS, afresh)

    def _correct(self, exposure: Frames, expected: PositionPrior) -> tuple[Detections, Report]:
        observations = self._ground.scene_of(exposure, self._scene)
        monitor = ConvergenceMonitor(observations)
        whole = residual.energy(residual.mean_squares(observations.images))
        iterations: list[tuple[int, float, int]] = []
        cloud = ParticleState.of(expected.points[:, None], self._heads.intensities, observations.cameras)
        cloud = cloud[observations.domain.contains(expected.points)].in_memory_order()
        fit = None

        def minimised(steps: int) -> Fit:
            new = descend(observations, cloud, expected, self.settings.sparsity, steps, self._tiles, fit)
            self._tiles = new.tiles
            iterations.extend(new.iterations(len(monitor.changes) + 1, whole))
            return new

        for number in range(min(_MOST_ROUNDS, self.settings.max_rounds + 1)):
            if fit is not None:
                self._turn += 1
                cloud = population.replenished(cloud, fit, observations, monitor, self._turn, None, self._sought)
            fit = minimised(_STEPS)
            monitor.take(find_clusters(fit.cloud, self._radius).cloud, iterations[-1][1], max(0.5, self._radius / 2))
            cloud = fit.cloud
            if number == 1:  # by now the particles that have entered are drawn
                which = imaging_step.calibration_sample(fit, monitor.typical)
                observations = self._ground.learn(
                    observations, imaging_step.refine_imaging(fit, which, bool(self.settings.blob_size), None)
                )
                cloud = imaging_step.with_flicker(fit, which)
            if number and monitor.changes[-1] < _CALM:
                break
        assert fit is not None
        cloud = population.survivors_and_twins(cloud, fit, observations, _TWIN * monitor.typical)
        fit = minimised(_LAST_STEPS)
        self._scene = observations

        clusters = find_clusters(fit.cloud, self._radius)
        monitor.take(clusters.cloud, iterations[-1][1], max(0.5, self._radius / 2))
        doubts = [CROWDED] if monitor.overcrowded else []
        chosen = {"blob_size": observations.psf.sigma * self.problem.binning}
        explained = max(1 - monitor.energies[-1], 0.0)
        warnings = doubts + view_remarks(self.problem)
        report = Report(explained, chosen, monitor.energies, self._disparity, not doubts, warnings, iterations)
        detections = Detections.of(fit, clusters, _FOLLOWED * monitor.typical)
        return detections[detections.shown], report
