"""Tracks over unbroken frames, smoothed and in world units: what tracking leaves for everything after it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jointpiv.cameras.camera import Camera
from jointpiv.outputs import Particles, Report
from jointpiv.reconstruction import verdict
from jointpiv.tracking.kinks import towards_neighbours
from jointpiv.tracking.persistence import PersistentTracks
from jointpiv.tracking.smoothing import smooth
from jointpiv.tracking.tracker import TrackedFrame
from jointpiv.units import Units
from jointpiv.volume import Volume


@dataclass(frozen=True)
class Segment:
    """The pairs from `first` on, each with a report and corrections.

    particles    by frame, also a few before and after the pairs: those in the volume and around it, with
                 ids that count from 0 in this segment
    corrections  for each pair and camera, what self-calibration added to it
    voxel        the world length of about one pixel
    bounds       (2, 3) the corners of the box around the volume and all particles
    """

    first: int
    particles: dict[int, Particles]
    reports: list[Report]
    corrections: list[list[list[Camera]]]
    voxel: float
    bounds: np.ndarray


def segment_of(
    frames: list[TrackedFrame], first: int, core: range, units: Units, volume: Volume, threshold: float | None
) -> Segment:
    """The segment of the solved frames that start at number `first`, cut to the pairs in `core`."""
    tracks = PersistentTracks(frames, threshold)
    rows = tracks.rows
    seen = rows.variances > 0
    usual = np.median(rows.variances[seen]) if seen.any() else 1.0
    weights = seen * 2 * usual / (usual + rows.variances.astype(float))  # 1 for a usual position, and never above 2
    *motion, relative = smooth(rows.positions, weights, tracks.lengths)
    # A weight stands for a track's own variance, of which smoothing leaves a share; but not of the calibration's part.
    of_unit_weight = np.bincount(tracks.ids, weights * rows.variances) / np.bincount(tracks.ids, seen)
    shared = np.array([frame.calibration_variance for frame in frames])[tracks.frames]
    errors = (np.sqrt(relative * of_unit_weight[tracks.ids] + shared) * units.voxel).astype(np.float32)

    particles = {}
    for number in range(len(frames)):
        now = np.flatnonzero(tracks.frames == number)
        positions, velocities, accelerations = in_world(tracks.ids, tracks.lengths, now, motion, units)
        found = (rows.intensities[now], errors[now], rows.support[now], tracks.ids[now])
        particles[first + number] = Particles(positions, velocities, *found, accelerations if len(frames) > 2 else None)
    kept = range(max(core.start, first) - first, min(core.stop - first, len(frames) - 1))
    reports = [_judged(frames[number], tracks, number, len(particles[first + number])) for number in kept]
    corners = np.concatenate([volume.lattice(2), *(frame.positions for frame in particles.values())])
    bounds = np.array([corners.min(axis=0), corners.max(axis=0)])
    corrections = [frames[number].corrections for number in kept]
    return Segment(first + kept.start, particles, reports, corrections, units.voxel, bounds)


def in_world(
    tracks: np.ndarray, lengths: np.ndarray, now: np.ndarray, motion: list[np.ndarray], units: Units
) -> tuple[np.ndarray, ...]:
    """The (n, 3) positions, velocities and accelerations of the rows `now`, which are one frame's.

    `motion` is what `smooth` gave for tracks of these `lengths`, and `tracks` has each row's number among them.
    """
    positions, velocities, accelerations = (values[now] for values in motion)
    lengths = lengths[tracks[now]]
    change = towards_neighbours(positions, accelerations, lengths)
    from_middle = now - np.searchsorted(tracks, tracks[now]) - (lengths - 1) / 2
    accelerations += change
    velocities += from_middle[:, None].astype(np.float32) * change  # the track keeps its mean velocity
    speed = np.float32(units.speed)
    return units.to_world(positions), velocities.astype(float) * speed, accelerations * speed / np.float32(units.dt)


def _judged(frame: TrackedFrame, tracks: PersistentTracks, number: int, count: int) -> Report:
    """A frame's report, with the threshold and the checks that need whole tracks."""
    ghosts = tracks.ghost_shares[number]
    report = replace(frame.report, chosen={**frame.report.chosen, "threshold": tracks.threshold}, ghost_share=ghosts)
    if len(tracks.shares) == 2:
        report = replace(report, warnings=[*report.warnings, verdict.NOT_FOLLOWED])
    failed = verdict.check_persistence(tracks.shares[number], frame.cause)
    return verdict.with_checks(report, failed + verdict.check_ghosts(ghosts, count, frame.decoy_stride, frame.cause))
