"""A Gaussian prior on the flow, given by its power spectrum S(k)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_ALPHA = 64.0  # the paper's weight of the soft divergence, in its equation 11

# The variance of a mode's part along k, relative to that across it, for each choice of the setting `divergence`.
COMPRESSIBILITY = {"hard": 0.0, "soft": 1 / (1 + _ALPHA), "none": 1.0}

_TABLE_SIZE = 256  # distances, and wavenumbers: linear interpolation is then far finer than any fit can tell


class Spectrum(NamedTuple):
    """`shape(k, integral_length, cutoff_length)` is S(k) up to a factor. It must fall with k.

    If it has no cut-off, its strength alone decides how much it smooths.
    """

    shape: Callable[[np.ndarray, float, float], np.ndarray]
    has_cutoff: bool


def _turbulence(k: np.ndarray, integral_length: float, cutoff_length: float) -> np.ndarray:
    """Kolmogorov's k^(-11/3), flat above the integral length and with a viscous, exponential cut-off."""
    return (k * k + integral_length**-2) ** (-11 / 6) * np.exp(-cutoff_length * k)


def _gradient(k: np.ndarray, integral_length: float, cutoff_length: float) -> np.ndarray:
    """1 / k^2, which is the paper's |grad u|^2. It flattens far beyond the volume, to keep the variance finite."""
    return 1 / (k * k + (10 * integral_length) ** -2)


SPECTRA = {"spectral": Spectrum(_turbulence, has_cutoff=True), "gradient": Spectrum(_gradient, has_cutoff=False)}


@dataclass(frozen=True)
class Prior:
    """S(k) = strength * SPECTRA[kind].shape(k, ...), with k in radians per voxel and lengths in voxels."""

    kind: str
    compressibility: float
    integral_length: float
    cutoff_length: float
    strength: float = 1.0

    @property
    def has_cutoff(self) -> bool:
        """Whether `cutoff_length` has any effect on the spectrum."""
        return SPECTRA[self.kind].has_cutoff

    def power(self, k: np.ndarray) -> np.ndarray:
        """S(k) in voxels^5, at wavenumbers of any shape."""
        return self.strength * SPECTRA[self.kind].shape(k, self.integral_length, self.cutoff_length)

    def length_at(self, power: float) -> float:
        """The length 1 / k, in voxels, at which S(k) has fallen to `power`."""
        lengths = np.geomspace(1e-3, 1e5, _TABLE_SIZE)
        return float(np.exp(np.interp(np.log(power), np.log(self.power(1 / lengths)), np.log(lengths))))


class CovarianceTable:
    """Turns spectra into covariances C(r) = isotropic(|r|) I + longitudinal(|r|) r r^T / |r|^2, up to |r| = `reach`.

    With the spherical Bessel functions j0 and j1, and m = 1 - compressibility, both are integrals over
    S(k) k^2 dk / (2 pi^2):  isotropic of j0 - m j1 / (k r),  and longitudinal of m (3 j1 / (k r) - j0).
    """

    def __init__(self, reach: float, highest_wavenumber: float) -> None:
        self.distances = reach * np.linspace(0, 1, _TABLE_SIZE) ** 2  # finest between neighbours
        edges = highest_wavenumber * np.linspace(0, 1, _TABLE_SIZE + 1) ** 2  # finest where the power is
        self._k = (edges[1:] + edges[:-1]) / 2
        phase = np.maximum(np.outer(self.distances, self._k), 1e-3)
        shell = self._k**2 * np.diff(edges) / (2 * np.pi**2)
        self._j0 = np.sin(phase) / phase * shell
        self._j1_over_phase = (self._j0 - np.cos(phase) * shell) / phase**2

    def __call__(self, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
        """`isotropic` and `longitudinal` at `self.distances`, in voxels^2."""
        power = prior.power(self._k)
        whole = self._j0 @ power
        along = self._j1_over_phase @ power
        removed = 1 - prior.compressibility
        return whole - removed * along, removed * (3 * along - whole)
