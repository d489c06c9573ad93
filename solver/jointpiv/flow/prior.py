"""The smoothness term: a Gaussian prior on the flow, given by its power spectrum S(k).

    E_S(u) = sum over k of  |u_T(k)|^2 / S(k)  +  |u_L(k)|^2 / (compressible * S(k))

u_L is the part of a mode along k, which alone has divergence, and u_T is the rest. The paper's
equations 10 and 11 are the "gradient" spectrum, with `compressible` = 0 and 1 / (1 + alpha).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


def _turbulence(k: np.ndarray, outer: float, inner: float) -> np.ndarray:
    """Kolmogorov's k^(-11/3) between an outer length and a viscous, exponential cut-off."""
    return (k * k + outer**-2) ** (-11 / 6) * np.exp(-inner * k)


def _gradient(k: np.ndarray, outer: float, inner: float) -> np.ndarray:
    """|grad u|^2. The outer length only keeps the mean flow's variance finite."""
    return 1 / (k * k + (10 * outer) ** -2)


SPECTRA: dict[str, Callable[[np.ndarray, float, float], np.ndarray]] = {"spectral": _turbulence, "gradient": _gradient}


@dataclass(frozen=True)
class Prior:
    """S(k) = strength * SPECTRA[kind](k, outer, inner), with k in radians per voxel and lengths in voxels."""

    kind: str
    compressible: float
    outer: float
    inner: float
    strength: float = 1.0

    def power(self, k: np.ndarray) -> np.ndarray:
        return self.strength * SPECTRA[self.kind](k, self.outer, self.inner)


class CovarianceTable:
    """Turns spectra into covariances C(r) = plain(|r|) I + radial(|r|) r r^T / |r|^2, for |r| up to `reach`."""

    def __init__(self, reach: float, highest_wavenumber: float) -> None:
        self.distances = np.linspace(0, reach, 256)
        edges = highest_wavenumber * np.linspace(0, 1, 257) ** 2
        self.k = (edges[1:] + edges[:-1]) / 2
        phase = np.maximum(np.outer(self.distances, self.k), 1e-3)
        shell = self.k**2 * np.diff(edges) / (2 * np.pi**2)
        self._whole = np.sin(phase) / phase * shell  # the spherical Bessel function j0, and j1 / phase:
        self._along = (self._whole - np.cos(phase) * shell) / phase**2

    def __call__(self, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
        """`plain` and `radial` at `self.distances`."""
        power = prior.power(self.k)
        whole = self._whole @ power
        along = self._along @ power
        removed = 1 - prior.compressible
        return whole - removed * along, removed * (3 * along - whole)
