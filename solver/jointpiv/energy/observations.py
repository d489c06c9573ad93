"""Everything that the data term compares particles with."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from jointpiv.cameras.rig import Rig
from jointpiv.compute.threads import thread_map
from jointpiv.psf.gaussian import GaussianPsf
from jointpiv.volume import Volume


@dataclass(frozen=True)
class Observations:
    """Images cut to the domain's footprint and padded to one size, and the cameras that took them.

    images    (views, rows, columns) float32, without background
    state     the same shape, uint8: blind, seeing or saturated
    volume    where results are wanted
    domain    where particles are sought: the volume, and the lit fluid around it
    noise     (views,) the standard deviation of a dark pixel
    grounded  whether the images came without background, so that none is left to learn
    """

    images: np.ndarray
    state: np.ndarray
    rig: Rig
    psf: GaussianPsf
    volume: Volume
    domain: Volume
    noise: np.ndarray
    background_free: bool

    @property
    def cameras(self) -> int:
        return len(self.rig.matrices)

    @property
    def exposures(self) -> int:
        return len(self.images) // self.cameras

    def at_exposure(self, exposure: int) -> Observations:
        views = slice(exposure * self.cameras, (exposure + 1) * self.cameras)
        psf = replace(self.psf, coefficients=self.psf.coefficients[:, views])
        return replace(self, images=self.images[views], state=self.state[views], psf=psf, noise=self.noise[views])

    def blurred(self, factor: float) -> Observations:
        """A coarser level of the pyramid: blobs `factor` times as wide, and as high as before."""
        spreads = self.psf.sigmas * np.sqrt((factor**2 - 1) / 2)
        images = thread_map(lambda v: ndimage.gaussian_filter(self.images[v], spreads[v, ::-1]), range(len(spreads)))
        coefficients = self.psf.coefficients.copy()
        coefficients[0, :, 1:] += np.log(factor)
        noise = self.noise * factor**2 / np.maximum(2 * np.sqrt(np.pi * spreads.prod(axis=1)), 1)
        psf = replace(self.psf, coefficients=coefficients)
        return replace(self, images=np.stack(images) * np.float32(factor**2), psf=psf, noise=noise)
