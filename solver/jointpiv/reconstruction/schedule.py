"""All that differs between the three uses of the outer loop."""

from __future__ import annotations

import sys
from dataclasses import dataclass

from jointpiv.particles.pruning import MergeTolerance

_ALL = range(sys.maxsize)


@dataclass(frozen=True)
class Schedule:
    """How the loop runs.

    warm_start        whether the particles start as tracers near their places, and not as proposals
    steps             of iPALM per round
    calm_steps        the same, once nearly converged
    last_steps        the same, after the last round
    rounds            the most, besides the setting `max_rounds`
    tolerance         the share of the particles that a round may change and be the last
    merging           when two particles are one; None keeps the particles as they are, and proposes none
    imaging_rounds    the rounds after which the PSF, the cameras and the gains are refined
    learns_form       whether that includes the PSF's form, and not only its gains
    """

    warm_start: bool
    steps: int
    calm_steps: int
    last_steps: int
    rounds: int
    tolerance: float
    merging: MergeTolerance | None
    imaging_rounds: range
    learns_form: bool


# Proposals often share one particle's light, and nothing else would remove them. So all that the residual cannot
# clearly tell apart is merged, and both exposures resolve close pairs well once it is small.
PAIR_MERGING = MergeTolerance(per_rms=4.0, least=0.015)

PAIR = Schedule(
    warm_start=False,
    steps=16,  # inertia needs about 10 to build up, and a ghost a few more to fade
    calm_steps=12,
    last_steps=6,  # only the few particles that the last pruning touched have far to go
    rounds=sys.maxsize,
    tolerance=0.001,  # about the share that lies too close to another particle to be resolved at all
    merging=PAIR_MERGING,
    imaging_rounds=_ALL,
    learns_form=True,
)

NEXT_FRAME = Schedule(
    warm_start=True,
    steps=10,  # predictions are within a fraction of a voxel, and few ghosts need to fade
    calm_steps=10,
    last_steps=6,
    rounds=6,  # a frame that needs more has lost its tracks, and is better solved as a pair
    tolerance=0.03,  # what one frame misses, the next ones find
    # Two close tracks are known to be two, so noise alone should not merge them. One exposure resolves less than
    # two, though, so the least tolerance is higher.
    merging=MergeTolerance(per_rms=1.5, least=0.045),
    imaging_rounds=range(1, 2),  # once, when the particles that have entered are drawn; it carries on to the next frame
    # The background holds a trace of where the particles were a frame ago, which a form would take for its own tail.
    learns_form=False,
)

GIVEN_PARTICLES = Schedule(
    warm_start=True,
    steps=3,  # only intensities move, from a solve's own, and each step halves their error
    calm_steps=3,
    last_steps=2,
    rounds=2,  # each damped step of the imaging leaves a quarter of its error, and a sixteenth does not show
    tolerance=0.0,
    merging=None,
    imaging_rounds=_ALL,
    learns_form=True,
)
