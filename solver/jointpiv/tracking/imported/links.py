"""Finding the wrong links in another program's tracks: an outlier, two tracks that are swapped, or a reused id.

A link is the step from one point of a track to the next. Its miss is its distance from the nearer of the steps before
and after it, or, in a track of two points, from the median step of its neighbours. It is wrong if that is far more than
the usual miss around it, as in the normalised median test of Westerweel and Scarano (2005).
"""

from __future__ import annotations

import numpy as np

from jointpiv.compute.neighbours import nearest_rows
from jointpiv.flow.seeding import bulk_bounds

LONGEST_GAP = 3  # frames from one point of a track to the next; smoothing does not guess a longer way

_FAR_OFF = 10.0  # times the median miss nearby; noise reaches four, and the accelerations of turbulence seldom more
_LEAST_JUMP = 0.1  # of the usual distance to the nearest particle; one link in 1,500 to a wrong particle is shorter
_AROUND = 32  # links, of any frame, whose median miss is the usual one; they span several tracks
_NEIGHBOURS = 8  # links of the same frame, whose median stands in for the steps that a brief track lacks
_SAMPLE = 1000  # points or links; their median is good to a few percent


def links_of(ids: np.ndarray, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (m,) rows at which the links start, and those at which they end, ordered by id and then by frame."""
    order = np.lexsort((frames, ids))
    gaps = np.diff(frames[order])
    linked = (np.diff(ids[order]) == 0) & (gaps > 0) & (gaps <= LONGEST_GAP)
    return order[:-1][linked], order[1:][linked]


def is_wrong(starts: np.ndarray, ends: np.ndarray, frames: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """(m,) bool for the links of `links_of`, among rows with (n,) `frames` and (n, 3) `positions` in any unit."""
    if len(starts) <= _AROUND:
        return np.zeros(len(starts), bool)
    within = np.clip(positions, *bulk_bounds(positions))  # an outlier would slow the search for neighbours
    places = within[starts]
    gaps = frames[ends] - frames[starts]
    steps = (positions[ends] - positions[starts]) / gaps[:, None]
    changes = np.where(ends[:-1] == starts[1:], np.linalg.norm(np.diff(steps, axis=0), axis=1), np.inf)
    residuals = np.minimum(np.r_[np.inf, changes], np.r_[changes, np.inf])
    least = _LEAST_JUMP * _nearest_distance(within[frames == np.quantile(frames, 0.5, method="lower")])
    brief = np.isinf(residuals)
    wrong = np.zeros(len(starts), bool)
    wrong[~brief] = _stands_out(residuals[~brief], places[~brief], least / gaps[~brief])
    for frame in np.unique(frames[starts[brief]]):
        now = np.flatnonzero((frames[starts] == frame) & ~wrong)
        if len(now) > _AROUND:
            around = nearest_rows(places[now], places[now], _NEIGHBOURS + 1)[1][:, 1:]
            apart = np.linalg.norm(steps[now] - np.median(steps[now][around], axis=1), axis=1)
            wrong[now] = brief[now] & _stands_out(apart, places[now], least / gaps[now])
    return wrong


def _stands_out(residuals: np.ndarray, places: np.ndarray, least: np.ndarray) -> np.ndarray:
    """(m,) whether each residual is above the `least`, and far above the usual one overall and around its place."""
    if len(residuals) <= _AROUND:
        return np.zeros(len(residuals), bool)
    large = residuals > np.maximum(least, _FAR_OFF * np.median(residuals))
    if large.any():
        around = nearest_rows(places, places[large], _AROUND)[1]
        large[large] = residuals[large] > _FAR_OFF * np.median(residuals[around], axis=1)
    return large


def _nearest_distance(points: np.ndarray) -> float:
    """The median distance from one of (n, 3) points to the next."""
    if len(points) < 2:
        return 0.0
    return float(np.median(nearest_rows(points, points[:: 1 + len(points) // _SAMPLE], 2)[0][:, 1]))
