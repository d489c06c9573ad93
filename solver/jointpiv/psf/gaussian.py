"""The Gaussian point spread function (the paper's equation 6), with a gain and two widths that vary over the volume.

    h(dx, dy) = gain * exp(-dx^2 / sigma_x^2 - dy^2 / sigma_y^2)

A particle image's parameters are its gain, 1 / sigma_x^2 and 1 / sigma_y^2.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jointpiv.cameras.polynomial import QUADRATIC, monomials
from jointpiv.compute.jit import kernel, span
from jointpiv.compute.statistics import DAMPING, smooth_trend
from jointpiv.compute.threads import in_pieces, thread_map
from jointpiv.psf.base import LARGEST_CHANGE, CalibrationSample, PointSpreadFunction
from jointpiv.psf.gaussian_kernels import BY_CENTRE, BY_WIDTH, correlate_gaussians, subtract_gaussians
from jointpiv.volume import Volume

NARROWEST = 0.45  # pixels; below it the neighbouring pixels get under 1 %, and no longer show the position
WIDEST = 1.9  # pixels; the 8 x 8 pixels that are drawn cut a wider image off above about 1 % of its peak


# Scalar products of h's derivatives by log gain, log sigma_x and log sigma_y, over |h|^2.
_NORMAL_MATRIX = np.array([[1, 0.5, 0.5], [0.5, 0.75, 0.25], [0.5, 0.25, 0.75]])


@dataclass(frozen=True)
class GaussianPsf(PointSpreadFunction):
    """`coefficients` (10, views, 3) give log gain, log sigma_x and log sigma_y as quadratics over `volume`.

    Outside the volume, all three stay as they are at its faces.
    """

    volume: Volume
    coefficients: np.ndarray
    reach = 4

    @classmethod
    def uniform(cls, volume: Volume, sigmas: np.ndarray) -> GaussianPsf:
        """The PSF with a gain of 1 and the (views, 2) `sigmas` everywhere."""
        coefficients = np.zeros((len(QUADRATIC), len(sigmas), 3))
        coefficients[0, :, 1:] = np.log(np.maximum(sigmas, NARROWEST))
        return cls(volume, coefficients)

    @property
    def sigmas(self) -> np.ndarray:
        # Copied, as the last bit of numpy 1.24's exp of a strided view can depend on where it lies in memory.
        return np.clip(np.exp(self.coefficients[0, :, 1:].copy()), NARROWEST, WIDEST)

    @property
    def most_widening(self) -> float:
        return WIDEST / self.sigmas.max()

    @property
    def _varies(self) -> bool:
        return bool(self.coefficients[1:].any())

    def parameters(self, positions: np.ndarray, view_gains: np.ndarray) -> np.ndarray:
        out = np.empty((self.coefficients.shape[1], len(positions), 3), np.float32)
        frame = np.array([self.volume.centre, 2 / self.volume.size], np.float32)
        coefficients = self.coefficients.reshape(len(QUADRATIC), -1).astype(np.float32)
        in_pieces(_parameters, len(positions), positions, view_gains, frame, coefficients, self._varies, out)
        return out

    def norms(self, parameters: np.ndarray) -> np.ndarray:
        """|h|^2 = pi / 2 * gain^2 * sigma_x * sigma_y, and |dh/dx|^2 / |h|^2 = 1 / sigma_x^2."""
        rows = np.ascontiguousarray(parameters).reshape(-1, 3)
        out = np.empty_like(rows)
        in_pieces(_norms, len(rows), rows, out, grain=65536)
        return out.reshape(parameters.shape)

    def subtract(self, image: np.ndarray, centres: np.ndarray, parameters: np.ndarray, intensities: np.ndarray) -> None:
        subtract_gaussians(image, centres, parameters, intensities)

    def correlate(
        self, image: np.ndarray, centres: np.ndarray, parameters: np.ndarray, intensities: np.ndarray, out: np.ndarray
    ) -> None:
        correlate_gaussians(image, centres, parameters, intensities, BY_CENTRE, out)

    def refined(self, sample: CalibrationSample, keep_widths: bool) -> GaussianPsf:
        """A damped Gauss-Newton step for each particle image, of which the smooth trend over the volume is kept."""
        local = (sample.positions - self.volume.centre) / (self.volume.size / 2)
        terms = monomials(np.clip(local, -1, 1), QUADRATIC)
        norms = self.norms(sample.parameters)[..., 0]

        def change(view: int) -> np.ndarray:
            errors = _log_errors(sample, view, norms[view], keep_widths)
            errors[:, 0] += np.log(sample.view_gains[:, view].copy())  # what the particles' own gains have in common
            errors = np.clip(errors, -LARGEST_CHANGE, LARGEST_CHANGE)
            return smooth_trend(terms, errors, sample.weights[view], self._varies)

        changes = np.stack(thread_map(change, range(len(norms))), axis=1)
        changes[:, :, 0] -= changes[:, :, 0].mean(axis=1, keepdims=True)  # a gain common to all views is an intensity
        return replace(self, coefficients=self.coefficients + DAMPING * changes)

    def widened(self, factor: float) -> GaussianPsf:
        coefficients = self.coefficients.copy()
        coefficients[0, :, 1:] += np.log(factor)
        return replace(self, coefficients=coefficients)

    def rounded(self) -> GaussianPsf:
        """Return the PSF with the same gains, and with each view's lesser width along both axes."""
        coefficients = self.coefficients.copy()
        coefficients[0, :, 1:] = coefficients[0, :, 1:].min(axis=1, keepdims=True)
        return replace(self, coefficients=coefficients)

    def of_views(self, views: slice) -> GaussianPsf:
        return replace(self, coefficients=self.coefficients[:, views])


