"""Whether the cameras agree about the particles, judged against decoys: the same cameras, moved or exchanged."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from jointpiv.cameras.rig import Rig, shifted
from jointpiv.compute.statistics import ABOVE_NOISE, SIGNIFICANT, thinned
from jointpiv.energy.observations import Observations
from jointpiv.images.peaks import find_peaks
from jointpiv.particles.ray_march import candidates_by_peak, with_masks_marked

_FLOOR = 0.15  # of a typical peak: the faintest that could be reported as a particle
_BRIGHT_PEAK = 3.0  # floors; such a particle shows above the floor in every camera, even off its centre
_DECOY = 2.0  # sigmas along both axes, where a particle image has nothing left of its peak
LEAST_STANDARD_ERRORS = 2.5  # standard errors, against each of about ten decoys; a miss only costs a self-calibration
_GLANCE = 4  # every so many peaks are tried first: for cameras that agree, those leave no doubt
_SWAP_DECOY = 5.0  # pixels: beyond the widest particle image that is drawn
_MOST_FOR_ALL_ORDERS = 4  # cameras, which have 23 other orders; of more, only two at a time are exchanged
_LARGEST_DIFFERENCE = 0.5  # of a typical peak, so that a few bright particles do not decide


class CameraAgreement:
    """Scores a rig by how bright the other cameras are, at best, along the lines of sight of the `lead` one's peaks.

    `shifts` (cameras, 2) is what cropping added to each camera's pixels.
    """

    def __init__(self, observations: Observations, shifts: np.ndarray, lead: int = 0) -> None:
        first = observations.at_exposure(0)
        self._rig = first.first_rig
        self._domain = first.domain
        self._sigma = first.psf.sigma
        self._shifts = shifts
        self._lead = lead
        self._first = first
        self._floor = max(_FLOOR, ABOVE_NOISE * float(observations.noise.max()))
        peaks = find_peaks(first.images[lead], _BRIGHT_PEAK * self._floor)
        self._peaks = np.ascontiguousarray(thinned(peaks))
        self.own_scores = self.scores(self._rig)

    @cached_property
    def _marked(self) -> np.ndarray:
        return with_masks_marked(self._first.images, self._first.flags)

    def free_memory(self) -> None:
        """Drop the copy of the images that scores are read from. A further score makes it again."""
        vars(self).pop("_marked", None)

    @cached_property
    def is_aligned(self) -> bool:
        """Whether moving any one camera by a particle image's width, in any direction, is clearly worse."""
        for moved in (decoy for camera in range(len(self._shifts)) for decoy in self._decoys(camera)):
            if significance(self.own_scores[::_GLANCE] - self.scores(moved, _GLANCE)) > SIGNIFICANT:
                continue
            if significance(self.own_scores - self.scores(moved)) < LEAST_STANDARD_ERRORS:
                return False
        return True

    @property
    def shows_odd_camera(self) -> bool:
        """Whether one camera could be moved at no clear cost, while another is beyond doubt in its place.

        Where few particles are in view of all, no camera may be seen to agree. That alone proves nothing.
        """
        decoys = map(self._decoys, range(len(self._shifts)))
        losses = [significance(self.own_scores - np.mean(list(map(self.scores, decoy)), axis=0)) for decoy in decoys]
        return min(losses) < LEAST_STANDARD_ERRORS and max(losses) > SIGNIFICANT

    @cached_property
    def better_order(self) -> list[int] | None:
        """For each camera's images, the calibration that suits them; None unless that is clearly not their own."""
        rig = self._rig
        count = len(self._shifts)
        best = None
        lead = SIGNIFICANT
        for order in _other_orders(count):
            exchanged = Rig(rig.coefficients.take(order, 2), rig.degree, rig.scale, rig.matrices[order])
            exchanged = shifted(exchanged, self._shifts - self._shifts[order])
            if (gain := self.gain(exchanged, lead)) > lead:
                best = order
                lead = gain
        return best

    def gain(self, rig: Rig, least: float, changed: Sequence[int] = ()) -> float:
        """In standard errors, how much better another rig is than this one and, if by `least`, than its own decoys.

        Each `changed` camera must count in it. One that no longer sees the volume would just cease to object.
        The decoys lie to both sides, as the scores of such a camera may well fall towards one.
        """
        if (glance := significance(self.scores(rig, _GLANCE) - self.own_scores[::_GLANCE])) < 0:
            return glance
        scores = self.scores(rig)
        if (gain := significance(scores - self.own_scores)) <= least:
            return gain
        cameras = range(len(self._shifts))
        decoys = [[(k % 2, k // 2) for k in cameras], *([(k == one,) * 2 for k in cameras] for one in changed)]
        moved = (shifted(rig, way * _SWAP_DECOY * np.array(offsets)) for offsets in decoys for way in (1, -1))
        return min(gain, *(significance(scores - self.scores(decoy)) for decoy in moved))

    def scores(self, rig: Rig, stride: int = 1) -> np.ndarray:
        """(peaks / stride,) under any rig. `own_scores` are those under the observations' own."""
        peaks = np.ascontiguousarray(self._peaks[::stride])
        return candidates_by_peak(self._marked, rig, self._lead, peaks, self._floor, self._domain, 1)[:, 0, 6]

    def _decoys(self, camera: int) -> Iterator[Rig]:
        """The rig with one camera moved by a particle image's width, in each of four directions."""
        for step in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
            offsets = np.zeros(self._shifts.shape)
            offsets[camera] = _DECOY * self._sigma * np.array(step)
            yield shifted(self._rig, offsets)


def has_odd_camera(observations: Observations, shifts: np.ndarray) -> bool:
    """Whether one camera shows other particles than the rest. Two lead in turn, as its own peaks tell little."""
    return any(CameraAgreement(observations, shifts, lead).shows_odd_camera for lead in (0, 1))


def _other_orders(count: int) -> list[list[int]]:
    given = range(count)
    if count <= _MOST_FOR_ALL_ORDERS:
        return [list(order) for order in itertools.permutations(given)][1:]
    return [[{a: b, b: a}.get(k, k) for k in given] for a, b in itertools.combinations(given, 2)]


def significance(differences: np.ndarray) -> float:
    """The mean of (n,) paired differences, in standard errors."""
    clipped = np.clip(differences, -_LARGEST_DIFFERENCE, _LARGEST_DIFFERENCE)
    return float(clipped.sum(dtype=float) / np.sqrt(np.square(clipped).sum(dtype=float) + 1e-9))
