"""What the solver needs of a point spread function (PSF)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from jointpiv.compute.statistics import thinned
from jointpiv.images.cropping import BORDER

LARGEST_CHANGE = 0.5  # of one particle's log gain or log sigma; more is a neighbour's fault, and not linear


class CalibrationSample(NamedTuple):
    """Some bright particles of a fit, from which the imaging is refined.

    positions    (m, 3) at the first exposure, in voxels
    intensities  (m,)
    view_gains   (m, views)
    centres      (views, m, 2) x and y of their images
    parameters   (views, m, k) as the PSF gave them
    weights      (views, m) for a regression; 0 where a view does not see the particle
    images       (views, rows, columns) the whole images
    residual     (views, rows, columns) the images less all drawn particles
    haze         the same shape: the smooth light that has been taken off both, if any
    """

    positions: np.ndarray
    intensities: np.ndarray
    view_gains: np.ndarray
    centres: np.ndarray
    parameters: np.ndarray
    weights: np.ndarray
    images: np.ndarray
    residual: np.ndarray
    haze: np.ndarray | None = None

    def thinned(self, most: int) -> CalibrationSample:
        """An even choice of at most that many of the particles."""
        rows = thinned(np.arange(len(self.intensities)), most)
        by_particle = (array.take(rows, 0) for array in self[:3])
        by_view = (array.take(rows, 1) for array in self[3:6])
        return CalibrationSample._make((*by_particle, *by_view, *self[6:]))


class PointSpreadFunction(ABC):
    """h(x - centre; parameters): the image of a particle of intensity 1, in every view. Treated as immutable.

    Arrays are C-ordered float32. `subtract` and `correlate` get a view or a band of it, and run on several threads at
    once, so each must write to its own arguments only.
    """

    reach = BORDER  # pixels from a centre, along each axis, within which those two stay; a smaller one saves time

    @property
    @abstractmethod
    def sigmas(self) -> np.ndarray:
        """(views, 2) sigma_x and sigma_y of the Gaussian exp(-r^2 / sigma^2) that is most like h, mid-volume."""

    @property
    def sigma(self) -> float:
        """The geometric mean of `sigmas`: the scale of all distances that depend on the particle images' size."""
        return float(np.exp(np.log(self.sigmas).mean()))

    def __str__(self) -> str:
        return f"{type(self).__name__}, sigma {self.sigma:.3f} px"

    @property
    @abstractmethod
    def most_widening(self) -> float:
        """The largest factor for `widened` at which h can still be drawn."""

    def streaks(self, points: np.ndarray) -> np.ndarray:
        """Return the (n, 3) voxels by which particles at (n, 3) points move during one exposure."""
        return np.zeros_like(points)

    @abstractmethod
    def parameters(self, positions: np.ndarray, view_gains: np.ndarray) -> np.ndarray:
        """(views, n, k): all that decides each image's shape and gain, for (n, exposures, 3) positions in voxels.

        h is multiplied by the (n, views) `view_gains`.
        """

    @abstractmethod
    def norms(self, parameters: np.ndarray) -> np.ndarray:
        """(views, n, 3): |h|^2, |dh/dx|^2 / |h|^2 and |dh/dy|^2 / |h|^2, where |.|^2 sums squares over the pixels."""

    @abstractmethod
    def subtract(self, image: np.ndarray, centres: np.ndarray, parameters: np.ndarray, intensities: np.ndarray) -> None:
        """image <- image - sum of c_i h_i, for one view's (n, 2) centres, (n, k) parameters and (n,) intensities."""

    @abstractmethod
    def correlate(
        self, image: np.ndarray, centres: np.ndarray, parameters: np.ndarray, intensities: np.ndarray, out: np.ndarray
    ) -> None:
        """out (n, 3) <- the image's scalar product with h_i, and with h_i's derivatives by its centre's x and y.

        Rows are zero for particles of intensity 0, and for those that lie off the image.
        """

    @abstractmethod
    def refined(self, sample: CalibrationSample, keep_widths: bool) -> PointSpreadFunction:
        """A PSF that explains the sample's residual better. With `keep_widths`, only the gains change."""

    @abstractmethod
    def widened(self, factor: float) -> PointSpreadFunction:
        """The PSF with `factor` times the width, and the same peak. Below 1, it is as under `narrowing_taps`."""

    @abstractmethod
    def of_views(self, views: slice) -> PointSpreadFunction:
        """The PSF of some views only."""
