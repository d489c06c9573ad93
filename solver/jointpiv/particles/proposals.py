"""New particles from residual images (the paper's section 3.2)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from jointpiv.compute.neighbours import mutually_nearest
from jointpiv.compute.threads import thread_map
from jointpiv.energy.observations import Observations
from jointpiv.energy.state import ParticleState
from jointpiv.flow.field import Flow
from jointpiv.flow.first_guess import USUAL_REACH
from jointpiv.flow.seeding import mean_spacing
from jointpiv.images.peaks import find_peaks
from jointpiv.particles.ray_march import march_rays, with_masks_marked

SHARE = 0.3  # of its score, that a proposal starts with: about three proposals compete for each peak's light

_FAINTEST_PEAK = 0.008  # of a typical one; the sparsity term removes anything fainter even from perfect images
_PEAK_SIGNIFICANCE = 3.5  # noise deviations: chance gives 2 such peaks in 10,000 pixels, far fewer than any seeding
_LOWEST_FLOOR = 0.003  # of a score; below it lies the round-off of drawing
_FALSE_ALARMS = 3e-6  # per step along a line of sight, from noise alone: one in some hundred lines gets a false point
_LONE_SIGNIFICANCE = 3.0  # noise deviations in every camera, for a point that the other exposure does not confirm

# A particle that the flow does not confirm must be clear: above what ghosts reach, and twice the residual.
_CLEAR = 0.12
_CLEAR_OF_RESIDUAL = 2.0


class _Effort(NamedTuple):
    """The proposals per line of sight, and the lowest score over r."""

    depths: int
    floor: float


# In ambiguous images the true depth is seldom the best, so many are offered and left to compete. Later most
# peaks are what is left beside particles that are known, and each proposal there only costs time.
_BOLD = _Effort(5, 0.1)
_SPARING = _Effort(2, 0.4)


class Guidance(NamedTuple):
    """How proposals get their second position.

    flow     carries a point from one exposure to the other
    longest  the largest displacement that is allowed, in voxels, or None for any
    elastic  whether particles may differ from the flow, so that those it misses are sought too
    """

    flow: Flow
    longest: float | None
    elastic: bool


def propose(
    observations: Observations, residual: np.ndarray, rms: float, turn: int, ambiguous: bool, guidance: Guidance | None
) -> ParticleState:
    """Candidates in the observations' domain, from (views, rows, columns) residual images of about this `rms`.

    `turn` chooses the cameras whose peaks are followed. `guidance` is None for a single exposure.
    """
    effort = _BOLD if ambiguous else _SPARING
    floor = max(effort.floor * rms, _LOWEST_FLOOR)
    search = _Search(observations, residual, turn)
    if guidance is None:
        return search.seen_in_all_views(floor, effort.depths, None)
    travel = guidance.flow.longest(observations.domain)
    proposals = search.seen_in_all_views(floor, effort.depths, guidance.flow, travel)
    if guidance.elastic:
        proposals += search.linked_by_distance(rms, guidance.flow, travel, guidance.longest or USUAL_REACH)
    if guidance.longest:
        return proposals[np.linalg.norm(proposals.displacements, axis=1) <= guidance.longest]
    return proposals


def unlinked_candidates(observations: Observations, floor: float, depths: int) -> list[np.ndarray]:
    """For each exposure alone, (n, 4) rows of x, y, z and score: up to `depths` per peak, all above `floor`."""
    return _Search(observations, observations.images, 0).by_exposure(floor, depths)


class _Search:
    """One set of residual images, made ready for marching."""

    def __init__(self, observations: Observations, residual: np.ndarray, turn: int) -> None:
        cameras = observations.cameras
        self._observations = observations
        self._residual = residual
        self._marked = with_masks_marked(residual, observations.flags)
        self._noise = float(observations.noise.mean())
        # The exposures follow opposite cameras, so that a peak hidden in one is seen in the other.
        self._views = [t * cameras + (turn + t * (cameras // 2)) % cameras for t in range(observations.exposures)]

    def seen_in_all_views(self, floor: float, depths: int, flow: Flow | None, travel: float = 0.0) -> ParticleState:
        """Many weak proposals. Two exposures are joined by `flow`, whose longest displacement is `travel`."""
        observations = self._observations
        proposals = ParticleState.empty(observations.exposures, observations.cameras)
        least = self._above_noise(floor, len(observations.images))
        for view, peaks in zip(self._views, self._peaks(floor), strict=True):
            positions, scores = march_rays(
                self._marked, observations.rig, view, peaks, least, observations.domain, depths, flow, travel
            )
            proposals += ParticleState.of(positions, SHARE * scores, observations.cameras)
        return proposals

    def by_exposure(self, floor: float, depths: int, travel: float = 0.0) -> list[np.ndarray]:
        """For each exposure alone, (n, 4) rows of x, y, z and score. The second may lie `travel` outside the domain."""
        observations = self._observations
        least = max(self._above_noise(floor, observations.cameras), _LONE_SIGNIFICANCE * self._noise)
        found = []
        for exposure, (view, peaks) in enumerate(zip(self._views, self._peaks(floor), strict=True)):
            domain = observations.domain.grown(exposure * travel)
            positions, scores = march_rays(self._marked, observations.rig, view, peaks, least, domain, depths)
            found.append(np.c_[positions[:, 0], scores])
        return found

    def linked_by_distance(self, rms: float, flow: Flow, travel: float, reach: float) -> ParticleState:
        """Clear particles that the flow misses: each exposure's own, paired within `reach` voxels of the flow."""
        first, second = self.by_exposure(max(_CLEAR, _CLEAR_OF_RESIDUAL * rms), _SPARING.depths, travel)
        unambiguous = mean_spacing(max(len(first), len(second)), self._observations.domain) / 2
        a, b = mutually_nearest(first[:, :3] + flow(first[:, :3]), second[:, :3], min(reach, unambiguous))
        positions = np.stack([first[a, :3], second[b, :3]], axis=1)
        return ParticleState.of(positions, SHARE * np.minimum(first[a, 3], second[b, 3]), self._observations.cameras)

    def _peaks(self, floor: float) -> list[np.ndarray]:
        def of_view(view: int) -> np.ndarray:
            least = max(floor, _FAINTEST_PEAK, _PEAK_SIGNIFICANCE * self._observations.noise[view])
            return find_peaks(self._residual[view], least)

        return thread_map(of_view, self._views)

    def _above_noise(self, floor: float, views: int) -> float:
        """`floor`, or the score that noise reaches in all other views with the probability _FALSE_ALARMS if higher."""
        return max(floor, -special.ndtri(_FALSE_ALARMS ** (1 / (views - 1))) * self._noise)
