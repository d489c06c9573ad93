"""Everything that the data term compares particles with."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from jointpiv.cameras.rig import Rig, decoy_offsets, project, shifted
from jointpiv.compute.filters import filtered
from jointpiv.compute.threads import thread_map
from jointpiv.psf.base import PointSpreadFunction
from jointpiv.psf.filters import narrowing_taps
from jointpiv.volume import Volume
from jointpiv.walls.geometry import Geometry
from jointpiv.walls.shadows import NO_SHADOWS, Shadows

SKIN = 0.5  # voxels around the volume that count as inside: a particle on a face is measured to either side of it
SHARPENING = 0.75  # of the width of crowded particle images: it doubles the finest detail, and with it the noise there
_SHARPEST = 0.75  # sigma in pixels; a narrower image has detail between the pixels, which no filter restores


@dataclass(frozen=True)
class Observations:
    """Images cut to the domain's footprint and padded to one size, and how they were formed.

    images           (views, rows, columns) float32, without background
    flags            the same shape, uint8: masked, valid or saturated
    rig              the cameras, from voxels to these images' pixels
    psf              the image of one particle
    volume           where results are wanted
    domain           where particles are sought: the volume, and the lit fluid around it
    noise            (views,) the standard deviation of a dark pixel
    background_free  whether the images came without background, so that none is left to learn
    weights          like the images: inversely as each pixel's variance, and near 1; None if all count alike
    haze             like the images: the smooth light that the solve has taken off them, if any
    shake            (views, 2) pixels by which each view lies off the rig, if the cameras have shaken
    geometry         the walls, if any
    shadows          what their bodies hide
    """

    images: np.ndarray
    flags: np.ndarray
    rig: Rig
    psf: PointSpreadFunction
    volume: Volume
    domain: Volume
    noise: np.ndarray
    background_free: bool
    weights: np.ndarray | None = None
    haze: np.ndarray | None = None
    shake: np.ndarray | None = None
    geometry: Geometry | None = None
    shadows: Shadows = NO_SHADOWS

    @property
    def cameras(self) -> int:
        """The number of cameras."""
        return len(self.rig.matrices)

    @property
    def exposures(self) -> int:
        """The number of exposures, 1 or 2."""
        return len(self.images) // self.cameras

    @cached_property
    def decoy_offsets(self) -> np.ndarray:
        """(cameras, 2) pixels by which the decoys' rig is out of line. No move of the world makes up for them."""
        return decoy_offsets(self.rig)

    @property
    def first_rig(self) -> Rig:
        """The cameras as they stand at the first exposure, with any shake."""
        return self.rig if self.shake is None else shifted(self.rig, self.shake[: self.cameras])

    def at_exposure(self, exposure: int) -> Observations:
        """The views of one exposure."""
        views = slice(exposure * self.cameras, (exposure + 1) * self.cameras)
        by_view = {name: getattr(self, name) for name in ("images", "flags", "noise", "weights", "haze", "shake")}
        of_exposure = {name: array[views] for name, array in by_view.items() if array is not None}
        return replace(self, psf=self.psf.of_views(views), **of_exposure)

    def project(self, positions: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the (views, n, 2) pixels of (n, exposures, 3) positions, with any shake."""
        return project(self.rig, positions, out, self.shake)

    def feasible_width(self, factor: float) -> float:
        """Return the factor for `resized` that is nearest to the one given, and at which the PSF can be drawn."""
        return float(np.clip(factor, min(_SHARPEST / self.psf.sigma, 1), max(self.psf.most_widening, 1)))

    def resized(self, factor: float) -> Observations:
        """Return the observations with particle images `factor` times as wide, and as high as before.

        Blurred images are a coarser level of the paper's pyramid. Sharpened ones give weight to the fine detail, which
        only tracers have in all views. A Gaussian draws those only to a tenth.
        """
        return self if factor == 1 else self._blurred(factor) if factor > 1 else self._sharpened(factor)

    def _blurred(self, factor: float) -> Observations:
        blurs = self.psf.sigmas * np.sqrt((factor**2 - 1) / 2)  # standard deviations, so that the variances add up
        images = thread_map(lambda v: ndimage.gaussian_filter(self.images[v], blurs[v, ::-1]), range(len(blurs)))
        noise = self.noise * factor**2 / np.maximum(2 * np.sqrt(np.pi * blurs.prod(axis=1)), 1)
        return replace(self, images=np.stack(images) * np.float32(factor**2), psf=self.psf.widened(factor), noise=noise)

    def _sharpened(self, factor: float) -> Observations:
        taps = [[narrowing_taps(sigma, factor) for sigma in of_view] for of_view in self.psf.sigmas]
        images = thread_map(lambda view: filtered(self.images[view], *taps[view]), range(len(taps)))
        noise = self.noise * np.linalg.norm(taps, axis=2).prod(axis=1)
        return replace(self, images=np.stack(images), psf=self.psf.widened(factor), noise=noise)
