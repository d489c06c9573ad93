"""From the solver's last state to a result in world units, with an honest verdict."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.cameras.camera import Camera
from jointpiv.energy.descent import Fit
from jointpiv.errors import ReconstructionError
from jointpiv.flow.estimator import FlowEstimator
from jointpiv.outputs import Grid, Particles, Report, Result
from jointpiv.particles import selection
from jointpiv.reconstruction import imaging as imaging_step
from jointpiv.reconstruction.convergence import ConvergenceMonitor
from jointpiv.reconstruction.loop import Rounds
from jointpiv.reconstruction.preparation import refuse_swapped
from jointpiv.reconstruction.problem import Problem
from jointpiv.recording.frames import Frames
from jointpiv.selfcal.correction import observable

_FEWEST_PARTICLES = 5
_FEW_PARTICLES = 200
_RESTLESS = 0.03  # share of the particles that the last round still changed
_MOST_GHOSTS = 0.15
_INCOHERENT = 0.07  # the particles' scatter about the flow, in particle spacings
_MOSTLY_SEEN = 0.9
_MOSTLY_FILLED = 0.8
CROWDED = (
    "The result is unreliable: the images are so crowded that many sets of particles explain them, and true "
    "ones cannot be told from ghosts. Seed more thinly, light a thinner volume, or add cameras."
)
_BY_CHANCE = (
    "The result is unreliable: neighbouring particles do not move alike, so they may be linked by chance. "
    "Check that the exposures are consecutive, or shorten the time between them."
)


def particles_result(frames: Frames, problem: Problem, rounds: Rounds, fit: Fit) -> Result:
    """The particles and their report, without a flow."""
    particles, which, threshold = selection.select(fit, rounds.clusters(fit), problem.units, rounds.settings.threshold)
    doubts = _doubts(rounds.monitor, fit, which)
    if doubts or len(which) < _FEWEST_PARTICLES:
        refuse_swapped(problem)
    if len(which) < _FEWEST_PARTICLES and rounds.settings.threshold:
        raise ReconstructionError(
            f"only {len(which)} particles pass the threshold of {threshold:g}. Leave it out, or lower it."
        )
    if len(which) < _FEWEST_PARTICLES:
        raise ReconstructionError(
            f"the cameras agree on {len(which)} particles in the volume, which support no result. "
            "Check that each camera has its own calibration, that the images were taken at the same moments, "
            "and that the volume is the lit one."
        )
    corrected = problem.corrected_cameras(rounds.misalignment)
    chosen = {"blob_size": rounds.observations.psf.sigma * problem.binning, "threshold": threshold}
    explained = 1 - rounds.unexplained(fit)
    disparity = _disparity(frames, corrected, problem, fit, which, particles)
    warnings = doubts + view_remarks(problem)
    monitor = rounds.monitor
    report = Report(
        max(explained, 0.0), chosen, monitor.energies, disparity, not doubts, warnings, rounds.iterations,
        frames.double_frame,
    )  # fmt: skip
    return Result(particles, None, report, corrected)


def with_flow(result: Result, estimate: FlowEstimator, particles: Particles | None = None) -> Result:
    """Add the flow, and what it adds to the report."""
    particles = result.particles if particles is None else particles
    flow = estimate.on_grid(estimate.units.to_voxels(particles.positions))
    longest = estimate.longest(estimate.volume) * estimate.units.voxel
    if particles.velocities is not None and len(particles):
        longest = max(
            longest, float(np.quantile(np.linalg.norm(particles.velocities, axis=1), 0.999)) * estimate.units.dt
        )
    chosen = {
        **result.report.chosen,
        **estimate.chosen(),
        "max_displacement": estimate.settings.max_displacement or longest,
    }
    warnings = result.report.warnings
    reliable = result.report.reliable
    if reliable and estimate.smoothness.scatter > _INCOHERENT * estimate.spacing:
        warnings = [_BY_CHANCE, *warnings]
        reliable = False
    report = replace(
        result.report, chosen=chosen, reliable=reliable, warnings=warnings + _flow_remarks(flow, len(particles))
    )
    return replace(result, particles=particles, flow=flow, report=report)


def ghost_doubts(low_snr: np.ndarray) -> list[str]:
    """From whether each reported particle is murky."""
    ghosts = np.count_nonzero(low_snr) / max(len(low_snr), 1)
    doubt = (
        f"The result is unreliable: {ghosts:.0%} of the particles could be chance matches between the cameras. "
        "The seeding is too dense for this rig, or the calibration does not fit these images."
    )
    return [doubt] if ghosts > _MOST_GHOSTS else []


def _doubts(monitor: ConvergenceMonitor, fit: Fit, which: np.ndarray) -> list[str]:
    if monitor.overcrowded:
        return [CROWDED]
    if ghosts := ghost_doubts(selection.low_snr(fit, which)):
        return ghosts
    if min(monitor.changes[-2:]) > max(_RESTLESS, 3 / np.sqrt(len(which) + 1)):
        return [
            f"The result is unreliable: the last round still changed {monitor.changes[-1]:.0%} of the particles. "
            "The seeding is too dense for this rig, the calibration is off, or max_rounds is too low."
        ]
    return []


def view_remarks(problem: Problem) -> list[str]:
    remark = f"Only {problem.seen:.0%} of the volume is in view of three cameras. The rest has no particles."
    return [remark] if problem.seen < _MOSTLY_SEEN else []


def _flow_remarks(flow: Grid, count: int) -> list[str]:
    remarks = []
    if count < _FEW_PARTICLES:
        remarks.append(
            f"With {count} particles, the flow shows only the largest scales. Trust the particles' own velocities."
        )
    filled = 1.0 if flow.support is None else float(np.mean(flow.support[::3, ::3, ::3] > 0))
    if filled < _MOSTLY_FILLED:
        remarks.append(
            f"{1 - filled:.0%} of the volume has no particles. The flow is a guess there, where 'support' is 0."
        )
    return remarks


def _disparity(
    frames: Frames, corrected: list[Camera], problem: Problem, fit: Fit, which: np.ndarray, particles: Particles
) -> tuple[float, float]:
    """The median distance from a blob to where its triangulated particle projects, before and after correction."""
    some = slice(None, None, 1 + len(which) // 2000)
    rows = which[some]
    points = particles.positions[some]
    after = problem.binning * imaging_step.image_offsets(fit, rows).swapaxes(0, 1)
    moved = np.stack(
        [new.project(points) - old.project(points) for old, new in zip(frames.cameras, corrected, strict=True)], axis=1
    )
    seen = fit.data.seen[rows, : len(corrected)]
    before, now = (
        np.linalg.norm(observable(each, fit.data.jacobians[rows]), axis=2)[seen] for each in (after + moved, after)
    )
    return float(np.median(before)), float(np.median(now))
