"""Imported rows as smooth tracks. Only the positions are taken from a file, so every program's are treated alike."""

from __future__ import annotations

import numpy as np

from jointpiv.errors import InputError
from jointpiv.outputs import Particles
from jointpiv.tracking.imported.links import LONGEST_GAP
from jointpiv.tracking.segment import in_world
from jointpiv.tracking.smoothing import smooth
from jointpiv.units import Units


def smoothed_frames(rows: np.ndarray, frames: range, dt: float, as_given: bool = False) -> dict[int, Particles]:
    """The particles at each of some frames, from their rows. Lone points are left out, and so are bridged gaps.

    The positions are smoothed too, unless `as_given`.
    """
    rows = rows[np.lexsort((rows["frame"], rows["id"]))]
    steps = np.where(np.diff(rows["id"]) == 0, np.diff(rows["frame"]), np.inf)
    if (steps == 0).any():
        raise InputError(
            f"track {rows['id'][np.argmin(steps)]} has two points in one frame. Check the order of the columns, and "
            "give each track once."
        )
    linked = steps <= LONGEST_GAP
    if not linked.any():
        return {frame: Particles(np.empty((0, 3))) for frame in frames}
    kept = np.r_[linked, False] | np.r_[False, linked]
    starts = ~np.r_[False, linked][kept]
    rows = rows[kept]
    numbers = rows["frame"].astype(int)
    places = np.cumsum(np.where(starts, 1, np.diff(numbers, prepend=0))) - 1  # among the tracks with their gaps
    lengths = np.diff(places[starts], append=places[-1] + 1)
    step = np.linalg.norm(np.diff(rows["position"], axis=0)[~starts[1:]], axis=1).mean()
    units = Units(rows["position"].mean(axis=0), float(step) or 1.0, dt)
    positions = np.zeros((places[-1] + 1, 3))
    positions[places] = units.to_voxels(rows["position"])
    *motion, _ = smooth(positions, np.bincount(places).astype(float), lengths)
    tracks = np.arange(len(lengths)).repeat(lengths)
    particles = {}
    for frame in frames:
        now = np.flatnonzero(numbers == frame)
        smoothed, velocities, accelerations = in_world(tracks, lengths, places[now], motion, units)
        particles[frame] = Particles(
            rows["position"][now] if as_given else smoothed,
            velocities,
            ids=rows["id"][now],
            accelerations=accelerations if lengths.max() > 2 else None,
        )
    return particles
