"""New particles from residual images (the paper's section 3.2)."""

from __future__ import annotations

import numpy as np
from scipy import special

from jointpiv.compute.threads import thread_map
from jointpiv.energy.observations import Observations
from jointpiv.energy.state import ParticleState
from jointpiv.flow.field import Flow
from jointpiv.images.peaks import find_peaks
from jointpiv.particles.merging import mutually_nearest
from jointpiv.particles.ray_march import evidence_of, march

SHARE = 0.3  # of its apparent intensity, that a proposal starts with
_FAINTEST_PEAK = 0.008
_PEAK_SIGNIFICANCE = 3.5  # noise standard deviations
_FALSE_ALARMS = 3e-6  # per step along a line of sight, from noise alone
_CLEAR = 0.12  # the least evidence for a particle that is proposed without the flow's support


class Proposer:
    """Searches one set of residual images. `turn` chooses the cameras whose peaks are followed."""

    def __init__(self, observations: Observations, residual: np.ndarray, turn: int) -> None:
        self.observations = observations
        self.residual = residual
        self.turn = turn
        self.noise = float(observations.noise.mean())
        self.evidence = evidence_of(residual, observations.state)

    def _peaks(self, floor: float) -> list[tuple[int, np.ndarray]]:
        cameras = self.observations.cameras
        views = [t * cameras + (self.turn + t * (cameras // 2)) % cameras for t in range(self.observations.exposures)]

        def peaks(view: int) -> tuple[int, np.ndarray]:
            return view, find_peaks(
                self.residual[view], max(floor, _FAINTEST_PEAK, _PEAK_SIGNIFICANCE * self.observations.noise[view])
            )

        return thread_map(peaks, views)

    def _above_noise(self, floor: float, views: int) -> float:
        """The more views must agree, the less each needs to stand out."""
        return max(floor, -special.ndtri(_FALSE_ALARMS ** (1 / (views - 1))) * self.noise)

    def supported(self, floor: float, depths: int, flow: Flow | None, longest: float = 0.0) -> ParticleState:
        """Many weak proposals that every view shows, with both exposures joined by `flow` if there are two."""
        observations = self.observations
        cloud = ParticleState.empty(self.observations.exposures, self.observations.cameras)
        least = self._above_noise(floor, len(observations.images))
        for view, peaks in self._peaks(floor):
            positions, heights = march(
                self.evidence, observations.rig, view, peaks, least, observations.domain, depths, flow, longest
            )
            cloud += ParticleState.of(positions, SHARE * heights, observations.cameras)
        return cloud

    def each_exposure(self, floor: float, depths: int, longest: float = 0.0) -> list[np.ndarray]:
        """For each exposure alone, (n, 4) rows of x, y, z and apparent intensity."""
        observations = self.observations
        found = []
        least = max(self._above_noise(floor, observations.cameras), 3 * self.noise)
        for exposure, (view, peaks) in enumerate(self._peaks(floor)):
            positions, heights = march(
                self.evidence,
                observations.rig,
                view,
                peaks,
                least,
                observations.domain.grown(exposure * longest),
                depths,
            )
            found.append(np.c_[positions[:, 0], heights])
        return found

    def linked(self, level: float, flow: Flow, longest: float, reach: float) -> ParticleState:
        """Clear particles that the flow misses: each exposure's own, paired within `reach` of the flow."""
        first, second = self.each_exposure(max(_CLEAR, 2 * level), 2, longest)
        crowded = (np.prod(self.observations.domain.size) / max(len(first), len(second), 1)) ** (1 / 3)
        a, b = mutually_nearest(first[:, :3] + flow(first[:, :3]), second[:, :3], min(reach, crowded / 2))
        positions = np.stack([first[a, :3], second[b, :3]], axis=1)
        return ParticleState.of(positions, SHARE * np.minimum(first[a, 3], second[b, 3]), self.observations.cameras)
