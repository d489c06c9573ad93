"""A first flow, before any particle is known, from coarse to fine."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.errors import ReconstructionError
from jointpiv.flow.field import Flow
from jointpiv.flow.fit import fresh_flow
from jointpiv.flow.hyperparameters import assumed_smoothness
from jointpiv.flow.prior import Prior
from jointpiv.flow.voting import vote
from jointpiv.volume import Volume

REACHES = (32.0, 96.0)  # voxels: the first is tried, and then the second
_PADDING = 0.7  # votes are weak, and must not feel the opposite face
_COARSE_BINS = 8
_COARSE_VOTERS = 1 / 3  # the brightest share; large windows have votes to spare
_LEAST_AGREEMENT = 0.3  # of the coarse windows
_TOO_FEW_TO_VOTE = 1500

# Window and pitch in particle spacings, the bin in voxels, and the number of bins to either side.
_FINER_LEVELS = ((6.0, 4.0, 2.0, 5), (4.5, 2.5, 1.2, 4), (4.0, 2.0, 1.0, 3))


def first_flow(
    first: np.ndarray, second: np.ndarray, prior: Prior, domain: Volume, spacing: float, reach: float | None
) -> Flow:
    """From each exposure's (n, 4) rows of x, y, z and intensity."""
    first = _capped(first)
    second = _capped(second)
    rest = Flow.at_rest(domain, 2 * spacing, _PADDING)
    plain = replace(prior, kind="spectral", inner=spacing)

    def refined(flow: Flow, centres: np.ndarray, shifts: np.ndarray, bin_size: float) -> Flow:
        if not len(centres):
            return flow
        assumed = assumed_smoothness(plain, spacing, 0.2 * bin_size).prior
        data = centres - flow(centres), shifts, np.full(len(centres), (4 / bin_size) ** 2)
        change = fresh_flow(rest, assumed, *data)
        return flow.with_coefficients(flow.spline.coefficients + change.spline.coefficients)

    for trial in (max(reach, 4.0),) if reach else REACHES:
        bin_size = trial / _COARSE_BINS
        window = 8 * spacing * max(1, np.sqrt(bin_size / 4))
        centres, shifts, agreement = vote(
            _brightest(first), _brightest(second), domain, window, window, bin_size, _COARSE_BINS
        )
        if agreement >= _LEAST_AGREEMENT:
            break
    else:
        if min(len(first), len(second)) < _TOO_FEW_TO_VOTE:
            return rest
        raise ReconstructionError(
            f"the two exposures show no common motion of up to {trial:.0f} pixels, so they support no flow. "
            "Check that they are consecutive, that the cameras are in step, and that each has its own calibration."
        )

    flow = refined(rest, centres, shifts, bin_size)
    between = [(8.0, 6.0, 4.0, 6)] if bin_size > 5 else []
    for window, pitch, bin_size, bins in (*between, *_FINER_LEVELS):
        moved = np.c_[first[:, :3] + flow(first[:, :3]), first[:, 3]]
        centres, shifts, _ = vote(moved, second, domain, window * spacing, pitch * spacing, bin_size, bins)
        flow = refined(flow, centres, shifts, bin_size)
    return flow


def _capped(rows: np.ndarray) -> np.ndarray:
    """No single bright particle may outvote the rest."""
    return np.c_[rows[:, :3], np.minimum(rows[:, 3], np.quantile(rows[:, 3], 0.8))] if len(rows) else rows


def _brightest(rows: np.ndarray) -> np.ndarray:
    return (
        rows[rows[:, 3] >= np.quantile(rows[:, 3], 1 - _COARSE_VOTERS)] if len(rows) > 10 * _TOO_FEW_TO_VOTE else rows
    )
