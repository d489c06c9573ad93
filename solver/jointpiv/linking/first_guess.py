"""A first flow, before any particle is known: votes from coarse to fine."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jointpiv.errors import ReconstructionError
from jointpiv.flow.field import USUAL_REACH, Flow
from jointpiv.flow.fit import fresh_flow
from jointpiv.flow.homogeneous import assumed_hyperparameters
from jointpiv.flow.prior import Prior
from jointpiv.flow.terms import Displacements
from jointpiv.linking.voting import vote
from jointpiv.volume import Volume

_log = logging.getLogger(__name__)

FARTHEST_REACH = 96.0  # voxels; tried second, as it has 27 times the chance pairs
_SHORTEST_REACH = 4.0  # voxels, so that a coarse bin is no finer than a candidate's position is sure
_PADDING = 0.7  # of the domain: votes are weak, and must not feel the opposite face
_COARSE_BINS = 8  # to either side; at the usual reach a bin is 4 voxels, about the flow's change across a window
_COARSE_WINDOW = 8.0  # particle spacings: 500 true votes, which stand out of the chance ones at any usual density
_COARSE_VOTERS = 1 / 3  # the brightest share; large windows have votes to spare
# Of the coarse windows; a partly lit volume reaches it. So may chance, as its votes are uneven where the reach passes
# the volume's faces: the solve's verdict is the real test.
_LEAST_AGREEMENT = 0.3
_TOO_FEW_TO_VOTE = 1500  # so sparse a recording is linked by distance alone, and a failed vote proves nothing

# In bins: a peak's centroid is good to a quarter of one, and a level may correct the flow by about as much per cell.
_VOTE_ERROR = 0.25
_CORRECTION = 0.2


class _Level(NamedTuple):
    """The windows' side and pitch in particle spacings, the bin in voxels, and the number of bins to either side."""

    window: float
    pitch: float
    bin_size: float
    bins: int


# Each level reaches two or three of the last one's bins. The finest has 64 particles to a window, about the
# fewest that stand out, and bins of one voxel, which is as close as proposals need the flow.
_FINER_LEVELS = (_Level(6.0, 4.0, 2.0, 5), _Level(4.5, 2.5, 1.2, 4), _Level(4.0, 2.0, 1.0, 3))
_BRIDGING_LEVEL = _Level(8.0, 6.0, 4.0, 6)  # comes first if the coarse bins were too wide for the levels above


class VotedFlow(NamedTuple):
    """`clarity` is the share of the smallest windows that agree, over that of the largest."""

    flow: Flow
    clarity: float


def voted_flow(
    first: np.ndarray, second: np.ndarray, prior: Prior, domain: Volume, spacing: float, longest: float | None
) -> VotedFlow:
    """The flow, to about a voxel, between two exposures' (n, 4) rows of x, y, z and intensity. Most may be ghosts.

    `spacing` is the true particles' distance, and `longest` their largest displacement if it is known, in voxels.
    Raises ReconstructionError if the exposures show no common motion.
    """
    rest = Flow.at_rest(domain, 2 * spacing, _PADDING)
    smooth = replace(prior, kind="spectral", cutoff_length=spacing)  # under any setting: windows show no finer flow

    def corrected(flow: Flow, centres: np.ndarray, shifts: np.ndarray, bin_size: float) -> Flow:
        if not len(centres):
            return flow
        assumed = assumed_hyperparameters(smooth, spacing, _CORRECTION * bin_size).prior
        weights = np.full(len(centres), (1 / _VOTE_ERROR / bin_size) ** 2)
        change = fresh_flow(rest, assumed, Displacements(centres - flow(centres), shifts, weights))
        return flow.with_coefficients(flow.spline.coefficients + change.spline.coefficients)

    for reach in (max(longest, _SHORTEST_REACH),) if longest else (USUAL_REACH, FARTHEST_REACH):
        bin_size = reach / _COARSE_BINS
        window = _COARSE_WINDOW * spacing * max(1, np.sqrt(reach / USUAL_REACH))  # wider bins catch more chance votes
        centres, shifts, agreement = vote(
            _brightest(first), _brightest(second), domain, window, window, bin_size, _COARSE_BINS
        )
        _log.info("first flow: %.0f%% of the windows agree on a motion of up to %.0f voxels", 100 * agreement, reach)
        if agreement >= _LEAST_AGREEMENT:
            break
    else:
        if min(len(first), len(second)) < _TOO_FEW_TO_VOTE:
            return VotedFlow(rest, 1.0)
        raise ReconstructionError(
            f"the two exposures show no common motion of up to {reach:.0f} pixels, so they support no flow. "
            "Check that they are consecutive, that the cameras are in step, and that each has its own calibration."
        )

    flow = corrected(rest, centres, shifts, bin_size)
    levels = list(_FINER_LEVELS)
    if 2 * bin_size > levels[0].bin_size * levels[0].bins:
        levels.insert(0, _BRIDGING_LEVEL)
    for level in levels:
        moved = np.c_[first[:, :3] + flow(first[:, :3]), first[:, 3]]
        centres, shifts, finest = vote(
            moved, second, domain, level.window * spacing, level.pitch * spacing, level.bin_size, level.bins
        )
        flow = corrected(flow, centres, shifts, level.bin_size)
    _log.info("first flow: %.0f%% of the smallest windows agree", 100 * finest)
    return VotedFlow(flow, finest / agreement)


def _brightest(rows: np.ndarray) -> np.ndarray:
    """The coarse level's voters: all rows, unless there are plenty."""
    if len(rows) <= 10 * _TOO_FEW_TO_VOTE:
        return rows
    return rows[rows[:, 3] >= np.quantile(rows[:, 3], 1 - _COARSE_VOTERS)]
