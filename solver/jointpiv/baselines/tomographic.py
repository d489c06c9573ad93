"""Methods that reconstruct an intensity volume per exposure, and find the motion between the two."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv import limits
from jointpiv.baselines import mart
from jointpiv.baselines.correlation import correlate
from jointpiv.baselines.mart import Tomogram
from jointpiv.baselines.warping import linearise
from jointpiv.errors import ReconstructionError
from jointpiv.flow.estimator import COARSE, FINE, FlowEstimator
from jointpiv.flow.from_points import fit_through
from jointpiv.images import estimates as statistics
from jointpiv.outputs import Grid, Particles, Report, Result
from jointpiv.progress import Progress
from jointpiv.psf.gaussian_kernels import MASKED
from jointpiv.reconstruction.grids import tomogram_grid
from jointpiv.reconstruction.problem import Problem
from jointpiv.reconstruction.result import with_flow
from jointpiv.reconstruction.start import new_estimate, vote_for_flow
from jointpiv.recording.frames import Frames
from jointpiv.settings import Settings

_THRESHOLD = 0.35  # of a typical particle
_WINDOW = 2.0  # particle spacings
_WARPS = 6
_GHOSTS = "Tomography does not remove ghosts, so some of these particles are not real. The joint method removes them."


def solve_by_correlation(
    frames: Frames, problem: Problem, settings: Settings, start: Particles | None, progress: Progress
) -> Result:
    """Classic tomographic PIV: MART, then correlation in windows that overlap by half."""
    result, volumes, estimate = _reconstruct(frames, problem, settings, progress.part(0, 0.8))
    if estimate is None:
        return result
    progress(0.8, "correlating windows")
    side = int(np.clip(8 * round(_WINDOW * problem.spacing / volumes[0].step / 8), 24, 96))
    centres, shifts = correlate(volumes[0], volumes[1], estimate.flow, side, side / 2)
    fit_through(estimate, centres.astype(np.float32), shifts.astype(np.float32), progress.part(0.95, 1))
    return _moving(result, estimate)


def solve_variationally(
    frames: Frames, problem: Problem, settings: Settings, start: Particles | None, progress: Progress
) -> Result:
    """MART, then the flow that best warps one volume onto the other, under the joint method's regulariser."""
    result, volumes, estimate = _reconstruct(frames, problem, settings, progress.part(0, 0.8))
    if estimate is None:
        return result
    points = problem.units.to_voxels(result.particles.positions).astype(np.float32)  # elsewhere the volume is empty
    for warp in range(_WARPS):
        progress(0.8 + 0.2 * warp / _WARPS, "warping the volumes")
        moves = estimate.flow(points)
        steps, variances = linearise(volumes[0], volumes[1], points, moves)
        relative = np.maximum(variances / np.median(variances), 0.25)
        if warp % 2:
            estimate.choose(points[relative < 1], (moves + steps)[relative < 1])
        scatter = estimate.smoothness.scatter
        estimate.fit(points, moves + steps, (2 * scatter * relative) ** 2, FINE if 2 * warp >= _WARPS else COARSE, 15)
    return _moving(result, estimate)


def _reconstruct(
    frames: Frames, problem: Problem, settings: Settings, progress: Progress
) -> tuple[Result, list[Tomogram], FlowEstimator | None]:
    observations = problem.observations
    units = problem.units
    exposures = frames.exposures
    layout = tomogram_grid(frames.cameras, frames.volume)
    step = float(layout.spacing[0] / units.voxel)
    corner = units.to_voxels(layout.volume.min)
    # Lit fluid around the volume is reconstructed too, as far as memory allows, and cut off afterwards.
    beyond = np.array([corner - observations.domain.min, observations.domain.max - units.to_voxels(layout.volume.max)])
    margins = np.maximum(np.ceil(beyond / step), 0)
    while np.prod(layout.shape + margins.sum(axis=0)) > limits.MOST_GRID_POINTS:
        margins = np.floor(0.9 * margins)
    origin = corner - margins[0] * step
    shape = tuple(int(count) for count in layout.shape + margins.sum(axis=0))
    volumes = [
        mart.reconstruct(
            observations.at_exposure(t), origin, shape, step, progress.part(t / exposures, (t + 1) / exposures)
        )
        for t in range(exposures)
    ]
    images = observations.images[: observations.cameras]
    seeing = observations.state[: observations.cameras] != MASKED
    drawn = np.stack(
        [mart.project(volumes[0], observations.rig, k, images.shape[1:]) for k in range(observations.cameras)]
    )
    explained = 1 - float(np.square((images - drawn) * seeing).sum(dtype=float) / np.square(images).sum(dtype=float))

    threshold = settings.threshold or _THRESHOLD
    clouds = []
    for volume in volumes:
        found = mart.find_particles(mart.smoothed(volume), 1e-3)
        if len(found) < 5:
            raise ReconstructionError(
                "the intensity volume is empty. Check the calibration, and that the volume is the lit one."
            )
        expected = int(np.prod(observations.domain.size) / problem.spacing**3)
        found[:, 3] /= (typical := statistics.typical(np.sort(found[:, 3])[-2 * expected - 1 :]))
        np.divide(volume.values, np.float32(typical), out=volume.values)
        clouds.append(found[found[:, 3] > threshold])
    inside = clouds[0][observations.volume.grown(0.5).contains(clouds[0][:, :3])]
    report = Report(
        max(explained, 0.0),
        {"blob_size": observations.psf.sigma * problem.binning, "threshold": threshold},
        warnings=[_GHOSTS],
        double_frame=frames.double_frame,
    )
    tomogram = Grid(
        volumes[0].values[
            tuple(slice(int(n), int(n) + count) for n, count in zip(margins[0], layout.shape, strict=True))
        ],
        layout.volume.min,
        layout.spacing,
    )
    result = Result(
        Particles(units.to_world(inside[:, :3]), None, inside[:, 3].copy()), None, report, problem.cameras, tomogram
    )
    if exposures == 1:
        return result, volumes, None
    estimate = new_estimate(problem, settings)
    vote_for_flow(estimate, *clouds)
    return result, volumes, estimate


def _moving(result: Result, estimate: FlowEstimator) -> Result:
    velocities = (
        estimate.flow(estimate.units.to_voxels(result.particles.positions)).astype(float) * estimate.units.speed
    )
    return with_flow(result, estimate, replace(result.particles, velocities=velocities))
