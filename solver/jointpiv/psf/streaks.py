"""Streaks: particles that move while the shutter is open, as they do under a lamp or a continuous laser.

    h(x) = g / n * sum over a of  sharp(x - t_a s),     s = duty J u(p)

The duty is the exposure time over the time step, J is the camera's Jacobian and u the flow. The n places t_a have the
mean and the variance of a uniform distribution from -1/2 to 1/2, so p is where the particle is in mid-exposure. The
gain g keeps |h| as it is for a particle at rest, on average over the cameras, so equal intensities stay equally
significant.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import constants, special

from jointpiv.cameras.rig import Rig, jacobians
from jointpiv.compute.jit import kernel, span
from jointpiv.flow.field import USUAL_REACH
from jointpiv.psf.base import CalibrationSample, PointSpreadFunction

Motion = Callable[[np.ndarray], np.ndarray]  # from (n, 3) points to their (n, 3) displacements, in voxels

_STEP = 1.4  # sigmas between the places along a streak, whose light then ripples by 1 %
_RESOLUTION = 1024  # places per pixel; on that lattice, float32 is exact however an image is cut into bands


@dataclass(frozen=True)
class StreakedPsf(PointSpreadFunction):
    """A particle image's parameters are those of the `sharp` PSF, followed by the two of s and by g."""

    sharp: PointSpreadFunction
    rig: Rig
    motion: Motion
    duty: float

    @property
    def reach(self) -> int:  # type: ignore[override]
        return self.sharp.reach + USUAL_REACH // 2

    @property
    def sigmas(self) -> np.ndarray:
        return self.sharp.sigmas

    @property
    def most_widening(self) -> float:
        return self.sharp.most_widening

    def __str__(self) -> str:
        return f"{self.sharp}, streaks of {self.duty:.2f} time steps"

    def streaks(self, points: np.ndarray) -> np.ndarray:
        return np.float32(self.duty) * self.motion(points)

    def parameters(self, positions: np.ndarray, view_gains: np.ndarray) -> np.ndarray:
        paths = self.streaks(np.ascontiguousarray(positions[:, 0]))
        streaks = np.einsum("nkij,nj->kni", jacobians(self.rig, positions), paths)
        lengths = np.linalg.norm(streaks, axis=2)
        streaks *= (USUAL_REACH / np.maximum(lengths, USUAL_REACH))[..., None]
        gains = self._shares(np.minimum(lengths, USUAL_REACH))[0].mean(axis=0) ** -0.5
        by_camera = np.dstack([streaks, np.broadcast_to(gains, lengths.shape)])
        sharp = self.sharp.parameters(positions, view_gains)
        return np.dstack([sharp, np.tile(by_camera, (len(sharp) // len(by_camera), 1, 1))]).astype(np.float32)

    def norms(self, parameters: np.ndarray) -> np.ndarray:
        norms = self.sharp.norms(np.ascontiguousarray(parameters[..., :-3]))
        streaks = parameters[..., -3:-1]
        lengths = np.linalg.norm(streaks, axis=-1)
        of_norm, of_slope = self._shares(lengths)
        norms[..., 0] *= of_norm * parameters[..., -1] ** 2
        norms[..., 1:] *= 1 - streaks**2 * ((1 - of_slope) / np.maximum(lengths, 1e-6) ** 2)[..., None]
        return norms

    def subtract(self, image: np.ndarray, centres: np.ndarray, parameters: np.ndarray, intensities: np.ndarray) -> None:
        places, sharp, owners, shares = _along(centres, parameters, _STEP * self.sigma, _RESOLUTION)
        self.sharp.subtract(image, places, sharp, intensities[owners] * shares)

    def correlate(
        self, image: np.ndarray, centres: np.ndarray, parameters: np.ndarray, intensities: np.ndarray, out: np.ndarray
    ) -> None:
        places, sharp, owners, shares = _along(centres, parameters, _STEP * self.sigma, _RESOLUTION)
        products = np.empty((len(places), 3), np.float32)
        self.sharp.correlate(image, places, sharp, intensities[owners], products)
        _sum_along(products, owners, shares, out)

    def refined(self, sample: CalibrationSample, keep_widths: bool) -> StreakedPsf:
        return replace(self, sharp=self.sharp.refined(self.for_sharp(sample), keep_widths))

    def widened(self, factor: float) -> StreakedPsf:
        return replace(self, sharp=self.sharp.widened(factor))

    def of_views(self, views: slice) -> StreakedPsf:
        return replace(self, sharp=self.sharp.of_views(views))

    def for_sharp(self, sample: CalibrationSample) -> CalibrationSample:
        """Return the sample from which the sharp PSF learns: one place on each streak, evenly spread over all.

        On average that is the adjoint of drawing them. Learning at their middles would diverge, as a streak inverts
        some of the detail. Slow particles count most, since they hide the least.
        """
        streaks = sample.parameters[..., -3:-1]
        places = np.arange(len(sample.intensities)) * constants.golden % 1 - 0.5
        return sample._replace(
            centres=(sample.centres + places[:, None] * streaks).astype(np.float32),
            parameters=np.ascontiguousarray(sample.parameters[..., :-3]),
            weights=(sample.weights * self._shares(np.linalg.norm(streaks, axis=2))[0] ** 2).astype(np.float32),
        )

    def _shares(self, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors by which streaks of these lengths lower |h|^2, and |dh/dx|^2 / |h|^2 along themselves.

        For a Gaussian, with a = length / (sigma sqrt 2) and b = (1 - exp(-a^2)) / a^2, the first is
        sqrt(pi) erf(a) / a - b, and the second is b over the first.
        """
        a = np.maximum(lengths / (self.sigma * np.sqrt(2)), 1e-3)
        b = -np.expm1(-a * a) / (a * a)
        of_norm = np.sqrt(np.pi) * special.erf(a) / a - b
        return of_norm, b / of_norm


def without_streaks(psf: PointSpreadFunction) -> PointSpreadFunction:
    """Return the image of a particle at rest."""
    return psf.sharp if isinstance(psf, StreakedPsf) else psf


def following(psf: PointSpreadFunction, motion: Motion) -> PointSpreadFunction:
    """Return the PSF with any streaks along another motion."""
    return replace(psf, motion=motion) if isinstance(psf, StreakedPsf) else psf


@kernel
def _along(
    centres: np.ndarray, parameters: np.ndarray, step: float, resolution: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the (m, 2) places along all streaks, the sharp PSF's parameters there, their particles' rows and g / n."""
    sharp = parameters.shape[1] - 3
    counts = np.ones(len(centres), np.int64)
    for n in span(0, len(centres)):
        steps = np.sqrt(parameters[n, sharp] ** 2 + parameters[n, sharp + 1] ** 2) / step + 0.5
        counts[n] += int(steps) if steps >= 1 else 0  # false for NaN
    owners = np.repeat(np.arange(len(centres)), counts)
    places = np.empty((len(owners), 2), np.float32)
    copies = np.empty((len(owners), sharp), np.float32)
    shares = np.empty(len(owners), np.float32)
    m = 0
    for n in span(0, len(centres)):
        for a in range(counts[n]):
            t = (a - (counts[n] - 1) / 2) / np.sqrt(max(counts[n] ** 2 - 1, 1))
            for axis in range(2):
                offset = np.rint(t * parameters[n, sharp + axis] * resolution)
                places[m, axis] = (np.floor(np.float64(centres[n, axis]) * resolution + 0.5) + offset) / resolution
            for k in range(sharp):
                copies[m, k] = parameters[n, k]
            shares[m] = parameters[n, sharp + 2] / counts[n]
            m += 1
    return places, copies, owners, shares


@kernel
def _sum_along(products: np.ndarray, owners: np.ndarray, shares: np.ndarray, out: np.ndarray) -> None:
    """out (n, 3) <- each particle's sum of the (m, 3) products at its places, times their shares."""
    out[:] = 0
    for m in span(0, len(owners)):
        for k in range(3):
            out[np.uint64(owners[m]), k] += shares[m] * products[m, k]
