"""Which point spread function a solve uses: the fast Gaussian while it fits, and else the spline."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.compute.statistics import SAMPLE
from jointpiv.psf.base import CalibrationSample, PointSpreadFunction
from jointpiv.psf.gaussian import GaussianPsf
from jointpiv.psf.shapes import OFFSETS, gaussian_shape, orthonormal
from jointpiv.psf.spline import SplinePsf
from jointpiv.psf.streaks import StreakedPsf
from jointpiv.volume import Volume

_WORTH_A_SPLINE = 0.02  # of |h|, that no Gaussian explains; less hides under the shot noise of 2,500 electrons
_FEWEST_FOR_SPLINE = 40  # particles; the stack of fewer shows their own sizes and neighbours
_LATTICE = 5  # points per axis at which the two are compared, which determine a quartic
_OUTERMOST = 0.005  # share of the particles beyond each face of the spline's volume, so that strays do not stretch it


def first_psf(
    volume: Volume, sigmas: np.ndarray, separations: np.ndarray, exposures: int, depth_axis: int
) -> PointSpreadFunction:
    """The PSF to start from, for each camera's (cameras, 2) sigmas and (cameras, 2) step between two glare points."""
    if not separations.any():
        return GaussianPsf.uniform(volume, np.tile(sigmas, (exposures, 1)))
    shapes = [
        (gaussian_shape(widths, step / 2) + gaussian_shape(widths, -step / 2))
        / (1 + np.exp(-np.sum((step / widths) ** 2)))
        for widths, step in zip(sigmas, separations, strict=True)
    ]
    return SplinePsf.uniform(volume, np.array(shapes), exposures, depth_axis)


def refined_psf(
    psf: PointSpreadFunction, sample: CalibrationSample, cameras: int, depth_axis: int
) -> PointSpreadFunction:
    """The PSF with a better shape. A Gaussian becomes a spline if the residual shows what no Gaussian explains."""
    if isinstance(psf, StreakedPsf):
        return replace(psf, sharp=refined_psf(psf.sharp, psf.for_sharp(sample), cameras, depth_axis))
    refined = psf.refined(sample, keep_widths=False)
    if not isinstance(psf, GaussianPsf) or len(sample.intensities) < _FEWEST_FOR_SPLINE or _fits_exactly(sample):
        return refined
    spline = _as_spline(psf, sample, cameras, depth_axis)
    trial = sample.thinned(SAMPLE)
    trial = trial._replace(parameters=spline.parameters(trial.positions[:, None], trial.view_gains))
    learnt = spline.refined(trial, keep_widths=False)
    return learnt if _beyond_gaussian(spline, learnt, trial.positions) > _WORTH_A_SPLINE else refined


def without_elongation(psf: PointSpreadFunction) -> PointSpreadFunction:
    """Return the PSF from which streaks start. A Gaussian's longer axis has stood for them so far, so it goes."""
    return psf.rounded() if isinstance(psf, GaussianPsf) else psf


def has_free_shape(psf: PointSpreadFunction) -> bool:
    """Whether a Gaussian did not do, so that the shape had to be learnt."""
    return isinstance(psf, SplinePsf)


def _fits_exactly(sample: CalibrationSample) -> bool:
    """Whether the whole residual is less than the misfit that would be worth a spline."""
    left, light = (np.square(images[:, ::3]).sum(dtype=float) for images in (sample.residual, sample.images))
    return bool(left < _WORTH_A_SPLINE**2 * light)


def _as_spline(psf: GaussianPsf, sample: CalibrationSample, cameras: int, depth_axis: int) -> SplinePsf:
    """The spline that draws as the Gaussian does, over the box that the sample fills."""
    low, high = np.quantile(sample.positions, [_OUTERMOST, 1 - _OUTERMOST], axis=0)
    volume = Volume(low, high + 1)
    points = volume.lattice(_LATTICE).astype(np.float32)
    views = len(psf.sigmas)
    parameters = psf.parameters(points[:, None].copy(), np.ones((len(points), views), np.float32))
    sigmas = (parameters[..., 1:] ** -0.5).reshape(-1, cameras, len(points), 2).mean(axis=0)
    areas = sigmas.prod(axis=2)
    shapes = gaussian_shape(sigmas) * np.sqrt(areas.mean(axis=1, keepdims=True) / areas)[..., None, None]
    spline = SplinePsf.uniform(volume, shapes[:, 0], views // cameras, depth_axis)
    terms = spline.terms(points)
    spline = replace(spline, shapes=np.einsum("kn,cnji->ckji", np.linalg.pinv(terms), shapes, optimize=True))
    fixed_norms = np.square(orthonormal(spline.shapes[:, 0])).sum(axis=(1, 2))[spline.view_cameras]
    log_gains = np.log(psf.norms(parameters)[..., 0].T / fixed_norms) / 2
    return replace(spline, log_gains=np.linalg.pinv(terms[:, : len(spline.log_gains)]) @ log_gains)


def _beyond_gaussian(before: SplinePsf, after: SplinePsf, points: np.ndarray) -> float:
    """The root mean square change of shape at some points, over |h|, less what a Gaussian's widths could have done."""
    terms = before.terms(points)
    products = terms.T @ terms / len(terms)
    x, y = np.meshgrid(OFFSETS, OFFSETS)
    squares = []
    for old, new in zip(orthonormal(before.shapes), orthonormal(after.shapes), strict=True):
        within = np.linalg.qr((old[0] * np.stack([x**0, x, y, x * x, y * y])).reshape(5, -1).T)[0]
        change = (new - old).reshape(len(old), -1)
        change -= change @ within @ within.T
        squares.append(np.sum(products * (change @ change.T)) / np.sum(old[0] ** 2))
    return float(np.sqrt(np.mean(squares)))
