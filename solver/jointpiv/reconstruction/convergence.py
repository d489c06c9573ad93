"""How far a solve has come and when it stops, judged by the share of the bright particles that a round changes."""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from jointpiv.compute.neighbours import nearest
from jointpiv.energy.observations import Observations
from jointpiv.energy.state import ParticleState
from jointpiv.images import estimates
from jointpiv.images.peaks import find_peaks

# Shares of a typical intensity.
BRIGHT = 0.2  # the sparsity term's knee: ghosts are pressed below it, so those above it carry the flow
_VISIBLE = 0.03  # three times what is pruned; a fainter particle is about to go
_PEAK = 0.1  # half of BRIGHT, as a peak between pixels is lower
_PEAK_SIGNIFICANCE = 3.0  # noise deviations, which chance passes at one pixel in a thousand

_MANY_FAINT = 0.1  # faint particles per bright one; a right solution has next to none
_CROWDED = 1.9  # bright particles per peak that an image shows apart; beyond it, ghosts can explain any image

# Shares of the bright particles that a round changes.
_MOSTLY_FOUND = 0.1  # nine in ten stay, so a median over the particles is a tracer's
_CALM = 0.02  # what is still missing is faint or hidden, and no longer disturbs its neighbours

# A surplus of ghosts that outlasts these, and no longer lowers the energy, may come from a wrong PSF. That is refined.
_ROUNDS_TO_THIN = 20
_LAST_BUT_ONE = 5  # tolerances, for the round before the last: one quiet round may only have followed a poor camera

# A solve has stalled if this many rounds bring none of these gains. Slow but successful ones do gain more.
_PATIENCE = 3
_CHANGE_GAIN = 0.85
_ENERGY_GAIN = 0.93
_TRACER_GAIN = 1.05

_PROGRESS_PER_ROUND = 0.07  # of what is left, so that the progress bar moves even while nothing converges


class Phase(Enum):
    """How far a solve has come."""

    SEARCHING = auto()  # most particles may still be ghosts
    THINNING = auto()  # there are so many ghosts that they explain the images
    THINNED = auto()  # the same, although few particles change any more
    LEARNING = auto()  # the decoys tell the tracers from the ghosts
    FOUND = auto()  # most particles are tracers
    SETTLING = auto()  # few particles change


def distinct_peaks(observations: Observations) -> int:
    """The most particle images that one camera shows apart in the first exposure."""
    views = range(observations.cameras)
    floors = np.maximum(_PEAK, _PEAK_SIGNIFICANCE * observations.noise)
    return max(len(find_peaks(observations.images[view], floors[view])) for view in views)


