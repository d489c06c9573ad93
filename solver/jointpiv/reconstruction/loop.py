"""The outer loop (the paper's figure 2): propose from the residual, lower the energy, and refine the imaging.

It serves a pair, each further frame of a series, and the explanation of given particles. `Schedule` has what differs.
"""

from __future__ import annotations

import logging
from dataclasses import replace

from jointpiv.energy import residual
from jointpiv.progress import Progress
from jointpiv.reconstruction import steps
from jointpiv.reconstruction.schedule import Schedule
from jointpiv.reconstruction.solution import Solution
from jointpiv.reconstruction.start import Start
from jointpiv.reconstruction.state import Plan, State
from jointpiv.settings import Settings

_log = logging.getLogger(__name__)

_SAME_PLACE = 0.5  # voxels: a converged tracer moves far less in a round, and a replaced one more


def minimise(start: Start, schedule: Schedule, settings: Settings, progress: Progress) -> Solution:
    """Run rounds until the particles converge, stall, or the rounds run out."""
    levels = 0 if schedule.warm_start else settings.pyramid_levels
    state = State(start, settings, schedule.tolerance, levels)
    monitor = state.monitor
    # A warm start's first round proposes nothing, so it is not one of the user's `max_rounds`.
    for number in range(min(schedule.rounds, settings.max_rounds + schedule.warm_start)):
        counted = f", {len(monitor.bright):,} particles" if len(monitor.bright) else ""
        progress(0.9 * monitor.share_done, f"round {number + 1}{counted}")
        state.number = number
        plan = schedule.plans[monitor.phase]
        _choose_width(state, plan)
        for step in (*(plan.moves if number else ()), steps.descend, *plan.after_descent, steps.join_clusters):
            step(state, plan)
        particles = state.clusters.particles
        monitor.record(particles[~particles.decoys], _unexplained(state), max(_SAME_PLACE, state.radius / 2))
        plan = schedule.plans[monitor.phase]
        for step in plan.learning:
            step(state, plan)
        counts = f"{len(state.tracers.brightest):,} believed, {len(monitor.bright):,} bright"
        _log_state(state, f"round {number + 1}: {counts}, {monitor.changes[-1]:.2%} changed")
        state.has_stalled |= monitor.stalled
        if number > levels and (monitor.converged or (monitor.stalled and not steps.owes_faint_search(state))):
            break

    progress(0.9, "polishing")
    plan = schedule.plans[monitor.phase]
    _polish(state, replace(plan, moves=schedule.last.moves, iterations=schedule.last.iterations), schedule.last)
    return Solution(
        fit=state.fit,
        clusters=state.clusters,
        believed=steps.accepted(state),
        correction=state.correction,
        monitor=monitor,
        unexplained=_unexplained(state),
        history=state.history,
        decoy_stride=start.decoy_stride,
        flow=state.flow,
        cluster_radius=state.radius,
    )


def _choose_width(state: State, plan: Plan) -> None:
    last_width = state.widths.factor
    state.compared = state.widths.for_round(state.number, state.observations)
    if state.number and state.widths.factor != last_width:  # the last residual is that of other images
        steps.descend(state, replace(plan, iterations=1))


def _polish(state: State, plan: Plan, last: Plan) -> None:
    """A last descent without proposals, and the flow on its finest grid."""
    state.compared = state.observations
    for step in (*plan.moves, steps.descend, steps.join_clusters):
        step(state, plan)
    if state.flow is not None:
        plan.learning[0](state, plan)
        flow_plan = plan.flow._replace(grid=last.flow.grid, iterations=last.flow.iterations)
        state.flow.step(state.fit, state.tracers, state.monitor.typical, flow_plan, True)
        if not state.flow.elastic:  # the particles must follow the flow that is reported
            steps.descend(state, plan)
            steps.join_clusters(state, plan)
    _log_state(state, f"polished: {state.fit.history[-1].particles:,} particles")


def _unexplained(state: State) -> float:
    fit = state.fit
    weighted = fit.observations.weights is not None
    mean_squares = residual.local_mean_square(fit.residual) if weighted else fit.mean_squares
    return residual.half_sum_of_squares(mean_squares) / state.initial_energy


def _log_state(state: State, heading: str) -> None:
    if not _log.isEnabledFor(logging.INFO):
        return
    energy = state.history[-1][1].energy
    terms = " + ".join(f"{name} {value:.2e}" for name, value in energy._asdict().items())
    line = f"{heading}; energy {energy.total:.2e} = {terms}; {state.observations.psf}"
    if state.flow is not None:
        estimator = state.flow.estimator
        line += f"; flow smoothed below {estimator.smoothing_length:.3g} voxels, scatter {estimator.scatter:.3f}"
    _log.info(line)
