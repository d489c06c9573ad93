"""Tracks over unbroken frames, smoothed and in world units: what tracking leaves for everything after it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import spatial

from jointpiv.cameras.camera import Camera
from jointpiv.outputs import Particles, Report
from jointpiv.reconstruction.result import ghost_doubts
from jointpiv.tracking.persistence import PersistentTracks
from jointpiv.tracking.smoothing import smooth
from jointpiv.tracking.tracker import Frame, Tracker
from jointpiv.units import Units

_LEAST_PERSISTING = 0.4  # of a frame's bright particles
_UNSEEN_VARIANCE = 4.0  # of a position in a gap, relative to the usual one
_ALONE = (
    "The particles could not be followed into the next image, so the pair was solved by itself and has no "
    "acceleration. A shorter time step, or clearer images, would help."
)
_FLEETING = (
    "The result is unreliable: only {:.0%} of the particles persist from frame to frame. "
    "Check the calibration and that the cameras are in step, or seed more thinly."
)


@dataclass(frozen=True)
class Segment:
    """The frames from `first` on. All but the last begin a pair, and have a report.

    particles    for each frame, those in the volume and around it, with ids that count from 0 in this segment
    corrections  for each camera, what self-calibration added to it
    voxel        the world length of about one pixel
    bounds       (2, 3) the corners of the box around the volume and all particles
    """

    first: int
    particles: list[Particles]
    reports: list[Report]
    corrections: list[list[Camera]]
    voxel: float
    bounds: np.ndarray


def segment_of(frames: list[Frame], first: int, own: range, tracker: Tracker) -> Segment:
    """From the solved frames that start at number `first`. Only the pairs in `own` are kept."""
    tracks = PersistentTracks(frames, tracker.settings.threshold)
    units = tracker.problem.units
    volume = tracker.problem.layout.volume
    rows = tracks.rows
    seen = tracks.rows.variances > 0
    usual = np.median(rows.variances[seen]) if seen.any() else 1.0
    motion = smooth(rows.positions, seen * 2 * usual / (usual + rows.variances.astype(float)), tracks.lengths)
    errors = np.sqrt(3 * np.where(seen, rows.variances, _UNSEEN_VARIANCE * usual)) * np.float32(units.voxel)

    kept = range(max(own.start, first) - first, min(own.stop - first + 1, len(frames)))
    particles = []
    reports = []
    for number in kept:
        now = np.flatnonzero(tracks.frames == number)
        positions, velocities, accelerations = _in_world(tracks, now, motion, units)
        found = (rows.intensities[now], errors[now], rows.support[now], tracks.ids[now])
        particles.append(Particles(positions, velocities, *found, accelerations if len(frames) > 2 else None))
        reports.append(_judged(frames[number].report, tracks, number, rows.low_snr[now][volume.contains(positions)]))
    corners = np.concatenate([volume.lattice(2), *(each.positions for each in particles)])
    bounds = np.array([corners.min(axis=0), corners.max(axis=0)])
    return Segment(first + kept.start, particles, reports[:-1], tracker.corrections, units.voxel, bounds)


def _in_world(
    tracks: PersistentTracks, now: np.ndarray, motion: list[np.ndarray], units: Units
) -> tuple[np.ndarray, ...]:
    """One frame's rows. Two positions show no acceleration, so such a track takes its nearest neighbour's."""
    positions, velocities, accelerations = (each[now] for each in motion)
    brief = tracks.lengths[tracks.ids[now]] == 2
    if brief.any() and not brief.all():
        accelerations[brief] = accelerations[~brief][spatial.KDTree(positions[~brief]).query(positions[brief])[1]]
        ends = tracks.ids[now[brief]] == tracks.ids[now[brief] - 1]
        velocities[brief] += np.where(ends, 0.5, -0.5)[:, None] * accelerations[brief]
    speed = np.float32(units.speed)
    return units.to_world(positions), velocities.astype(float) * speed, accelerations * speed / np.float32(units.dt)


def _judged(report: Report, tracks: PersistentTracks, number: int, low_snr: np.ndarray) -> Report:
    report = replace(report, chosen={**report.chosen, "threshold": tracks.threshold})
    persisting = tracks.shares[number]
    if len(tracks.shares) == 2:
        report = replace(report, warnings=[*report.warnings, _ALONE])
    doubts = [_FLEETING.format(persisting)] if persisting < _LEAST_PERSISTING else ghost_doubts(low_snr)
    return replace(report, reliable=False, warnings=doubts + report.warnings) if report.reliable and doubts else report
