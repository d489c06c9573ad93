"""Counting ghosts without knowing the truth, by target and decoy as in proteomics (Elias and Gygi 2007).

Every round also proposes particles through a rig that is put out of line. Those decoys compete for the same light
under the same energy, and every one that survives is a ghost. Chance favours neither rig, so about as many ghosts
survive among the particles. To save time, only every n-th peak proposes decoys, and each then stands for n ghosts.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from jointpiv.compute.neighbours import nearest_rows
from jointpiv.compute.statistics import SAMPLES_PER_TERM

_DECOY_PEAKS = 1500  # per round: 15 % ghosts, which make a result worthless, then show as about 200 decoys
_MOST_STRIDE = 12  # decoys then cost a twelfth more time, and a larger recording gets more of them

# A particle is accepted if its probability of being a ghost is below this. Most are far surer, so a good recording
# then has about one ghost in a thousand, and a cluttered one three in a hundred.
LIKELIEST_GHOST = 0.15

_NEIGHBOURS = 12  # their distance gives a density to a third, and still shows the edge of a light sheet

# The odds against a ghost before any decoy is counted: 150 to 1 at twice the least significance, and growing with
# its fourth power, as they do in drawn images. Each weight is unsure by 1, and the constant by much more.
_ASSUMED_WEIGHTS = (5.0, 4.0)
_CONSTANT_SPREAD = 5.0
_FEWEST_TARGETS = 4000  # in the fit, unless there are no more
_TARGETS_PER_DECOY = 20  # beyond those; the decoys limit the fit


def decoy_stride(peaks: float) -> int:
    """The n for images with this many distinct particle images."""
    return int(np.clip(peaks // _DECOY_PEAKS, 1, _MOST_STRIDE))


def crowding(points: np.ndarray, significances: np.ndarray, decoys: np.ndarray) -> np.ndarray:
    """Return the (n,) log of the density of the more significant half around (n, 3) points, less its median.

    Ghosts lie anywhere along the lines of sight, and tracers only where the fluid is lit. It is 0 if decoys are few.
    """
    if min(np.count_nonzero(decoys), np.count_nonzero(~decoys)) < SAMPLES_PER_TERM:
        return np.zeros(len(points))
    clear = ~decoys & (significances >= np.median(significances[~decoys]))
    distances = nearest_rows(points[clear], points, _NEIGHBOURS + 1)[0]
    logs = -3 * np.log(np.where(clear, distances[:, -1], distances[:, -2]) + 1)  # a point is not its own neighbour
    return logs - np.median(logs)


def ghost_share(targets: int, decoys: int, stride: int) -> float:
    """The estimated share of ghosts among so many targets, if so many decoys have passed the same tests."""
    return min(stride * int(decoys) / max(int(targets), 1), 1.0)


def ghost_shares_by_traits(traits: np.ndarray, decoys: np.ndarray, stride: int) -> np.ndarray:
    """Return the (n,) share g of ghosts among the particles that are like each, by their (n, k) traits.

    g = 1 / (1 + exp(w_0 + w . traits)), with the w under which the (n,) `decoys` are likeliest: a particle is a
    decoy with the probability g / (g + stride). The first trait is the log of the significance over twice the least.
    """
    if not decoys.any():
        return np.zeros(len(decoys))
    terms = np.c_[np.ones(len(traits)), traits]
    assumed = np.pad(_ASSUMED_WEIGHTS, (0, terms.shape[1] - len(_ASSUMED_WEIGHTS)))
    precisions = np.r_[_CONSTANT_SPREAD**-2, np.ones(traits.shape[1])]
    step = 1 + len(terms) // max(_FEWEST_TARGETS, _TARGETS_PER_DECOY * int(decoys.sum()))
    targets = terms[~decoys][::step]
    some = np.r_[terms[decoys], targets]
    is_decoy = np.arange(len(some)) < len(some) - len(targets)
    counts = np.where(is_decoy, 1, step)

    def cost(weights: np.ndarray) -> tuple[float, np.ndarray]:
        odds = some @ weights
        g = special.expit(-odds)
        value = counts @ (np.log(g + stride) + is_decoy * np.logaddexp(0, odds))
        derivatives = counts * (1 - g) * (is_decoy - g / (g + stride))
        prior = precisions * (weights - assumed)
        return value + prior @ (weights - assumed) / 2, derivatives @ some + prior

    weights = optimize.minimize(cost, assumed, jac=True, method="BFGS").x
    return special.expit(-terms @ weights)
