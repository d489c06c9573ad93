"""The phases of a solve, and the functions that judge its progress. No other code does.

    STARTING -> BLURRED -> SEARCHING -> THINNING -> LEARNING -> SETTLING -> POLISHING

A solve passes through them in this order, and skips those that it does not need.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

# Shares of the tracers that come or go in a round.
MOSTLY_FOUND = 0.1  # nine in ten stay, so a median over the particles is a tracer's
CALM = 0.02  # what is still missing is faint or hidden, and no longer disturbs its neighbours
_FEW = 0.01  # what the last round may change at most; in cluttered images some tracers always come and go
SETTLED = 0.001  # about the share that lies too close to another particle to be resolved at all

_FEW_GHOSTS = 0.02  # share of the bright particles; the others can then teach the imaging, however many are missing
_LEARNT = 0.25  # deviations by which a round moves the tracers; a further one would take under 2 % off their errors
_LEAST_FALL = 0.01  # of the residual's energy; without it, the PSF and the particles only drift together
_LARGE_FALL = 0.04  # of the same: worth another round, whatever else has changed
_OF_THE_FAINT = 0.05  # share of the barely significant tracers, which any change of the noise brings or takes
_PART_OF_FLOW = 0.025  # share of the tracers; a body or a jet has more around it
_AROUND_A_TRACER = 4  # others, at which its coming or going moves the flow
_THINNING_GAIN = 0.003  # share of the tracers, that two rounds of thinning must add without such a fall

_EXACT = 4e-4  # share of the images' energy: a misfit of 2 %, which hides under the shot noise of 2,500 electrons
_ROUNDS_TO_THIN = 20  # the right solution grows inward from the volume's edges, at first without lowering the energy
_ROUNDS_TO_CALM = 8  # each camera has then led the search twice
_ROUNDS_PER_FRAME = 6  # a tracked frame that needs more has lost its tracks, and is better solved as a pair


class Phase(Enum):
    """How far a solve has come."""

    STARTING = auto()  # the first particles are fitted
    BLURRED = auto()  # the paper's pyramid, if the settings ask for one
    SEARCHING = auto()  # most particles may still be ghosts
    THINNING = auto()  # there are so many ghosts that they explain the images
    LEARNING = auto()  # the decoys tell tracers from ghosts, and the tracers teach the imaging
    SETTLING = auto()  # the imaging is held, and the energy falls
    POLISHING = auto()  # nothing is proposed any more


class Round(NamedTuple):
    """What a round has led to.

    tracers      the number of particles that are accepted
    changed      the share of them that came or went; 1 in the first round
    ghosts       the share of them that is expected to be ghosts
    faint        the share of them that is barely significant
    moved        the median distance that those who stayed have moved, in their own deviations
    flow_moved   the share of them at which a flow of patches has moved by over two of those deviations
    unexplained  the residual's energy, as a share of the images'
    overcrowded  whether there are so many particles that ghosts can explain the images
    rematched    whether a region was matched again, so that the flow has a new start
    """

    phase: Phase
    tracers: int
    changed: float
    ghosts: float
    faint: float
    moved: float
    flow_moved: float
    unexplained: float
    overcrowded: bool
    rematched: bool


def next_for_pair(rounds: Sequence[Round], cameras: int, pyramid_levels: int) -> Phase:
    """Return the phase that follows some rounds of a solve that began without any known particle."""
    last = rounds[-1]
    spent = sum(past.phase is last.phase for past in rounds)
    if last.phase is Phase.SETTLING:
        return Phase.SETTLING if _still_settles(rounds, spent) else Phase.POLISHING
    if last.phase is Phase.LEARNING:
        learns = last.rematched or (last.unexplained > _EXACT and (spent < 2 or _still_learns(rounds, spent)))
        is_done = last.unexplained <= _EXACT and last.changed < SETTLED and not was_crowded(rounds)
        return Phase.LEARNING if learns else Phase.POLISHING if is_done else Phase.SETTLING
    if last.phase is Phase.THINNING:
        thins = last.overcrowded and last.changed > CALM and (spent < _ROUNDS_TO_THIN or _still_thins(rounds))
        return Phase.THINNING if thins else Phase.LEARNING
    if len(rounds) < pyramid_levels - 1:
        return Phase.BLURRED
    if last.overcrowded:  # one round of searching comes first, as sharpened images must not teach the cameras
        return Phase.THINNING if last.phase is Phase.SEARCHING else Phase.SEARCHING
    # Real images may never calm down before their imaging is learnt, so each camera leads the search only once.
    is_clear = last.changed < MOSTLY_FOUND or (ghosts_are_few(rounds) and last.phase is Phase.SEARCHING)
    return Phase.LEARNING if is_clear or len(rounds) >= cameras else Phase.SEARCHING


def next_for_frame(rounds: Sequence[Round], cameras: int, pyramid_levels: int) -> Phase:
    """Return the phase that follows some rounds on a tracked frame. What one frame misses, the next ones find."""
    searches = len(rounds) == 1 or (rounds[-1].changed > CALM and len(rounds) < _ROUNDS_PER_FRAME)
    return Phase.SEARCHING if searches else Phase.POLISHING


def next_for_given(rounds: Sequence[Round], cameras: int, pyramid_levels: int) -> Phase:
    """Return the phase that follows some rounds on given particles.

    Each step of the imaging leaves a quarter of its error, so what two leave does not show.
    """
    return Phase.LEARNING if len(rounds) == 1 else Phase.POLISHING


def drift(rounds: Sequence[Round]) -> float:
    """Return how far some rounds have changed the tracers. It is 1 for a tenth of them, or for a deviation's move."""
    return sum(past.changed / MOSTLY_FOUND + past.moved for past in rounds)


