"""What the images show where the volume is seen: how many particle images, how many are overexposed or unexplained."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jointpiv.cameras import rig
from jointpiv.cameras.coverage import footprint
from jointpiv.compute.statistics import CLEAR_PEAK, SMALL_SAMPLE, thinned
from jointpiv.compute.threads import thread_map
from jointpiv.energy.comparison import TILE
from jointpiv.energy.fit import Fit
from jointpiv.energy.observations import Observations
from jointpiv.images.estimates import FAINTEST_TRACER
from jointpiv.images.flags import MASKED, SATURATED
from jointpiv.images.peaks import find_peaks
from jointpiv.particles.clusters import Clusters
from jointpiv.particles.ray_march import candidates_by_peak, with_masks_marked

_EXPLAINED = 1 / 3  # of a peak, that must be drawn: brightness differs that much between cameras, and places a little
_NEGLIGIBLE = 0.002  # share of the particle images; it is not worth asking where so few belong
_RIM = 32.0  # voxels around the domain that may be lit, as the domain follows the light only to about that


class ParticleImages(NamedTuple):
    """For each camera, the rows and the columns of the clear peaks in the first exposure of some observations."""

    observations: Observations
    pixels: list[tuple[np.ndarray, np.ndarray]]

    @classmethod
    def of(cls, observations: Observations) -> ParticleImages:
        """Find the particle images within the volume's outline. Faint peaks may be a bright one's rings."""
        outlines = rig.project(observations.rig, observations.volume.lattice(3)[:, None].astype(np.float32))

        def of_camera(k: int) -> tuple[np.ndarray, np.ndarray]:
            window = footprint(outlines[k], observations.images[k].shape)
            image = np.ascontiguousarray(observations.images[k][window])
            peaks = find_peaks(image, max(CLEAR_PEAK * observations.noise[k], FAINTEST_TRACER / 2))
            columns, rows = np.rint(peaks[:, :2] + (window[1].start, window[0].start)).astype(int).T
            counted = observations.flags[k, rows, columns] != MASKED
            return rows[counted], columns[counted]

        return cls(observations, thread_map(of_camera, range(observations.cameras)))

    @property
    def density(self) -> float:
        """Per sigma^2 of the seeded region, on average over the cameras. Overlapping images count as one."""
        tiles = [len(np.unique(rows // TILE * 65536 + columns // TILE)) for rows, columns in self.pixels]
        area = max(sum(tiles), 1) * (TILE / self.observations.psf.sigma) ** 2
        return sum(len(rows) for rows, _ in self.pixels) / area

    @property
    def rivals(self) -> float:
        """The particle images that the first camera's line of sight passes within half a sigma of, in the second."""
        observations = self.observations
        first, second = rig.jacobians(observations.rig, np.zeros((1, 1, 3), np.float32))[0, :2]
        along = np.linalg.svd(first)[2][2]
        depth = np.min(observations.domain.size / np.maximum(np.abs(along), 1e-9))
        return float(self.density * depth * np.linalg.norm(second @ along) / observations.psf.sigma)

    @property
    def overexposed_share(self) -> float:
        """The share of the particle images whose peak is saturated."""
        return _share([self.observations.flags[k][pixels] == SATURATED for k, pixels in enumerate(self.pixels)])

    def unexplained_shares(self, fit: Fit, tracers: Clusters) -> tuple[float, float, np.ndarray]:
        """The share of them where the fit's `tracers` draw too little, and the same without specks and outsiders.

        What ghosts explain is unexplained. A speck, of dirt or a reflection, is left over in the second exposure too.
        Last comes what the tracers leave of the first exposure's (cameras, rows, columns) images.
        """
        observations = self.observations
        residual = np.empty_like(observations.images[: observations.cameras])

        def of_camera(k: int) -> tuple[np.ndarray, np.ndarray]:
            left = []
            for view in range(k, len(observations.images), observations.cameras):
                rest = observations.images[view].copy()
                images = (fit.data.centres[view, tracers.brightest], fit.data.parameters[view, tracers.brightest])
                fit.observations.psf.subtract(rest, *images, tracers.particles.intensities)
                left.append(rest[self.pixels[k]])
                if view == k:
                    residual[k] = rest
            peaks = observations.images[k][self.pixels[k]]
            unexplained = left[0] > (1 - _EXPLAINED) * peaks
            is_speck = left[-1] > _EXPLAINED * peaks if len(left) > 1 else np.zeros(len(peaks), bool)
            return unexplained, unexplained & ~is_speck

        unexplained, moving = zip(*thread_map(of_camera, range(len(self.pixels))), strict=True)
        within = 1.0
        if _share(moving) > _NEGLIGIBLE:
            marked = with_masks_marked(residual, observations.flags[: observations.cameras])
            tried = (thinned(np.flatnonzero(left), SMALL_SAMPLE) for left in moving)
            within = 1 - _share(
                [self._lie_beside(marked, observations.first_rig, k, rows) for k, rows in enumerate(tried)]
            )
        return (
            _share(unexplained),
            within * _share(moving),
            residual * (observations.flags[: observations.cameras] != MASKED),
        )

    def _lie_beside(self, residual: np.ndarray, cameras: rig.Rig, k: int, chosen: np.ndarray) -> np.ndarray:
        """For some of camera k's peaks: whether the other cameras' `residual` shows them only outside the volume."""
        observations = self.observations
        rows, columns = (indices[chosen] for indices in self.pixels[k])
        peaks = np.c_[columns, rows, residual[k, rows, columns]].astype(np.float32)
        floor = max(CLEAR_PEAK / 2 * float(observations.noise.max()), FAINTEST_TRACER / 2)
        inside, around = (
            candidates_by_peak(residual, cameras, k, peaks, floor, box, 1)[:, 0, 6]
            for box in (observations.volume, observations.domain.grown(_RIM))
        )
        return inside < _EXPLAINED * around


def _share(flags: Sequence[np.ndarray]) -> float:
    return float(sum(map(np.count_nonzero, flags)) / max(sum(map(len, flags)), 1))
