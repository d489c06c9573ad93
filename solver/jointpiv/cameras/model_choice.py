"""The camera that predicts held-out markers best: a pinhole, a lens, a lens behind a wall, or one with a polynomial.

The markers in each part of the image are held out in turn: neighbours share a target's flaws, so a single one would be
predicted too well. For a fit that is linear near its solution, a part's residuals e then become (1 - Q Q^T)^-1 e,
where Q are its rows of the fit's orthonormal basis.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jointpiv.cameras.adjustment import by_parameters, fit_model, noise_of, priors_by_parameters
from jointpiv.cameras.camera import Camera
from jointpiv.cameras.corrected import CorrectedCamera
from jointpiv.cameras.coverage import points_in_view
from jointpiv.cameras.physical import PhysicalModel
from jointpiv.cameras.pinhole import fit_pinhole
from jointpiv.cameras.polynomial import PolynomialCamera, all_exponents, monomials
from jointpiv.volume import Volume

_GAIN_NEEDED = 0.95  # of the simpler model's error; a smaller gain may be the plate's own flaws
_ONLY_NOISE = 0.99  # of a model's error; a cubic that gains less leaves no lens or wall the gain that is needed
ROUNDING = 0.002  # pixels: what the digits of a marker table leave
_PARTS = 4  # along each side of the markers, so that a fit keeps over 90 % of them
_LEAST_LEFT = 0.02  # of what is known of a parameter; a part that holds all the rest is held out marker by marker
_DEGREES = (3, 4, 5)  # of a correction; a cylinder's wall needs up to the fifth
_SEARCH_MARKERS = 600  # that the search for a wall uses, which then takes under a second
_STEEPEST_WALL = 0.7  # the sine of the ray's angle in water, beyond which little light leaves it
_MARKERS_PER_TERM = 4  # fewer leave the held-out error itself unsure
_CORRECTION = 10.0  # the expected size of a coefficient, in multiples of the residuals that it corrects


class Choice(NamedTuple):
    """A camera and its model's name, with its error in pixels on `held_out` markers, and that `expected` in the volume.

    The second adds how far the markers' noise moves the camera there.
    """

    camera: Camera
    name: str
    held_out: float
    expected: float


def physical_models(points: np.ndarray, pixels: np.ndarray, shape: Sequence[int]) -> list[PhysicalModel]:
    """The pinhole, the lens and the lens behind a wall that fit (n, 3) points to their (n, 2) pixels.

    They end with the first that leaves only noise. A wall is also left out if it promises no more than the lens.
    """
    pinhole = fit_model(PhysicalModel.like(fit_pinhole(points, pixels), points, shape), points, pixels)
    if _leaves_only_noise(pinhole, points, pixels):
        return [pinhole]
    lens = fit_model(pinhole.with_lens(), points, pixels)
    models = [pinhole, lens]
    if not _leaves_only_noise(lens, points, pixels):
        walled = behind_wall(lens, points, pixels, np.eye(3))
        if noise_of(walled.camera().project(points) - pixels) < noise_of(lens.camera().project(points) - pixels):
            models.append(fit_model(walled, points, pixels))
    return models


def _leaves_only_noise(model: PhysicalModel, points: np.ndarray, pixels: np.ndarray) -> bool:
    """Whether a cubic explains no more of its residuals than it would of noise. Too few markers prove nothing."""
    residuals = pixels - model.camera().project(points)
    terms = monomials((points - points.mean(axis=0)) / np.ptp(points, axis=0), all_exponents(_DEGREES[0]))
    if len(points) < _MARKERS_PER_TERM * terms.shape[1]:
        return False
    coefficients, _, rank, _ = np.linalg.lstsq(terms, residuals, rcond=None)
    left = np.square(residuals - terms @ coefficients).sum() / (len(points) - rank)
    return bool(left > _ONLY_NOISE**2 * np.square(residuals).sum() / len(points))


def behind_wall(lens: PhysicalModel, points: np.ndarray, pixels: np.ndarray, normals: np.ndarray) -> PhysicalModel:
    """The better of the walls that start across the line of sight, and across the nearest of (m, 3) unit normals."""
    some = np.random.default_rng(0).permutation(len(points))[:_SEARCH_MARKERS]
    cosines = np.abs(normals @ lens.ray[2])
    starts = [lens.ray[2], normals[cosines.argmax()]][: 1 + (cosines.max() ** 2 > 1 - _STEEPEST_WALL**2)]
    models = [fit_model(lens.with_wall(normal), points[some], pixels[some]) for normal in starts]
    return min(models, key=lambda model: np.linalg.norm(model.camera().project(points) - pixels, axis=1).mean())


def choose(models: Sequence[PhysicalModel], points: np.ndarray, pixels: np.ndarray, volume: Volume) -> Choice:
    """The first of the fitted models, or of their corrections, that no later one clearly beats."""
    places = points_in_view(points, pixels, models[0].shape, volume.lattice(9))
    best = _simplest([_judged(model, points, pixels, places) for model in models])
    return _simplest([best, *_corrected(best, points, pixels, places)])


def held_out_error(model: PhysicalModel, points: np.ndarray, pixels: np.ndarray) -> float:
    """Return the held-out error of a model that was fitted to (n, 3) points and their (n, 2) pixels."""
    return _judged(model, points, pixels, points[:1]).held_out


def _simplest(choices: list[Choice]) -> Choice:
    best = choices[0]
    for choice in choices[1:]:
        if choice.expected < _GAIN_NEEDED * best.expected and best.held_out > ROUNDING:
            best = choice
    return best


def _judged(model: PhysicalModel, points: np.ndarray, pixels: np.ndarray, places: np.ndarray) -> Choice:
    camera = model.camera()
    residuals = pixels - camera.project(points)
    priors = noise_of(residuals) * priors_by_parameters(model)
    basis, variance = _basis(by_parameters(model, points), priors, by_parameters(model, places))
    held_out = _held_out(residuals.reshape(-1, 1), basis, _parts(pixels).repeat(2)) * np.sqrt(2)
    return Choice(camera, model.kind, held_out, held_out * np.sqrt(1 + variance))


def _corrected(base: Choice, points: np.ndarray, pixels: np.ndarray, places: np.ndarray) -> Iterator[Choice]:
    region = Volume(points.min(axis=0), points.max(axis=0))
    planes = np.array([len(np.unique(np.round(column / np.ptp(column), 2))) for column in points.T])
    residuals = pixels - base.camera.project(points)
    for degree in _DEGREES:
        exponents = all_exponents(degree)
        exponents = exponents[
            (exponents <= np.where(planes > 2 * degree, degree, np.minimum(planes - 1, 2))).all(axis=1)
        ]
        if _MARKERS_PER_TERM * len(exponents) <= len(points):
            terms, beyond = (
                monomials((coordinates - region.centre) / (region.size / 2), exponents)
                for coordinates in (points, places)
            )
            priors = np.eye(len(exponents)) / _CORRECTION
            coefficients, held_out, variance = linear_fit(terms, residuals, priors, beyond, pixels)
            camera = CorrectedCamera(
                base.camera, PolynomialCamera(exponents, coefficients, region.centre, region.size / 2)
            )
            growth = (base.expected / base.held_out) ** 2 + variance
            yield Choice(camera, f"{base.name} + degree {degree}", held_out, held_out * np.sqrt(growth))


def linear_fit(
    terms: np.ndarray, residuals: np.ndarray, priors: np.ndarray, beyond: np.ndarray, pixels: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """The (k, 2) c that minimise |terms c - residuals|^2 + |priors c|^2, for markers at (n, 2) `pixels`.

    Also returns the error on held-out markers in pixels, and the fit's mean variance over the noise's at the rows
    `beyond` the markers.
    """
    coefficients = np.linalg.solve(terms.T @ terms + priors.T @ priors, terms.T @ residuals)
    basis, variance = _basis(terms, priors, beyond)
    return coefficients, _held_out(residuals - terms @ coefficients, basis, _parts(pixels)), variance


def _basis(jacobians: np.ndarray, priors: np.ndarray, beyond: np.ndarray) -> tuple[np.ndarray, float]:
    """Q for the rows of a fit's `jacobians`, and the fit's mean variance over the noise's at the rows `beyond` it."""
    root = np.linalg.inv(np.linalg.qr(np.r_[jacobians, priors], mode="r"))
    return jacobians @ root, float(np.square(beyond @ root).sum(axis=1).mean())


def _parts(pixels: np.ndarray) -> np.ndarray:
    """(n,) the number of each pixel's part of the image."""
    ranks = pixels.argsort(axis=0, kind="stable").argsort(axis=0)
    return ranks * _PARTS // len(pixels) @ np.array([_PARTS, 1])


def _held_out(residuals: np.ndarray, basis: np.ndarray, parts: np.ndarray) -> float:
    """The root mean square length of the rows of `residuals`, with each of their `parts` held out."""
    total = 0.0
    for in_part in parts == np.unique(parts)[:, None]:
        rows = basis[in_part]
        rest = np.eye(basis.shape[1]) - rows.T @ rows
        if np.linalg.eigvalsh(rest)[0] > _LEAST_LEFT:
            total += np.square(residuals[in_part] + rows @ np.linalg.solve(rest, rows.T @ residuals[in_part])).sum()
        else:
            total += np.square(
                residuals[in_part] / (1 - np.square(rows).sum(axis=1, keepdims=True)).clip(_LEAST_LEFT)
            ).sum()
    return float(np.sqrt(total / len(residuals))) + 1e-9
