"""Methods that reconstruct an intensity volume per exposure, and find the motion between the two."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jointpiv import limits
from jointpiv.baselines import mart
from jointpiv.baselines.correlation import correlate
from jointpiv.baselines.mart import Tomogram
from jointpiv.baselines.sequential import carried_by_flow
from jointpiv.baselines.warping import linearise
from jointpiv.cameras.camera import Camera
from jointpiv.cameras.coverage import pixel_size
from jointpiv.energy.observations import SKIN, Observations
from jointpiv.errors import ReconstructionError
from jointpiv.flow.estimator import FlowEstimator
from jointpiv.flow.grid import GridSpec
from jointpiv.flow.model import COARSE, FINE, Effort
from jointpiv.images.estimates import typical
from jointpiv.images.flags import MASKED
from jointpiv.outputs import Grid, Particles, Report, Result
from jointpiv.progress import Progress
from jointpiv.reconstruction.problem import Problem
from jointpiv.reconstruction.result import FEWEST_PARTICLES
from jointpiv.reconstruction.start import voted_estimator
from jointpiv.recording.frames import Frames
from jointpiv.settings import Settings
from jointpiv.volume import Volume

_STEP = 1.2  # pixels per cell: a particle still spans three, in 0.6 of the memory
_THRESHOLD = 0.35  # of a typical particle: as the joint method's cautious one, since MART's ghosts leave no valley
_FAINTEST = 1e-3  # of a typical peak in the images: a maximum below it is round-off
_WINDOW = 2.0  # particle spacings: eight particles, the usual rule for a correlation window
_WINDOW_RANGE = (24, 96)  # cells, as in practice; multiples of 8 keep the transforms fast
_WARPS = 6  # each moves by a cell at most; half are spent on the coarse grid
_WARP_ITERATIONS = 15  # of conjugate gradients, which the next warp continues
_SUREST = 0.25  # of the median variance, so that no window outweighs its neighbours by chance
_GHOSTS = "Tomography does not remove ghosts, so some of these particles are not real. The joint method removes them."


def tomogram_grid(cameras: Sequence[Camera], volume: Volume) -> GridSpec:
    """Cubic cells of about a pixel, or as fine as the limit on grid points allows, with two around the volume."""
    step = _STEP * pixel_size(cameras, volume)
    while np.prod(cells := np.ceil(volume.size / step) + 4) > 0.95 * limits.MOST_GRID_POINTS:
        step *= 1.02
    half = cells * step / 2
    return GridSpec(Volume(volume.centre - half, volume.centre + half), tuple(int(n) + 1 for n in cells))


def solve_by_correlation(
    frames: Frames, problem: Problem, settings: Settings, given: Particles | None, progress: Progress
) -> Result:
    """Classic tomographic PIV: MART, then correlation in windows that overlap by half."""
    result, volumes, estimator = _reconstruct(frames, problem, settings, progress.part(0, 0.8))
    if estimator is None:
        return result
    progress(0.8, "correlating windows")
    side = int(np.clip(8 * round(_WINDOW * problem.particle_spacing / volumes[0].step / 8), *_WINDOW_RANGE))
    centres, shifts = correlate(volumes[0], volumes[1], estimator.flow, side, side / 2)
    estimator.fit_robustly(centres.astype(np.float32), shifts.astype(np.float32), progress.part(0.95, 1))
    return carried_by_flow(result, estimator, problem, settings)


def solve_variationally(
    frames: Frames, problem: Problem, settings: Settings, given: Particles | None, progress: Progress
) -> Result:
    """MART, then the flow that best warps one volume onto the other, under the joint method's regulariser."""
    result, volumes, estimator = _reconstruct(frames, problem, settings, progress.part(0, 0.8))
    if estimator is None:
        return result
    points = problem.units.to_voxels(result.particles.positions).astype(np.float32)  # elsewhere the volume is empty
    for warp in range(_WARPS):
        progress(0.8 + 0.2 * warp / _WARPS, "warping the volumes")
        displacements = estimator.flow(points)
        steps, variances = linearise(volumes[0], volumes[1], points, displacements)
        targets = displacements + steps
        relative = np.maximum(variances / np.median(variances), _SUREST)
        if warp % 2:
            estimator.fit_hyperparameters(points[relative < 1], targets[relative < 1])
        grid = FINE if 2 * warp >= _WARPS else COARSE
        # The scatter is that of the surer half, whose relative variance is about a half.
        estimator.fit(points, targets, (2 * estimator.scatter * relative) ** 2, Effort(grid, _WARP_ITERATIONS))
    return carried_by_flow(result, estimator, problem, settings)


