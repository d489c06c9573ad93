"""The outer loop (the paper's figure 2): propose from the residual, lower the energy, and refine the imaging.

`schedule.py` has each phase's plan, `steps.py` its steps, and `phases.py` decides which phase comes next.
"""

from __future__ import annotations

import logging

import numpy as np

from jointpiv.compute.neighbours import nearest
from jointpiv.compute.statistics import ABOVE_NOISE
from jointpiv.energy.observations import Observations
from jointpiv.flow.field import Flow
from jointpiv.flow.local.model import SAME_PLACE
from jointpiv.images.estimates import FAINTEST_TRACER
from jointpiv.images.peaks import find_peaks
from jointpiv.particles.selection import CLEARLY_SIGNIFICANT
from jointpiv.progress import Progress
from jointpiv.reconstruction.phases import Phase, Round
from jointpiv.reconstruction.schedule import Schedule
from jointpiv.reconstruction.solution import Solution
from jointpiv.reconstruction.start import Start
from jointpiv.reconstruction.state import State, Steps
from jointpiv.selfcal.correction import FINEST_ERROR
from jointpiv.settings import Settings

_log = logging.getLogger(__name__)

_CROWDED = 1.9  # bright particles per peak that an image shows apart; beyond it, ghosts can explain any image
_VISIBLE = 0.03  # of a typical intensity: four times what is pruned, so a fainter particle is about to go
_MANY_FAINT = 0.1  # faint particles per bright one; a right solution has next to none
_PROGRESS_PER_ROUND = 0.2  # of what is left, as a usual solve has about seven rounds


def minimise(start: Start, schedule: Schedule, settings: Settings, progress: Progress) -> Solution:
    """Run rounds until the schedule has nothing left to gain, or the setting `max_rounds` ends them."""
    state = State(start, settings)
    del start
    most_particles = _CROWDED * _distinct_peaks(state.observations)
    points = np.empty((0, 3), np.float32)
    phase = Phase.STARTING
    while phase is not Phase.POLISHING and len(state.rounds) < settings.max_rounds + schedule.free_rounds:
        counted = f", {len(points):,} particles" if len(points) else ""
        progress(0.9 - 0.9 * (1 - _PROGRESS_PER_ROUND) ** len(state.rounds), f"round {len(state.rounds) + 1}{counted}")
        flow = state.flow.estimator.flow if state.flow else None
        _run(state, schedule, phase)
        state.rounds.append(_outcome(state, phase, points, flow, most_particles))
        points = state.tracers.particles.first_positions
        _log_state(state, f"round {len(state.rounds)}, {phase.name.lower()}, {state.rounds[-1].changed:.2%} changed")
        phase = schedule.next_phase(state.rounds, state.observations.cameras, settings.pyramid_levels)
    progress(0.9, "polishing")
    _run(state, schedule, Phase.POLISHING)
    _log_state(state, "polished")
    return Solution.of(state, out_of_rounds=phase is not Phase.POLISHING)


def _run(state: State, schedule: Schedule, phase: Phase) -> None:
    plan = schedule.plans[phase]
    first: Steps = () if state.rounds and state.rounds[-1].phase is phase else plan.on_entry
    for step in (*first, *plan.steps):
        step(state, plan)


def _outcome(state: State, phase: Phase, before: np.ndarray, flow: Flow | None, most_particles: float) -> Round:
    """Describe the last round, which began with this `flow` and with tracers at the (n, 3) places `before`."""
    particles = state.clusters.particles
    is_tracer = state.accepted & ~particles.decoys
    points = particles.first_positions[is_tracer]
    rows = nearest(points, before, max(SAME_PLACE, state.cluster_radius / 2))
    kept = int(np.count_nonzero(rows >= 0))
    parts = state.clusters.brightest[is_tracer]
    variances = np.maximum(3 * state.fit.position_variances(parts), FINEST_ERROR**2)
    moves = np.square(points[rows >= 0] - before[rows[rows >= 0]]).sum(axis=1) / variances[rows >= 0]
    of_flow = np.zeros(len(points))
    if flow and state.flow and state.flow.estimator.has_patches:  # under one prior, the last fit makes up for all
        of_flow = np.square(state.flow.estimator.flow(points) - flow(points)).sum(axis=1)
    both = len(points) + len(before)
    return Round(
        phase=phase,
        tracers=len(points),
        changed=max(both - 2 * kept, 0) / max(both, 1),
        ghosts=float(state.ghost_probabilities[is_tracer].sum() / max(len(points), 1)),
        faint=np.count_nonzero(state.fit.significances[parts] < CLEARLY_SIGNIFICANT) / max(len(points), 1),
        moved=float(np.sqrt(np.median(moves))) if kept else 0.0,
        flow_moved=np.count_nonzero(of_flow > 4 * variances) / max(len(points), 1),
        unexplained=state.unexplained,
        overcrowded=_is_overcrowded(state, most_particles),
        rematched=(len(state.rounds), True) in state.rematches,
    )


def _is_overcrowded(state: State, most_particles: float) -> bool:
    """Whether there are more bright particles than the images can determine, and faint ones abound beside them."""
    particles = state.clusters.particles
    intensities = particles.intensities[~particles.decoys]
    bright, visible = (np.count_nonzero(intensities > floor * state.typical) for floor in (FAINTEST_TRACER, _VISIBLE))
    return bool(bright > most_particles and visible > (1 + _MANY_FAINT) * bright)


def _distinct_peaks(observations: Observations) -> int:
    """Return the most particle images that one camera shows apart. A peak between pixels is up to half as high."""
    floors = np.maximum(FAINTEST_TRACER / 2, ABOVE_NOISE * observations.noise)
    return max(len(find_peaks(observations.images[view], floors[view])) for view in range(observations.cameras))


def _log_state(state: State, heading: str) -> None:
    if not _log.isEnabledFor(logging.INFO):
        return
    energy = state.history[-1][1].energy
    terms = " + ".join(f"{name} {value:.2e}" for name, value in energy._asdict().items())
    counts = f"{len(state.tracers.brightest):,} of {len(state.clusters.brightest):,} particles accepted"
    line = f"{heading}: {counts}; energy {energy.total:.4e} = {terms}; {state.observations.psf}"
    if state.flow:
        estimator = state.flow.estimator
        line += f"; flow smoothed below {estimator.smoothing_length:.3g} voxels, scatter {estimator.scatter:.3f}"
    _log.info(line)
