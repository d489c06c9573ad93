"""How each view images a particle: its gain and its blob's widths, as smooth functions of position."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from jointpiv.cameras.polynomial import all_exponents, monomials
from jointpiv.compute.jit import kernel, span
from jointpiv.compute.threads import in_pieces
from jointpiv.energy.state import ParticleState
from jointpiv.psf.gaussian_kernels import WIDEST
from jointpiv.volume import Volume

NARROWEST = 0.45
_EXPONENTS = all_exponents(2)


@dataclass(frozen=True)
class GaussianPsf:
    """coefficients (terms, views, 3): log gain, log sigma_x and log sigma_y, quadratic over `volume`."""

    volume: Volume
    coefficients: np.ndarray

    @classmethod
    def uniform(cls, volume: Volume, sigmas: np.ndarray) -> GaussianPsf:
        """From each view's (sigma_x, sigma_y)."""
        coefficients = np.zeros((len(_EXPONENTS), len(sigmas), 3))
        coefficients[0, :, 1:] = np.log(sigmas)
        return cls(volume, coefficients)

    @property
    def sigmas(self) -> np.ndarray:
        """(views, 2) at the centre of the volume."""
        return np.clip(np.exp(self.coefficients[0, :, 1:]), NARROWEST, WIDEST)

    @property
    def sigma(self) -> float:
        return float(np.exp(np.log(self.sigmas).mean()))

    def terms(self, points: np.ndarray) -> np.ndarray:
        """(n, terms). Outside the volume, the optics stay as they are at its faces."""
        return monomials(np.clip((points - self.volume.centre) / (self.volume.size / 2), -1, 1), _EXPONENTS)

    def shapes(self, cloud: ParticleState) -> np.ndarray:
        """(views, n, 3) gain, sharp_x and sharp_y of every blob, with its flicker."""
        out = np.empty((self.coefficients.shape[1], len(cloud), 3), np.float32)
        frame = np.array([self.volume.centre, 2 / self.volume.size], np.float32)
        coefficients = self.coefficients.reshape(len(_EXPONENTS), -1).astype(np.float32)
        varies = bool(self.coefficients[1:].any())
        in_pieces(_shapes, len(cloud), cloud.positions, cloud.view_gains, frame, coefficients, varies, out)
        return out


@kernel
def _shapes(
    start: int, stop: int, positions: np.ndarray, view_gains: np.ndarray, frame: np.ndarray, coefficients: np.ndarray,
    varies: bool, out: np.ndarray,
) -> None:  # fmt: skip
    values = np.zeros(coefficients.shape[1], np.float32)
    local = np.zeros(3, np.float32)
    for n in span(start, stop):
        if varies or n == start:
            for axis in range(3):
                local[axis] = min(max((positions[n, 0, axis] - frame[0, axis]) * frame[1, axis], -1), 1)
            x = local[0]
            y = local[1]
            z = local[2]
            terms = (np.float32(1), z, z * z, y, y * z, y * y, x, x * z, x * y, x * x)  # as in _EXPONENTS
            for m in range(len(values)):
                log = np.float32(0)
                for t in range(10):
                    log += terms[t] * coefficients[t, m]
                values[m] = min(max(np.exp(np.float32(-2) * log), WIDEST**-2), NARROWEST**-2) if m % 3 else np.exp(log)
        for view in range(len(out)):
            out[view, n, 0] = values[3 * view] * view_gains[n, view]
            out[view, n, 1] = values[3 * view + 1]
            out[view, n, 2] = values[3 * view + 2]