def was_crowded(rounds: Sequence[Round]) -> bool:
    """Whether ghosts have crowded the images. Particles overlap so much there that they converge for little gain."""
    return any(past.overcrowded for past in rounds)


def ghosts_are_few(rounds: Sequence[Round]) -> bool:
    """Whether the decoys of the last round show that the images are not ambiguous."""
    return bool(rounds) and rounds[-1].ghosts < _FEW_GHOSTS and not rounds[-1].overcrowded


def flow_is_moving(rounds: Sequence[Round]) -> bool:
    """Whether the last round moved the flow in more places than tracers that came or went explain.

    Tied particles show only part of a flow's error, so a thin layer takes several fits to come out.
    """
    return bool(rounds) and rounds[-1].flow_moved > max(_PART_OF_FLOW, _AROUND_A_TRACER * rounds[-1].changed)


def _still_learns(rounds: Sequence[Round], spent: int) -> bool:
    """Whether the last round has lowered the residual much, has moved the tracers to a better fit, or has added some.

    In cluttered images some tracers always come and go, and move their neighbours. Only what exceeds that counts.
    """
    before, last = rounds[-2:]
    churn = last.changed / MOSTLY_FOUND
    fall = _LEAST_FALL if last.moved > max(_LEARNT, 2 * churn) else _LARGE_FALL
    improves = last.unexplained < (1 - fall) * before.unexplained
    return improves or _still_finds(rounds) or (churn > 0.5 and spent < _ROUNDS_TO_CALM)


def _still_settles(rounds: Sequence[Round], spent: int) -> bool:
    """Whether the last round has changed more than a few tracers, has added some, or has moved the flow.

    A few changes count too while they matter and are dying away. One quiet round may only have followed a poor camera.
    """
    before, last = rounds[-2:]
    dies_away = max(before.changed, last.changed) > _immaterial(last) and (spent == 1 or last.changed < before.changed)
    flows = flow_is_moving(rounds) and spent < _ROUNDS_TO_CALM
    return last.changed >= _FEW or dies_away or _still_finds(rounds) or flows


def _still_finds(rounds: Sequence[Round]) -> bool:
    """Whether the last round added tracers that matter, and clearly more than it took away."""
    before, last = rounds[-2:]
    return last.tracers / max(before.tracers, 1) - 1 > max(_immaterial(last), last.changed / 2)


def _immaterial(last: Round) -> float:
    """Return the share of the tracers that is nothing beside those which are ghosts, or barely significant in noise."""
    return max(last.ghosts / 10, _OF_THE_FAINT * last.faint * (last.unexplained > _EXACT), SETTLED)


def _still_thins(rounds: Sequence[Round]) -> bool:
    """Whether the last two rounds, in which four cameras have led the search, have changed the solution much."""
    before, _, last = rounds[-3:]
    falls = last.unexplained < (1 - _LARGE_FALL) * before.unexplained
    return falls or last.tracers > (1 + _THINNING_GAIN) * before.tracers
