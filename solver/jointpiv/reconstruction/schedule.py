"""The plans of the loop's phases, for each of its three uses."""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace

from jointpiv.flow.model import COARSE, FINE, MEDIUM
from jointpiv.particles.pruning import MergeTolerance
from jointpiv.reconstruction import steps
from jointpiv.reconstruction.convergence import Phase
from jointpiv.reconstruction.flow_block import FlowPlan
from jointpiv.reconstruction.state import Plan


@dataclass(frozen=True)
class Schedule:
    """How the loop runs.

    plans       one for each phase
    last        the plan of the descent after the last round
    rounds      the most, besides the setting `max_rounds`
    tolerance   the share of the particles that a round may change and be the last
    warm_start  whether the particles start as tracers near their places, and not as proposals
    """

    plans: dict[Phase, Plan]
    last: Plan
    rounds: int
    tolerance: float
    warm_start: bool


# Proposals often share one particle's light, and nothing else would remove them. So all that the residual cannot
# clearly tell apart is merged, and both exposures resolve close pairs well once it is small.
PAIR_MERGING = MergeTolerance(per_rms=4.0, least=0.015)

_SEARCHING = Plan(
    moves=(steps.prune, steps.confine, steps.propose),
    after_descent=(steps.forget_flow,),
    learning=(steps.take_bright, steps.fit_flow, steps.refine_cameras, steps.refine_noise),
    iterations=16,  # inertia needs about 10 to build up, and a ghost a few more to fade
    merging=PAIR_MERGING,
    flow=FlowPlan(COARSE, 7, keeps_length=True),  # the next round moves the particles again, and starts from this flow
)
# Ghosts scatter widely about the flow, and a tie as loose as that lets them slide onto any light. Held at a third of
# their scatter, the particles show only part of the flow's error, so its step is longer; from 2 on, an error that is
# shown in full would grow. The true particles are among the faint ones, and must outlast the ghosts.
_THINNING = replace(_SEARCHING, variance_share=1 / 9, sparsity_share=0.5, flow=_SEARCHING.flow._replace(relaxation=1.8))
_LEARNING = replace(
    _SEARCHING,
    moves=(steps.pair_anew, steps.relink, *_SEARCHING.moves),
    after_descent=(steps.measure_clusters,),
    learning=(
        *(steps.take_accepted, steps.narrow_search, steps.fit_flow, steps.rematch),
        *(steps.refine_imaging, steps.refine_domain, steps.refine_noise),
    ),
    flow=FlowPlan(COARSE, 7),
)
_FOUND = replace(_LEARNING, flow=FlowPlan(MEDIUM, 7))
_SPLITTING = (steps.prune_and_split, steps.confine, steps.propose)

PAIR = Schedule(
    plans={
        Phase.SEARCHING: _SEARCHING,
        Phase.THINNING: _THINNING,
        Phase.THINNED: replace(_THINNING, moves=_SPLITTING, iterations=12),
        Phase.LEARNING: _LEARNING,
        Phase.FOUND: _FOUND,
        Phase.SETTLING: replace(_FOUND, moves=(steps.pair_anew, steps.relink, *_SPLITTING), iterations=12),
    },
    # Only the few particles that the last pruning touched have far to go. The flow that is reported has to converge.
    last=replace(_FOUND, moves=(steps.prune_and_split,), iterations=6, flow=FlowPlan(FINE, 30)),
    rounds=sys.maxsize,
    tolerance=0.001,  # about the share that lies too close to another particle to be resolved at all
    warm_start=False,
)

_TRACKING = replace(
    _SEARCHING,
    moves=(steps.prune, steps.propose),
    after_descent=(steps.measure_clusters,),
    # The background holds a trace of where the particles were a frame ago, which a shape would take for its own tail.
    learning=(steps.take_accepted, steps.refine_gains, steps.refine_noise),
    iterations=10,  # predictions are within a fraction of a voxel, and few ghosts need to fade
    # Two close tracks are known to be two, so noise alone should not merge them. One exposure resolves less than
    # two, though, so the least tolerance is higher.
    merging=MergeTolerance(per_rms=1.5, least=0.045),
    imaging_rounds=range(1, 2),  # once, when the particles that have entered are drawn; it carries on to the next frame
)
_TRACKED = replace(_TRACKING, moves=(steps.prune_and_split, steps.propose))

NEXT_FRAME = Schedule(
    plans=dict.fromkeys(Phase, _TRACKING) | dict.fromkeys((Phase.THINNED, Phase.SETTLING), _TRACKED),
    last=replace(_TRACKING, moves=(steps.prune_and_split,), iterations=6),
    rounds=6,  # a frame that needs more has lost its tracks, and is better solved as a pair
    tolerance=0.03,  # what one frame misses, the next ones find
    warm_start=True,
)

_EXPLAINING = replace(
    _SEARCHING,
    moves=(),
    after_descent=(steps.measure_clusters,),
    learning=(steps.take_accepted, steps.refine_imaging, steps.refine_noise),
    iterations=3,  # only intensities move, from a solve's own, and each step halves their error
)

GIVEN_PARTICLES = Schedule(
    plans=dict.fromkeys(Phase, _EXPLAINING),
    last=replace(_EXPLAINING, iterations=2),
    rounds=2,  # each damped step of the imaging leaves a quarter of its error, and a sixteenth does not show
    tolerance=0.0,
    warm_start=True,
)