def _log_errors(sample: CalibrationSample, view: int, norms: np.ndarray, keep_widths: bool) -> np.ndarray:
    """(m, 3) the Gauss-Newton steps in log gain, log sigma_x and log sigma_y of one view's particle images.

    A change of the PSF also changes the images that overlap a particle's own. Each of the three parameters scales
    their total light alike, so the overlap, sum <image, h> / sum c |h|^2 - 1, adds to every entry of the normal matrix.
    """
    drawn = (sample.centres[view], sample.parameters[view], sample.intensities)
    own_light = norms * sample.intensities
    products = np.empty((len(norms), 3), np.float32)
    correlate_gaussians(sample.images[view], *drawn, BY_CENTRE, products)
    normal = _NORMAL_MATRIX + max(products[:, 0].sum() / own_light.sum() - 1, 0)
    correlate_gaussians(sample.residual[view], *drawn, BY_WIDTH, products)
    right_sides = products / own_light[:, None]
    return right_sides * (1 / normal[0, 0], 0, 0) if keep_widths else right_sides @ np.linalg.inv(normal)


@kernel
def _parameters(
    start: int, stop: int, positions: np.ndarray, view_gains: np.ndarray, frame: np.ndarray, coefficients: np.ndarray,
    varies: bool, out: np.ndarray,
) -> None:  # fmt: skip
    """`frame` (2, 3) is the volume's centre, and the inverse of its half size."""
    values = np.zeros(coefficients.shape[1], np.float32)
    local = np.zeros(3, np.float32)
    for n in span(start, stop):
        if varies or n == start:
            for axis in range(3):
                local[axis] = min(max((positions[n, 0, axis] - frame[0, axis]) * frame[1, axis], -1), 1)
            x = local[0]
            y = local[1]
            z = local[2]
            terms = (np.float32(1), z, z * z, y, y * z, y * y, x, x * z, x * y, x * x)  # as in QUADRATIC
            for m in range(len(values)):
                log = np.float32(0)
                for t in range(10):
                    log += terms[t] * coefficients[t, m]
                values[m] = min(max(np.exp(np.float32(-2) * log), WIDEST**-2), NARROWEST**-2) if m % 3 else np.exp(log)
        for view in range(len(out)):
            out[view, n, 0] = values[3 * view] * view_gains[n, view]
            out[view, n, 1] = values[3 * view + 1]
            out[view, n, 2] = values[3 * view + 2]


@kernel
def _norms(start: int, stop: int, parameters: np.ndarray, out: np.ndarray) -> None:
    for n in span(start, stop):
        gain = parameters[n, 0]
        out[n, 0] = np.float32(np.pi / 2) * gain * gain / np.sqrt(parameters[n, 1] * parameters[n, 2])
        out[n, 1] = parameters[n, 1]
        out[n, 2] = parameters[n, 2]