def _reconstruct(
    frames: Frames, problem: Problem, settings: Settings, progress: Progress
) -> tuple[Result, list[Tomogram], FlowEstimator | None]:
    """The first exposure's particles and tomogram, each exposure's volume, and a voted flow if there are two."""
    observations = problem.observations
    units = problem.units
    exposures = frames.exposures
    grid = tomogram_grid(frames.cameras, frames.volume)
    step = float(grid.spacing[0] / units.voxel)
    corner = units.to_voxels(grid.volume.min)
    # Lit fluid around the volume is reconstructed too, as far as memory allows, and cut off afterwards.
    beyond = np.array([corner - observations.domain.min, observations.domain.max - units.to_voxels(grid.volume.max)])
    margins = np.maximum(np.ceil(beyond / step), 0)
    while np.prod(grid.shape + margins.sum(axis=0)) > limits.MOST_GRID_POINTS:
        margins = np.floor(0.9 * margins)
    origin = corner - margins[0] * step
    shape = tuple(int(count) for count in grid.shape + margins.sum(axis=0))
    parts = [progress.part(t / exposures, (t + 1) / exposures) for t in range(exposures)]
    volumes = [mart.reconstruct(observations.at_exposure(t), origin, shape, step, parts[t]) for t in range(exposures)]
    explained = _explained(volumes[0], observations.at_exposure(0))

    threshold = settings.threshold or _THRESHOLD
    expected = int(np.prod(observations.domain.size) / problem.particle_spacing**3)
    maxima = [_scaled_maxima(volume, expected, threshold) for volume in volumes]
    inside = maxima[0][observations.volume.grown(SKIN).contains(maxima[0][:, :3])]
    particles = Particles(units.to_world(inside[:, :3]), None, inside[:, 3].copy())
    chosen = {"blob_size": observations.psf.sigma * problem.cropping.binning, "threshold": threshold}
    report = Report(explained, chosen, warnings=[_GHOSTS], double_frame=frames.double_frame)
    wanted = tuple(slice(int(n), int(n) + count) for n, count in zip(margins[0], grid.shape, strict=True))
    tomogram = Grid(volumes[0].values[wanted], grid.origin, grid.spacing)
    result = Result(particles, None, report, problem.corrected_cameras(problem.correction), tomogram)
    return result, volumes, voted_estimator(problem, settings, maxima) if exposures == 2 else None


def _explained(volume: Tomogram, observations: Observations) -> float:
    """The share of one exposure's image energy that the volume's projections account for."""
    images = observations.images
    drawn = np.stack([mart.project(volume, observations.rig, k, images.shape[1:]) for k in range(len(images))])
    left = np.square((images - drawn) * (observations.flags != MASKED)).sum(dtype=float)
    return max(1 - float(left / np.square(images).sum(dtype=float)), 0.0)


def _scaled_maxima(volume: Tomogram, expected: int, threshold: float) -> np.ndarray:
    """Smooth the volume and scale it so that a typical particle has 1, in place. Returns its (n, 4) maxima."""
    found = mart.find_particles(mart.smoothed(volume), _FAINTEST)
    if len(found) < FEWEST_PARTICLES:
        raise ReconstructionError(
            "the intensity volume is empty. Check the calibration, and that the volume is the lit one."
        )
    unit = typical(np.sort(found[:, 3])[-2 * expected - 1 :])  # an image shows only about half of them apart
    found[:, 3] /= unit
    np.divide(volume.values, np.float32(unit), out=volume.values)
    return found[found[:, 3] > threshold]
