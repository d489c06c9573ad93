"""Counting the particles after each round, to tell how far the solve has come and when to stop."""

from __future__ import annotations

import numpy as np

from jointpiv.energy.observations import Observations
from jointpiv.energy.state import ParticleState
from jointpiv.images import estimates as statistics
from jointpiv.images.peaks import find_peaks
from jointpiv.particles.merging import nearest

BRIGHT = 0.2
_FAINT = 0.03  # of a typical particle; the bright ones carry the flow
_MANY_FAINT = 0.1  # per bright one
_CROWDED = 1.9  # bright particles per peak that an image shows apart
_PEAK = 0.1

# The share of the bright particles that a round changes.
_ALMOST_SETTLED = 0.1
_CALM = 0.02
_SETTLED = 0.001
_ROUNDS_TO_THIN = 20  # a crowd that is still there by then may be the optics' fault
_PATIENCE = 3  # rounds without gain


class ConvergenceMonitor:
    """`changes` and `energies` have one entry per round; the rest describes the last round.

    overcrowded  there are so many particles, and so many faint ones, that ghosts can explain the images
    """

    def __init__(self, observations: Observations) -> None:
        self.changes: list[float] = []
        self.energies: list[float] = []
        self.typical = 0.6
        self.bright = np.empty((0, 3), np.float32)
        self.many_faint = self.overcrowded = False
        self._cameras = observations.cameras
        self._room = _CROWDED * max(
            len(find_peaks(image, _PEAK)) for image in observations.images[: observations.cameras]
        )

    def take(self, cloud: ParticleState, energy: float, tolerance: float) -> None:
        """A particle that has moved by less than `tolerance` voxels is unchanged."""
        before = self.bright
        self.typical = statistics.typical(cloud.intensities)
        self.bright = cloud.first_positions.compress(cloud.intensities > BRIGHT * self.typical, axis=0)
        both = len(self.bright) + len(before)
        kept = int(np.count_nonzero(nearest(self.bright, before, tolerance) >= 0))
        self.changes.append(max(both - 2 * kept, 0) / max(both, 1))
        self.energies.append(energy)
        visible = np.count_nonzero(cloud.intensities > _FAINT * self.typical)
        self.many_faint = bool(visible > (1 + _MANY_FAINT) * len(self.bright))
        self.overcrowded = self.many_faint and bool(len(self.bright) > self._room)

    @property
    def almost_settled(self) -> bool:
        """Until then, ghosts would teach the wrong blob size, flicker and smoothness."""
        thinning = self.overcrowded and len(self.changes) < _ROUNDS_TO_THIN
        return min(self.changes, default=1.0) < _ALMOST_SETTLED and not thinning

    @property
    def calm(self) -> bool:
        return self.changes[-1] < _CALM

    @property
    def finished(self) -> bool:
        """Whether the particles have settled, or have stopped getting better."""
        if len(self.changes) > 2 and max(self.changes[-1], self.changes[-2] / 5) < _SETTLED:
            return True
        if len(self.changes) <= self._cameras + _PATIENCE:
            return False
        calmer = min(self.changes[-_PATIENCE:]) < 0.85 * min(self.changes[:-_PATIENCE])
        return not (calmer or self.energies[-1] < 0.93 * self.energies[-1 - _PATIENCE])

    @property
    def share_done(self) -> float:
        calm = np.log(max(self.changes[-1], _SETTLED)) / np.log(_SETTLED) if self.changes else 0.0
        return max(calm, 1 - 0.93 ** len(self.changes))
