"""Testing a track of three points. A parabola fits any three, so only its neighbours can tell that a link is wrong."""

from __future__ import annotations

import numpy as np

from jointpiv.flow.local.patches import nearest_rows

_NEIGHBOURS = 8  # about those that share a particle's eddy
_SHARPER = 3.0  # times the sharpest of their bends; neither noise nor a flow that they sample goes so far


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
