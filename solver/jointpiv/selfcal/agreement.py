"""Whether the cameras agree about the particles, judged against decoys: the same cameras, moved or exchanged."""

from __future__ import annotations

import itertools

import numpy as np

from jointpiv.cameras.rig import Rig, shifted
from jointpiv.energy.observations import Observations
from jointpiv.images.peaks import find_peaks
from jointpiv.particles.ray_march import candidates, evidence_of

_PEAKS = 1500
_FLOOR = 0.15
_DECOY = 2.0  # blob sigmas
_SIGNIFICANT = 2.5
_SWAP_SIGNIFICANT = 5.0


class CameraAgreement:
    """Scores a rig by how bright the other cameras are, at best, along some peaks' lines of sight."""

    def __init__(self, observations: Observations) -> None:
        self.observations = observations.at_exposure(0)
        self.evidence = evidence_of(self.observations.images, self.observations.state)
        self.floor = max(_FLOOR, 3 * float(observations.noise.max()))
        self._peaks: dict[int, np.ndarray] = {}

    def _scores(self, rig: Rig, view: int) -> np.ndarray:
        if view not in self._peaks:
            peaks = find_peaks(self.observations.images[view], 3 * self.floor)
            self._peaks[view] = np.ascontiguousarray(peaks[:: 1 + len(peaks) // _PEAKS])
        return candidates(self.evidence, rig, view, self._peaks[view], self.floor, self.observations.domain, 1)[:, 0, 6]

    def is_aligned(self) -> bool:
        """Whether moving any one camera by a blob's width, in any direction, clearly makes things worse."""
        observations = self.observations
        true = self._scores(self.observations.rig, 0)
        for camera, step in itertools.product(range(1, observations.cameras), ((1, 1), (1, -1), (-1, 1), (-1, -1))):
            offsets = np.zeros((observations.cameras, 2))
            offsets[camera] = _DECOY * observations.psf.sigma * np.array(step)
            if _significance(true - self._scores(shifted(observations.rig, offsets), 0)) < _SIGNIFICANT:
                return False
        return True

    def better_order(self, shifts: np.ndarray) -> list[int] | None:
        """For each camera's images, the calibration that suits them, if that is clearly not their own.

        `shifts` (cameras, 2) is what cropping added to each camera's pixels.
        """
        rig = self.observations.rig
        count = self.observations.cameras
        own = list(range(count))
        orders = [list(order) for order in itertools.permutations(own)][1:] if count <= 4 else _exchanges(own)
        true = self._scores(rig, 0)
        best = None
        lead = _SWAP_SIGNIFICANT
        for order in orders:
            coefficients = rig.coefficients.copy()
            coefficients[..., :count] = coefficients[..., order]
            other = shifted(Rig(coefficients, rig.degree, rig.scale, rig.matrices[order]), shifts - shifts[order])
            scores = self._scores(other, 0)
            decoy = self._scores(shifted(other, 5.0 * np.array([(k % 2, k // 2) for k in own])), 0)
            gain = min(_significance(scores - true), _significance(scores - decoy))
            if gain > lead:
                best = order
                lead = gain
        return best


def _exchanges(own: list[int]) -> list[list[int]]:
    return [[{a: b, b: a}.get(k, k) for k in own] for a, b in itertools.combinations(own, 2)]


def _significance(differences: np.ndarray) -> float:
    """The mean of paired differences, in standard errors. Clipping keeps a few bright blobs from deciding."""
    clipped = np.clip(differences, -0.5, 0.5)
    return float(clipped.sum(dtype=float) / np.sqrt(np.square(clipped).sum(dtype=float) + 1e-9))
