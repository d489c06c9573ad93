"""The plan of each phase, for the loop's three uses: a pair, a tracked frame, and explaining given particles."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from jointpiv.compute.statistics import ABOVE_NOISE
from jointpiv.energy.observations import SHARPENING
from jointpiv.flow.model import COARSE, IN_FULL, MEDIUM, Effort
from jointpiv.particles.pruning import MergeTolerance
from jointpiv.reconstruction import phases, steps
from jointpiv.reconstruction.flow_block import FlowPlan
from jointpiv.reconstruction.phases import Phase, Round
from jointpiv.reconstruction.state import Plan


class Schedule(NamedTuple):
    """The `plans`, and the function that gives the `next_phase` from the rounds, the cameras and the pyramid's levels.

    `free_rounds` is the number of rounds that propose nothing, and so do not count towards the setting `max_rounds`.
    """

    plans: dict[Phase, Plan]
    next_phase: Callable[[Sequence[Round], int, int], Phase]
    free_rounds: int = 0


# The `drift` of the tracers that is worth a fit. The flow is a mean over many, and only guides and loosely holds them.
_REFIT_AFTER = 0.35
_PRIOR_AFTER = 2.0  # three numbers that all tracers share change still less

_FIT_BRIGHT = (steps.descend, steps.follow_residual, steps.accept_bright)
_JUDGE = (steps.measure_clusters, steps.accept_unlike_decoys)
_FIT = (steps.descend, steps.follow_residual, *_JUDGE)
_FIT_HELD = (steps.descend, steps.tighten_weights, steps.accept_unlike_decoys)

_STARTING = Plan(
    steps=(steps.set_width, *_FIT_BRIGHT),
    iterations=16,  # inertia needs about 10 to build up, and a ghost a few more to fade
    # Proposals often share one particle's light, and nothing else would remove them. So all that the residual cannot
    # clearly tell apart is merged, and both exposures resolve close pairs well once it is small.
    merging=MergeTolerance(per_rms=4.0, least=0.015),
    # The next round moves the particles again, and starts from this flow. Choosing its prior costs as much as a step.
    flow=FlowPlan(Effort(COARSE), prior_after=_PRIOR_AFTER, amid_ghosts=True),
    is_bold=True,
    width=1.5,  # more blur would merge most peaks at usual seedings
)
_BLURRED = replace(_STARTING, steps=(steps.fit_flow, steps.set_width, steps.prune, steps.propose, *_FIT_BRIGHT))
_SEARCHING = replace(
    _STARTING,
    on_entry=(steps.set_width,),
    steps=(
        *(steps.fit_flow, steps.refine_cameras, steps.refine_streaks, steps.refine_noise),
        *(steps.prune, steps.propose, *_FIT_BRIGHT),
    ),
    width=1.0,
)
# Ghosts scatter widely about the flow, and a tie as loose as that lets them slide onto any light. Held at a third of
# their scatter, the particles show only part of the flow's error, so its step is longer; from 2 on, an error that is
# shown in full would grow. The true particles are among the faint ones, and must outlast the ghosts.
_THINNING = replace(
    _BLURRED, width=SHARPENING, variance_share=1 / 9, sparsity_share=0.5, flow=_STARTING.flow._replace(relaxation=1.8)
)
_LEARNING = replace(
    _SEARCHING,
    on_entry=(steps.set_width, *_JUDGE, steps.forget_flow),
    steps=(
        *(steps.fit_flow, steps.rematch),
        *(steps.refine_optics, steps.refine_streaks, steps.refine_view_gains),
        *(steps.find_shadows, steps.refine_noise_and_dirt),
        *(steps.mend_links, steps.narrow_search, steps.prune, steps.propose, *_FIT),
    ),
    flow=FlowPlan(Effort(MEDIUM), refit_after=_REFIT_AFTER, prior_after=_PRIOR_AFTER),
    is_bold=False,
    margin=ABOVE_NOISE,  # a true particle at this level is not reported, but still shapes its neighbours' images
)
SETTLING = replace(
    _LEARNING,
    on_entry=(),
    steps=(
        *(steps.fit_flow, steps.refine_view_gains, steps.mend_links),
        *(steps.prune, steps.propose_untried, *_FIT_HELD),
    ),
    iterations=12,  # few ghosts are left to fade
    flow=FlowPlan(Effort(MEDIUM), refit_after=_REFIT_AFTER),
)
_POLISHING = replace(
    SETTLING,
    on_entry=(steps.set_width,),  # the setting max_rounds may have ended the search on blurred or sharpened images
    steps=(steps.prune, *_FIT_HELD, steps.fit_flow, steps.follow_flow, steps.place_large_particles),
    iterations=6,  # only the few particles that the last pruning touched have far to go
    flow=FlowPlan(IN_FULL, prior_after=0),
)

PAIR = Schedule(
    dict(zip(Phase, (_STARTING, _BLURRED, _SEARCHING, _THINNING, _LEARNING, SETTLING, _POLISHING), strict=True)),
    phases.next_for_pair,
)

_FIT_FRAME = (steps.descend, steps.follow_residual, steps.accept_unlike_decoys)  # the cluster radius is the pair's
_PREDICTED = replace(
    _STARTING,
    steps=_FIT_FRAME,
    iterations=10,  # predictions are within a fraction of a voxel, and few ghosts need to fade
    # Two close tracks are known to be two, so noise alone should not merge them. One exposure resolves less than
    # two, though, so the least tolerance is higher.
    merging=MergeTolerance(per_rms=1.5, least=0.045),
    is_bold=False,
    width=1.0,
)
# The PSF's shape is not learnt: the background holds a trace of where the particles were a frame ago, which the shape
# would take for its own tail. The cameras are refined once, when the particles that have entered are drawn.
_LAST_OF_FRAME = (
    *(steps.refine_cameras, steps.refine_view_gains, steps.refine_noise),
    *(steps.prune, *_FIT_FRAME, steps.place_large_particles),
)

NEXT_FRAME = Schedule(
    {
        Phase.STARTING: _PREDICTED,
        Phase.SEARCHING: replace(_PREDICTED, steps=(steps.refine_noise, steps.prune, steps.propose, *_FIT_FRAME)),
        Phase.POLISHING: replace(_PREDICTED, steps=_LAST_OF_FRAME, iterations=_POLISHING.iterations),
    },
    phases.next_for_frame,
    free_rounds=1,
)

# Only the intensities move, from a solve's own, and each step halves their error.
_GIVEN = replace(_PREDICTED, steps=_FIT, iterations=3)
_EXPLAINING = replace(
    _GIVEN, steps=(steps.refine_optics, steps.refine_streaks, steps.refine_view_gains, steps.refine_noise, *_FIT)
)

GIVEN_PARTICLES = Schedule(
    {Phase.STARTING: _GIVEN, Phase.LEARNING: _EXPLAINING, Phase.POLISHING: _EXPLAINING},
    phases.next_for_given,
    free_rounds=2,
)
