"""New particles from residual images (the paper's section 3.2)."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from jointpiv.cameras.rig import Rig, shifted
from jointpiv.compute.neighbours import mutually_nearest, nearest
from jointpiv.compute.statistics import ABOVE_NOISE, CLEAR_PEAK
from jointpiv.compute.threads import thread_map
from jointpiv.energy.observations import Observations
from jointpiv.energy.sparsity import LEAST_RMS
from jointpiv.energy.state import ParticleState
from jointpiv.flow.field import USUAL_REACH, Flow
from jointpiv.flow.seeding import mean_spacing
from jointpiv.images.estimates import FAINTEST_TRACER
from jointpiv.images.peaks import find_peaks
from jointpiv.particles.pruning import SAME_PROPOSAL
from jointpiv.particles.ray_march import march_rays, with_masks_marked
from jointpiv.particles.shade import shaded_particles
from jointpiv.psf.filters import matched_filter

TRUE_RIG = 0  # as a kind of proposal: through the true rig, from every peak
SHARE = 0.3  # of its score, that a proposal starts with: about three proposals compete for each peak's light

_DECOY_TILE = 8  # pixels: larger than a particle image, and far smaller than anything that the light varies over
_PEAK_SIGNIFICANCE = 3.5  # noise deviations: chance gives 2 such peaks in 10,000 pixels, far fewer than any seeding
_FALSE_ALARMS = 3e-6  # from noise, per step along a line of sight: one in some hundred lines then gets a false point
_MEAN_SIGNIFICANCE = 4.0  # standard errors of the other views' mean; with the peak's own, that is about a particle's 5
_LEAST_VIEW = 0.4  # noise deviations; a particle that is barely significant shows that much in nine views of ten
_NEAR = 3.0  # sigmas: a particle's image, or a streak's brightest part, has its peak within that
_OVER_LOCAL_NOISE = 0.7  # of a peak's least significance, against its pixel's variance, which its own light has raised
_LOWEST_FLOOR = 0.003  # of a score; below it lies the round-off of drawing


class _Effort(NamedTuple):
    """The proposals per line of sight, and the lowest score over r."""

    depths: int
    floor: float


# In ambiguous images the true depth is seldom the best, so many are offered and left to compete. Later most
# peaks are what is left beside particles that are known, and each proposal there only costs time.
_BOLD = _Effort(5, 0.1)
_SPARING = _Effort(2, 0.4)
# In noisy images that are mostly explained, few peaks are left, and their particles may be lost in the noise of their
# faintest view. So the views' mean decides, and that seldom ranks the true depth below the second.
_BY_MEAN = _Effort(2, 0.1)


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
    observations: Observations, residual: np.ndarray, rms: float, turn: int, ambiguous: bool, guidance: Guidance | None,
    kinds: Sequence[int] = (TRUE_RIG,), near: np.ndarray | None = None,
) -> ParticleState:  # fmt: skip
    """Candidates in the observations' domain, from (views, rows, columns) residual images of about this `rms`.

    `turn` chooses the cameras whose peaks are followed. `guidance` is None for a single exposure.
    Each of `kinds` is TRUE_RIG, or else n for decoys from every n-th peak. Given (m, exposures, 3) positions, only the
    peaks `near` their images are followed, and those of all cameras in turn.
    """
    effort = _BOLD if ambiguous else _SPARING if observations.weights is None else _BY_MEAN
    floor = max(effort.floor * rms, _LOWEST_FLOOR)
    if effort is _BY_MEAN:  # the filter blurs dense images, so it serves only once noise is what hides particles
        residual, factors = matched_filter(residual, observations.psf, observations.volume.centre)
        observations = replace(observations, noise=observations.noise * factors)
    turns = [turn] if near is None else range(observations.cameras)
    centres = None if near is None else observations.project(near)
    peaks = [_leading_peaks(observations, residual, turn, floor, centres) for turn in turns]
    marked = with_masks_marked(residual, observations.flags, in_place=effort is _BY_MEAN)
    searches = [_Search(observations, marked, of_turn, floor) for of_turn in peaks]
    proposals = ParticleState.empty(observations.exposures, observations.cameras)
    travel = 0.0 if guidance is None else guidance.flow.longest(observations.domain)
    # One exposure alone must show a point clearly. Where little is left, half a faint tracer's light is clear.
    clear = float(np.clip(max(CLEAR_PEAK * observations.noise.max(), 2 * rms), FAINTEST_TRACER / 2, FAINTEST_TRACER))
    for search, kind in itertools.product(searches, kinds):
        guided = search.seen_in_all_views(kind, effort, guidance and guidance.flow, travel)
        proposals += guided
        if guidance and guidance.elastic:
            lone = search.by_exposure(kind, clear, _SPARING.depths, travel)
            if len(observations.shadows.views) and not ambiguous:
                shaded = _not_among(search.shaded(kind, lone, guidance.flow), guided)
                guided += shaded
                proposals += shaded
            linked = search.linked_by_distance(kind, lone, guidance.flow, guidance.longest or USUAL_REACH)
            proposals += _not_among(linked, guided)  # where the flow finds a partner, that is the likelier one
    if guidance and guidance.longest:
        return proposals[np.linalg.norm(proposals.displacements, axis=1) <= guidance.longest]
    return proposals


def unlinked_candidates(observations: Observations, floor: float, depths: int) -> list[np.ndarray]:
    """For each exposure alone, (n, 4) rows of x, y, z and score: up to `depths` per peak, all above `floor`."""
    marked = with_masks_marked(observations.images, observations.flags)
    peaks = _leading_peaks(observations, observations.images, 0, floor)
    return _Search(observations, marked, peaks, floor).by_exposure(TRUE_RIG, floor, depths)


def _not_among(proposals: ParticleState, others: ParticleState) -> ParticleState:
    taken = [nearest(proposals.positions[:, t], others.positions[:, t], SAME_PROPOSAL) >= 0 for t in range(2)]
    return proposals[~(taken[0] | taken[1])]


def _leading_peaks(
    observations: Observations, residual: np.ndarray, turn: int, floor: float, near: np.ndarray | None = None
) -> dict[int, np.ndarray]:
    """Return the (m, 3) peaks above `floor` of the views that lead in this `turn`.

    Given the (views, n, 2) centres of some particle images, only the peaks `near` those count.
    """
    cameras = observations.cameras
    # The exposures follow opposite cameras, so that a peak hidden in one is seen in the other.
    views = [t * cameras + (turn + t * (cameras // 2)) % cameras for t in range(observations.exposures)]

    def peaks_of(view: int) -> np.ndarray:
        least = _PEAK_SIGNIFICANCE * observations.noise[view]
        peaks = find_peaks(residual[view], max(floor, LEAST_RMS, least))
        if observations.weights is not None:  # what is left beside a bright particle is mostly its own noise
            columns, rows = np.rint(peaks[:, :2]).astype(int).T
            peaks = peaks[peaks[:, 2] * np.sqrt(observations.weights[view, rows, columns]) > _OVER_LOCAL_NOISE * least]
        if near is not None:
            places = np.pad(near[view], ((0, 0), (0, 1)))
            peaks = peaks[nearest(peaks * np.array([1, 1, 0]), places, _NEAR * observations.psf.sigma) >= 0]
        return peaks

    return dict(zip(views, thread_map(peaks_of, views), strict=True))


class _Search:
    """Residual images with their masks `marked`, and the `peaks` from which they are marched, by their views."""

    def __init__(
        self, observations: Observations, marked: np.ndarray, peaks: dict[int, np.ndarray], floor: float
    ) -> None:
        self._observations = observations
        self._marked = marked
        self._peaks = peaks
        self._floor = floor
        self._noise = float(observations.noise.mean())

    def seen_in_all_views(self, kind: int, effort: _Effort, flow: Flow | None, travel: float) -> ParticleState:
        """Many weak proposals. Two exposures are joined by `flow`, whose longest displacement is `travel`."""
        observations = self._observations
        proposals = ParticleState.empty(observations.exposures, observations.cameras)
        least = self._above_noise(self._floor, len(observations.images))
        mean = 0.0
        if effort is _BY_MEAN:
            least = max(self._floor, _LEAST_VIEW * self._noise)
            mean = _MEAN_SIGNIFICANCE * self._noise / np.sqrt(len(observations.images) - 1)
        for view, peaks in self._peaks.items():
            along = (self._rig(kind), view, self._some(peaks, kind), least, observations.domain, effort.depths)
            positions, scores = march_rays(
                self._marked, *along, flow, travel, observations.shake, observations.shadows, mean
            )
            proposals += ParticleState.of(positions, SHARE * scores, observations.cameras, kind != TRUE_RIG)
        return proposals

    def by_exposure(self, kind: int, floor: float, depths: int, travel: float = 0.0) -> list[np.ndarray]:
        """For each exposure alone, (n, 4) rows of x, y, z and score. The second may lie `travel` outside the domain."""
        observations = self._observations
        least = max(self._above_noise(floor, observations.cameras), ABOVE_NOISE * self._noise)
        found = []
        for exposure, (view, peaks) in enumerate(self._peaks.items()):
            high = peaks[peaks[:, 2] > floor]
            along = (self._rig(kind), view, high if exposure else self._some(high, kind), least)
            domain = observations.domain.grown(exposure * travel)
            positions, scores = march_rays(
                self._marked, *along, domain, depths, None, 0.0, observations.shake, observations.shadows
            )
            found.append(np.c_[positions[:, 0], scores])
        return found

    def shaded(self, kind: int, lone: list[np.ndarray], flow: Flow) -> ParticleState:
        """Return those of each exposure's `lone` points that only some cameras show at the other."""
        rows = (lone[0], self._some(lone[1], kind))
        first, second = (
            shaded_particles(self._observations, self._rig(kind), self._marked, rows[t], t, flow) for t in range(2)
        )
        both = first + second
        return replace(both, intensities=SHARE * both.intensities, decoys=np.full(len(both), kind != TRUE_RIG))

    def linked_by_distance(self, kind: int, lone: list[np.ndarray], flow: Flow, reach: float) -> ParticleState:
        """Clear particles that the flow misses: each exposure's own, paired within `reach` voxels of the flow."""
        first, second = lone
        unambiguous = mean_spacing(max(len(first), len(second)), self._observations.domain) / 2
        a, b = mutually_nearest(first[:, :3] + flow(first[:, :3]), second[:, :3], min(reach, unambiguous))
        positions = np.stack([first[a, :3], second[b, :3]], axis=1)
        intensities = SHARE * np.minimum(first[a, 3], second[b, 3])
        return ParticleState.of(positions, intensities, self._observations.cameras, kind != TRUE_RIG)

    def _rig(self, kind: int) -> Rig:
        observations = self._observations
        return observations.rig if kind == TRUE_RIG else shifted(observations.rig, observations.decoy_offsets)

    def _some(self, peaks: np.ndarray, kind: int) -> np.ndarray:
        """Return the peaks that propose this kind. Decoys come from fixed tiles, whatever the other peaks are."""
        if kind == TRUE_RIG:
            return peaks
        return peaks[(peaks[:, 0] // _DECOY_TILE + 3 * (peaks[:, 1] // _DECOY_TILE)) % kind == 0]

    def _above_noise(self, floor: float, views: int) -> float:
        """`floor`, or the score that noise reaches in all other views as seldom as is allowed, if higher."""
        return max(floor, -special.ndtri(_FALSE_ALARMS ** (1 / (views - 1))) * self._noise)
