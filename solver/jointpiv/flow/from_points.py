"""A flow from a user's own points with velocities, in any units."""

from __future__ import annotations

import numpy as np

from jointpiv.compute.cells import sort_into_cells
from jointpiv.errors import InputError
from jointpiv.flow.estimator import TYPICAL_CHANGE, FlowEstimator
from jointpiv.flow.grid import GridSpec, flow_grid
from jointpiv.flow.sampling import sample_flow
from jointpiv.flow.seeding import bulk_bounds
from jointpiv.outputs import Grid, Particles
from jointpiv.progress import Progress
from jointpiv.settings import Settings
from jointpiv.units import Units
from jointpiv.volume import Volume

_FEWEST = 4  # points; fewer lie in one plane
_FLAT = 1e-6  # of the longest side: a thickness that is only round-off in float32
_SHOWN_APART = 0.5  # of the particles, in a usual image; a solve of these points would choose its grid by that count
_SPACING = 16.0  # voxels between the points, as in a usual recording, for which the estimator's constants hold
_MARGIN = 2 * _SPACING  # around the volume; points farther out no longer bear on the flow inside
_LEAST_CHANGE = 0.01  # of the mean speed, so that a uniform stream does not magnify its round-off


def volume_of(bounds: np.ndarray) -> Volume:
    """The box between the (2, 3) corners around some particles. Raises InputError if it is flat."""
    size = bounds[1] - bounds[0]
    if not size.min() > _FLAT * size.max():
        raise InputError("the particles lie in one plane, so they span no volume. Give particles in 3D.")
    return Volume(*bounds)


def grid_around(positions: np.ndarray, volume: Volume | None, spacing: float | None) -> GridSpec:
    """The grid for (n, 3) world positions, over `volume` or else the bounds of all but any strays."""
    if len(positions) >= _FEWEST and volume is None:
        volume = volume_of(bulk_bounds(positions))
    if volume is None or np.count_nonzero(volume.contains(positions)) < _FEWEST:
        raise InputError(
            f"fewer than {_FEWEST} particles lie in the volume, which support no flow. Give more, or a wider volume."
        )
    return flow_grid(volume, _SHOWN_APART * np.count_nonzero(volume.contains(positions)), spacing)


def flow_through(particles: Particles, volume: Volume | None, settings: Settings, progress: Progress) -> Grid:
    """The flow that is fitted to the particles' velocities, in their units, over `volume` or else their bounds."""
    positions = np.asarray(particles.positions, float)
    grid = grid_around(positions, volume, settings.grid_spacing)
    volume = grid.volume
    voxel = (np.prod(volume.size) / np.count_nonzero(volume.contains(positions))) ** (1 / 3) / _SPACING
    near = volume.grown(_MARGIN * voxel).contains(positions)
    points = ((positions[near] - volume.centre) / voxel).astype(np.float32)
    order = sort_into_cells(points, 2 * _SPACING).order  # so that consecutive points are neighbours
    points = points[order]
    velocities = np.asarray(particles.velocities, float)[near][order]

    change = np.linalg.norm(np.diff(velocities, axis=0), axis=1).mean()
    change = max(change, _LEAST_CHANGE * np.abs(velocities).mean()) or 1.0
    units = Units(volume.centre, voxel, voxel * TYPICAL_CHANGE / change)
    box = units.box(volume)
    domain = Volume(np.minimum(box.min, points.min(axis=0)), np.maximum(box.max, points.max(axis=0)))
    estimator = FlowEstimator(domain, _SPACING, settings.prior, settings.divergence, units.length(settings.smoothness))
    estimator.fit_robustly(points, (velocities / units.speed).astype(np.float32), progress)
    return sample_flow(estimator, grid, units, points, project=settings.divergence == "hard")
