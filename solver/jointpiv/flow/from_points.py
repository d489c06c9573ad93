"""A flow from points with velocities: a user's own tracks, matched particles, or correlation windows."""

from __future__ import annotations

import numpy as np

from jointpiv.compute.cells import sort_into_cells
from jointpiv.energy.descent import outlier_variances
from jointpiv.errors import InputError
from jointpiv.flow.estimator import COARSE, FINE, FlowEstimator
from jointpiv.outputs import Grid, Particles
from jointpiv.particles.merging import residual_against_neighbour
from jointpiv.progress import Progress
from jointpiv.reconstruction.grids import GridSpec, flow_grid
from jointpiv.settings import Settings
from jointpiv.units import Units
from jointpiv.volume import Volume

_FEWEST = 4
_SPACING = 16.0
_CHANGE = 0.5  # the units are chosen so that any data look like a typical recording's, in voxels

# The grid, the scatter in units of the change between neighbours, and the iterations: large scales settle first.
_PASSES = ((COARSE, 0.5, 25), (FINE, 0.12, 15), (FINE, 0.0, 45))


def grid_around(positions: np.ndarray, volume: Volume | None, settings: Settings) -> GridSpec:
    """The grid for (n, 3) positions, over `volume` or else their bounds."""
    if len(positions) >= _FEWEST and volume is None:
        if not np.ptp(positions, axis=0).min() > 1e-6 * np.ptp(positions, axis=0).max():
            raise InputError("the particles lie in one plane, so they span no volume. Give particles in 3D.")
        volume = Volume(positions.min(axis=0), positions.max(axis=0))
    if volume is None or np.count_nonzero(volume.contains(positions)) < _FEWEST:
        raise InputError(
            f"fewer than {_FEWEST} particles lie in the volume, which support no flow. Give more, or a wider volume."
        )
    return flow_grid(volume, np.count_nonzero(volume.contains(positions)) / 2, settings)


def flow_through(particles: Particles, volume: Volume | None, settings: Settings, progress: Progress) -> Grid:
    positions = np.asarray(particles.positions, float)
    velocities = np.asarray(particles.velocities, float)
    layout = grid_around(positions, volume, settings)
    volume = layout.volume
    voxel = (np.prod(volume.size) / np.count_nonzero(volume.contains(positions))) ** (1 / 3) / _SPACING
    near = volume.grown(2 * _SPACING * voxel).contains(positions)
    points = ((positions[near] - volume.centre) / voxel).astype(np.float32)
    order = sort_into_cells(points, 2 * _SPACING).order
    points = points[order]
    velocities = velocities[near][order]
    change = max(np.linalg.norm(np.diff(velocities, axis=0), axis=1).mean(), 0.01 * np.abs(velocities).mean()) or 1.0
    units = Units(volume.centre, voxel, voxel * _CHANGE / change)
    box = units.box(volume)
    domain = Volume(np.minimum(box.min, points.min(axis=0)), np.maximum(box.max, points.max(axis=0)))
    estimate = FlowEstimator(settings, units, layout, domain, _SPACING)
    fit_through(estimate, points, (velocities / units.speed).astype(np.float32), progress)
    return estimate.on_grid(points)


def fit_through(
    estimate: FlowEstimator, points: np.ndarray, displacements: np.ndarray, progress: Progress, finest: float = FINE
) -> None:
    """Choose the smoothness for (n, 3) displacements at (n, 3) points, in voxels, and fit the flow robustly."""
    estimate.choose(points, displacements)
    estimate.make_room()
    outlying = np.zeros(len(points), np.float32)
    for number, (grid, looseness, iterations) in enumerate(_PASSES):
        progress(number / len(_PASSES), "fitting the flow")
        variances = estimate.smoothness.scatter**2 + (looseness * _CHANGE) ** 2 + outlying
        estimate.fit(
            points, displacements, variances, estimate.useful(max(grid, finest)), iterations, afresh=number == 0
        )
        outlying = outlier_variances(
            residual_against_neighbour(points, displacements - estimate.flow(points), 2 * estimate.spacing)
        )
