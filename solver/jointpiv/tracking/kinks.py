"""Judging how a brief track bends. A parabola fits any three points, so only its neighbours can tell that it errs."""

from __future__ import annotations

import numpy as np

from jointpiv.compute.neighbours import nearest_rows

_NEIGHBOURS = 8  # about those that share a particle's eddy
_SHARPER = 3.0  # times the sharpest of their bends; neither noise nor a flow that they sample goes so far
_LONG = 5  # points: from here on, smoothing has two to spare, and can tell a wrong one from the rest


def is_kinked(positions: np.ndarray, tracks: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """(tracks,) bool: those of three consecutive points that bend far more sharply than any track around them.

    Each of (n, 3) positions has the number of its track and of its frame.
    """
    order = np.lexsort((frames, tracks))
    steps = (np.diff(tracks[order]) == 0) & (np.diff(frames[order]) == 1)
    centred = steps[:-1] & steps[1:]
    middles = order[1:-1][centred]
    bends = np.linalg.norm(np.diff(positions[order], 2, axis=0)[centred], axis=1)
    counts = np.bincount(tracks)
    brief = counts[tracks[middles]] == 3
    kinked = np.zeros(len(counts), bool)
    for frame in np.unique(frames[middles[brief]]):
        now = np.flatnonzero(frames[middles] == frame)
        if len(now) > _NEIGHBOURS:
            own = now[brief[now]]
            around = now[nearest_rows(positions[middles[now]], positions[middles[own]], _NEIGHBOURS + 1)[1][:, 1:]]
            kinked[tracks[middles[own]]] = bends[own] > _SHARPER * bends[around].max(axis=1)
    return kinked


def towards_neighbours(positions: np.ndarray, accelerations: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """(n, 3) what to add to the accelerations of one frame's particles, whose tracks have (n,) `lengths`.

    A brief track keeps the share min(1, s^2 / |d|^2) of its difference d from the long ones around it, where s^2 is
    their own variance. Two positions show no acceleration, and keep nothing.
    """
    change = np.zeros_like(accelerations)
    brief = lengths < min(_LONG, lengths.max(initial=0))
    if brief.any():
        around = accelerations[~brief][nearest_rows(positions[~brief], positions[brief], _NEIGHBOURS)[1]]
        apart = accelerations[brief] - around.mean(axis=1)
        share = around.var(axis=1).sum(axis=1) / (np.square(apart).sum(axis=1) + 1e-30)
        change[brief] = (np.minimum(share, 1) * (lengths[brief] > 2) - 1)[:, None] * apart
    return change
