"""A particle image's shape, as the (..., KNOTS, KNOTS) coefficients of a spline by y and x: its norms and its noise."""

from __future__ import annotations

import numpy as np
from scipy import fft, linalg, ndimage

from jointpiv.compute.threads import serial_blas
from jointpiv.psf.spline_kernels import KNOTS

OFFSETS = (np.arange(KNOTS) - KNOTS // 2) / 2  # pixels from the centre to the knots, which are half a pixel apart
RADII = np.hypot(OFFSETS, OFFSETS[:, None])

_NEIGHBOURS = 1.2  # knots or frequencies over which a power is averaged: about 18 values, so it is sure to a third
_ABOVE_NOISE = 2.0  # times the noise's power, below which nothing is kept: three of that average's deviations

# Cycles per pixel, along each axis, between which learning is faded out. A pixel's own area passes nothing at 1,
# and a shape that rippled at that rate would draw the particles to one place in the pixel, and so confirm itself.
_BAND_LIMIT = (0.65, 0.85)
_ALONG_AXIS = np.interp(np.arange(KNOTS) / KNOTS, _BAND_LIMIT, (1, 0))
_PASSED = np.outer(_ALONG_AXIS, _ALONG_AXIS)


def _banded(*diagonals: float) -> np.ndarray:
    return linalg.toeplitz(np.pad(diagonals, (0, KNOTS - len(diagonals))))


# Integrals over one axis, in pixels, of two B-splines' product and of their derivatives' product.
_GRAM = _banded(66, 26, 1) / 240
_STIFFNESS = _banded(6, -2, -1) / 3
with serial_blas():
    _ROOT = linalg.sqrtm(_GRAM).real
    _INVERSE_ROOT = np.linalg.inv(_ROOT)
    _INTERPOLATION = np.linalg.inv(_banded(6, 1) / 8)  # the inverse of a B-spline's values at the knots


def gaussian_shape(sigmas: np.ndarray, centre: np.ndarray | tuple[float, float] = (0.0, 0.0)) -> np.ndarray:
    """exp(-dx^2 / sigma_x^2 - dy^2 / sigma_y^2) around `centre`, for (..., 2) sigmas. All are in pixels."""
    profiles = np.exp(-(((OFFSETS - np.reshape(centre, (2, 1))) / sigmas[..., None]) ** 2)) @ _INTERPOLATION
    return profiles[..., 1, :, None] * profiles[..., 0, None, :]


def shape_norms(shapes: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """(k, 3) as `PointSpreadFunction.norms`, on average over the centre's place within a pixel.

    With (n, k) `weights`, they are the (n, 3) norms of those sums of the (k, KNOTS, KNOTS) shapes.
    """
    weights = np.eye(len(shapes)) if weights is None else weights
    flat = shapes.reshape(len(shapes), -1)
    pairs = ((_GRAM, _GRAM), (_GRAM, _STIFFNESS), (_STIFFNESS, _GRAM))
    products = ((down @ shapes @ across).reshape(flat.shape) @ flat.T for down, across in pairs)
    square, by_x, by_y = ((weights @ product * weights).sum(axis=1) for product in products)
    return np.stack([square, by_x / square, by_y / square], axis=-1)


def orthonormal(shapes: np.ndarray) -> np.ndarray:
    """The shapes in coordinates where a sum of squares is |h|^2, and so where the pixels' noise is white."""
    return _ROOT @ shapes @ _ROOT


def from_orthonormal(values: np.ndarray) -> np.ndarray:
    """The inverse of `orthonormal`, and also what takes a sum from `stacked` to those coordinates."""
    return _INVERSE_ROOT @ values @ _INVERSE_ROOT


def denoised(estimates: np.ndarray, errors: np.ndarray, before: np.ndarray) -> np.ndarray:
    """(k, KNOTS, KNOTS) estimates under a Wiener filter, over the frequencies and then over the knots.

    `errors` is a draw of their noise, which is alike in all k. A lens passes few frequencies, and most knots are dark,
    so little noise is left. Beyond the band limit, they stay as they were `before`.
    """
    spectra, spectral_errors = (fft.dctn(values, axes=(1, 2), norm="ortho") for values in (estimates, errors))
    gains = _PASSED * _wiener_gains(spectra, np.mean(spectral_errors**2, axis=0, keepdims=True))
    beyond = (1 - _PASSED) * fft.dctn(before, axes=(1, 2), norm="ortho")
    estimates = fft.idctn(gains * spectra + beyond, axes=(1, 2), norm="ortho")
    passed = np.mean(gains**2, axis=(1, 2), keepdims=True)
    return estimates * _wiener_gains(estimates, passed * np.mean(errors**2, axis=0))


def _wiener_gains(values: np.ndarray, noise_powers: np.ndarray) -> np.ndarray:
    power, noise = (
        ndimage.gaussian_filter(squares, (0, _NEIGHBOURS, _NEIGHBOURS)) for squares in (values**2, noise_powers)
    )
    return np.maximum(1 - _ABOVE_NOISE * noise / np.maximum(power, 1e-30), 0)
