"""The flow at each frame of imported tracks, chunk by chunk."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jointpiv.compute.neighbours import nearest_rows
from jointpiv.errors import InputError, ReconstructionError
from jointpiv.flow.estimator import TYPICAL_CHANGE
from jointpiv.flow.from_points import grid_around, volume_of
from jointpiv.flow.grid import GridSpec, flow_grid
from jointpiv.flow.seeding import mean_spacing
from jointpiv.outputs import Particles, Report, Result
from jointpiv.progress import Progress
from jointpiv.reconstruction.result import FEWEST_PARTICLES
from jointpiv.settings import Settings
from jointpiv.tracking.flow_fit import SegmentFlows
from jointpiv.tracking.imported.smoothing import smoothed_frames
from jointpiv.tracking.imported.store import StoredRows
from jointpiv.volume import Volume
from jointpiv.walls.wall import Wall, check_walls, name_of

_MARGIN = 2.0  # particle spacings around the volume; tracks farther out no longer bear on the flow inside
_SPACINGS = (8.0, 500.0)  # voxels between the particles, within which the estimator's constants hold
_MOST_IN_A_WALL = 0.02  # of the particles: ghosts, and the mirror images that a wall shows
_WALL_TOLERANCE = 0.1  # particle spacings by which a wall's place may be off


@dataclass
class _Segment:
    """Some consecutive frames of imported tracks, with the members of `TrackedFrames`."""

    frames: range
    pairs: range
    voxel: float
    bounds: np.ndarray
    by_frame: dict[int, Particles]

    def particles(self, frame: int) -> Particles:
        return self.by_frame[frame]


class ImportedFlows:
    """The fit of each chunk is made when it is first needed, and kept in `folder`."""

    def __init__(
        self, rows: StoredRows, settings: Settings, volume: Volume | None, walls: Sequence[Wall], folder: Path
    ) -> None:
        if settings.kinematic_viscosity and not rows.has_dt:
            raise InputError("it counts frames, and kinematic_viscosity needs times. Give dt, the time between frames.")
        if volume is None and any(wall.face for wall in walls):
            raise InputError("a face can be a wall only if the volume says where it is. Give the volume.")
        self.rows = rows
        self.chunks = rows.chunks(settings.chunk_length)
        usual = int(np.argsort(rows.sizes, kind="stable")[len(rows.sizes) // 2])
        positions = rows.rows(range(usual, usual + 1))["position"]
        volume = grid_around(np.r_[positions, rows.bounds], volume or volume_of(rows.bounds), None).volume
        count = max(int(volume.contains(positions).sum()), 1)
        self.grid = flow_grid(volume, count, settings.grid_spacing, walls)
        self._spacing = mean_spacing(count, volume)
        _check_walls(self.grid, positions, self._spacing)
        self._settings = settings
        self._folder = folder
        self._latest: tuple[_Segment, SegmentFlows] | None = None

    def result(self, frame: int, progress: Progress) -> Result:
        """One frame's particles and flow. It has no cameras, and its report nothing on images."""
        if self._latest is None or frame not in self._latest[0].pairs:
            self._latest = None  # to free its memory first
            segment = self._segment_around(frame)
            folder = self._folder / f"frames_{segment.pairs.start}"
            self._latest = segment, SegmentFlows(segment, self.grid, self.rows.dt, self._settings, folder)
        segment, flows = self._latest
        particles = segment.particles(frame)
        particles = particles[self.grid.volume.grown(segment.voxel).contains(particles.positions)]
        return flows.added_to(Result(particles, None, Report(math.nan, {}), []), frame, progress)

    def _segment_around(self, frame: int) -> _Segment:
        """The unbroken frames with enough tracks, of that frame's chunk."""
        core, padded = next(chunk for chunk in self.chunks if frame in chunk[0])
        by_frame = smoothed_frames(self.rows.rows(padded), padded, self.rows.dt)
        by_frame = {number: self._in_fluid(particles) for number, particles in by_frame.items()}
        if len(by_frame[frame]) < FEWEST_PARTICLES:
            raise ReconstructionError(
                f"only {len(by_frame[frame])} particles in the volume have a track at time {self.rows.times[frame]:g}, "
                "which support no flow. Check the volume, and that a track keeps its id from frame to frame."
            )
        groups = itertools.groupby(padded, lambda number: len(by_frame[number]) >= FEWEST_PARTICLES)
        numbers = next(run for run in (list(group) for _, group in groups) if frame in run)
        frames = range(numbers[0], numbers[-1] + 1)
        corners = np.concatenate([self.grid.volume.lattice(2), *(by_frame[number].positions for number in frames)])
        return _Segment(
            frames,
            range(max(frames.start, core.start), min(frames.stop, core.stop)),
            self._voxel(by_frame[frames[len(frames) // 2]]),
            np.array([corners.min(axis=0), corners.max(axis=0)]),
            by_frame,
        )

    def _in_fluid(self, particles: Particles) -> Particles:
        particles = particles[self.grid.volume.grown(_MARGIN * self._spacing).contains(particles.positions)]
        return particles[~self.grid.world_geometry.in_solid(particles.positions)] if self.grid.walls else particles

    def _voxel(self, particles: Particles) -> float:
        """The unit of length in which neighbours' displacements differ as in a usual recording."""
        velocities = np.asarray(particles.velocities)
        neighbours = nearest_rows(particles.positions, particles.positions, 2)[1][:, 1]
        change = np.linalg.norm(velocities[neighbours] - velocities, axis=1).mean() * self.rows.dt
        return float(np.clip(change / TYPICAL_CHANGE, self._spacing / _SPACINGS[1], self._spacing / _SPACINGS[0]))


def _check_walls(grid: GridSpec, positions: np.ndarray, spacing: float) -> None:
    check_walls(grid.walls, grid.volume)
    near = positions[grid.volume.grown(_MARGIN * spacing).contains(positions)]
    depths = -grid.world_geometry.distances(near, _WALL_TOLERANCE * spacing)
    for wall, count in zip(grid.walls, (depths > _WALL_TOLERANCE * spacing).sum(axis=1), strict=True):
        if count > max(_MOST_IN_A_WALL * len(near), 1):
            raise InputError(
                f"{count} particles of one frame lie in the wall {name_of(wall)}. Give it in the tracks' units and "
                "coordinates, or leave it out."
            )