class ConvergenceMonitor:
    """`changes` and `energies` have one entry per round, and `tracers` one per trusted round. The rest is the last's.

    changes      the share of the bright particles that came or went; 1 in the first round
    energies     the data term, as a share of its value with no particles
    tracers      the number of particles that are believed; the loop adds it once they can be told from ghosts
    typical      the typical intensity
    bright       (n, 3) the bright particles' positions
    many_faint   whether faint particles abound, as they do while the images are ambiguous
    overcrowded  whether there are also so many bright ones that ghosts can explain the images
    """

    def __init__(self, observations: Observations, tolerance: float) -> None:
        """The particles have converged when a round changes less than the share `tolerance` of them."""
        self.changes: list[float] = []
        self.energies: list[float] = []
        self.tracers: list[int] = []
        self.typical = 1.0
        self.bright = np.empty((0, 3), np.float32)
        self.many_faint = False
        self.overcrowded = False
        self._tolerance = tolerance
        self._cameras = observations.cameras
        self._opened = 0
        self._may_thin = True
        self._most_particles = _CROWDED * distinct_peaks(observations)

    def record(self, particles: ParticleState, energy: float, radius: float) -> None:
        """Note the end of a round. A particle that has moved by less than `radius` voxels is unchanged."""
        before = self.bright
        self.typical = min(estimates.typical(particles.intensities), 1.0)  # the images' own is not led by a bright few
        self.bright = particles.first_positions.compress(particles.intensities > BRIGHT * self.typical, axis=0)
        both = len(self.bright) + len(before)
        kept = int(np.count_nonzero(nearest(self.bright, before, radius) >= 0))
        self.changes.append(max(both - 2 * kept, 0) / max(both, 1))
        self.energies.append(energy)
        visible = np.count_nonzero(particles.intensities > _VISIBLE * self.typical)
        self.many_faint = bool(visible > (1 + _MANY_FAINT) * len(self.bright))
        self.overcrowded = self.many_faint and bool(len(self.bright) > self._most_particles)
        if self._may_thin and len(self.changes) >= _ROUNDS_TO_THIN:
            self._may_thin = self.overcrowded and self._energy_falls
            if self.overcrowded and not self._may_thin:  # the refining that begins now needs its rounds
                self.reopen()

    def reopen(self) -> None:
        """Note a new beginning, such as a much changed flow: the rounds so far show neither convergence nor a stall."""
        self._opened = len(self.changes)

    @property
    def phase(self) -> Phase:
        """The phase that the rounds so far have led to."""
        if self.thinning:
            return Phase.THINNED if self.nearly_converged else Phase.THINNING
        if self.mostly_found:
            return Phase.SETTLING if self.nearly_converged else Phase.FOUND
        return Phase.LEARNING if self.trusted else Phase.SEARCHING

    @property
    def thinning(self) -> bool:
        """Whether the particles are overcrowded, and the loop has yet to thin the ghosts out."""
        return self.overcrowded and self._may_thin

    @property
    def mostly_found(self) -> bool:
        """Whether most particles are tracers. Until then, ghosts would teach the wrong PSF, gains and smoothness."""
        return min(self.changes, default=1.0) < _MOSTLY_FOUND and not self.thinning

    @property
    def trusted(self) -> bool:
        """Whether the tracers may teach the imaging and the flow's prior.

        Real images may never calm down before they have, as their misfit keeps making ghosts. So after a few rounds
        the decoys decide who is a tracer, unless there are so many ghosts that they explain the images.
        """
        return self.mostly_found or (len(self.changes) >= self._cameras and not self.overcrowded)

    @property
    def is_at_lowest(self) -> bool:
        """Whether no earlier round has explained the images better than the last."""
        return self.energies[-1] <= min(self.energies)

    @property
    def nearly_converged(self) -> bool:
        """Whether the last round changed only a few particles."""
        return bool(self.changes) and self.changes[-1] < _CALM

    @property
    def converged(self) -> bool:
        """Whether the last round was within the tolerance, and the one before it nearly. The first does not count."""
        recent = self.changes[1:][-2:]
        settled = len(self.changes) > self._opened + 1
        return settled and recent[-1] < self._tolerance and recent[0] / _LAST_BUT_ONE < self._tolerance

    @property
    def stalled(self) -> bool:
        """Whether every camera has had its turn to propose, and the last rounds have brought no gain."""
        if len(self.changes) <= max(self._cameras, self._opened) + _PATIENCE:
            return False
        calmer = min(self.changes[-_PATIENCE:]) < _CHANGE_GAIN * min(self.changes[:-_PATIENCE])
        more = len(self.tracers) > _PATIENCE and self.tracers[-1] > _TRACER_GAIN * max(self.tracers[:-_PATIENCE])
        return not (calmer or more or self._energy_falls)

    @property
    def _energy_falls(self) -> bool:
        return self.energies[-1] < _ENERGY_GAIN * self.energies[-1 - _PATIENCE]

    @property
    def share_done(self) -> float:
        """A guess from 0 to 1, for the progress bar: the changes fall about geometrically to the tolerance."""
        by_rounds = 1 - (1 - _PROGRESS_PER_ROUND) ** len(self.changes)
        if not (self.changes and self._tolerance):
            return by_rounds
        return max(float(np.log(max(self.changes[-1], self._tolerance)) / np.log(self._tolerance)), by_rounds)
