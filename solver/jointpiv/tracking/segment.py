"""Tracks over unbroken frames, smoothed and in world units: what tracking leaves for everything after it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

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


class TrackedRun(NamedTuple):
    """Solved `frames` in a row, from the number `first`. The `volume` holds about `present` particles at that one.

    `source` and `check_timing` are as in their `Frames`.
    """

    frames: list[TrackedFrame]
    first: int
    units: Units
    volume: Volume
    present: float
    source: str
    check_timing: bool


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


def segment_of(run: TrackedRun, core: range, threshold: float | None) -> Segment:
    """The segment of some solved frames, cut to the pairs in `core`."""
    frames, first, units, volume, present, *_ = run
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
    # The share that is missed is taken where the number that is present is known, as the seeding may change later.
    inside = max(np.count_nonzero(volume.contains(particles[first + number].positions)) for number in (0, 1))
    missed = max(1 - int(inside) / present, 0.0)
    reports = [_judged(frames[number], tracks, number, len(particles[first + number]), missed) for number in kept]
    reports = [
        replace(report, closeup=None) if first + number else report
        for number, report in zip(kept, reports, strict=True)
    ]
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


def _judged(frame: TrackedFrame, tracks: PersistentTracks, number: int, count: int, missed: float) -> Report:
    """A frame's report, with the threshold and the checks that need whole tracks."""
    report = replace(frame.report, chosen={**frame.report.chosen, "threshold": tracks.threshold})
    if len(tracks.shares) == 2:
        report = replace(report, warnings=[*report.warnings, verdict.NOT_FOLLOWED])
    report = verdict.with_checks(report, verdict.check_persistence(tracks.shares[number], frame.cause))
    report = frame.ghosts.judged(report, tracks.ghost_shares[number], count, frame.cause)
    return verdict.with_missed(report, missed, frame.cause)
