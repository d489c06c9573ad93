"""Learning a camera's particle image from the residual, as crowded-field photometry learns its effective PSF.

Around one particle, the residual is that particle's error of shape, noise, and its neighbours' errors. Stacked over
many particles, the noise averages out, and the neighbours, who lie anywhere, add only a background.

The images cannot tell a moved shape from a moved particle, so a shape whose centre varies over the volume warps the
world. Its centroid is therefore held still. That has a lever of seven pixels: the background's slope, which the stack
would take for a lopsided tail, must first be taken off.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, ndimage

from jointpiv.compute.statistics import DAMPING, RIDGE, SAMPLES_PER_TERM
from jointpiv.psf.base import CalibrationSample
from jointpiv.psf.shapes import OFFSETS, RADII, denoised, from_orthonormal, orthonormal
from jointpiv.psf.spline_kernels import stacked

_MOST_STAMPS = 4000  # per view; at a usual signal-to-noise ratio they give each term to 0.5 %
_LARGEST_ERROR = 0.6  # of a particle's peak, at one pixel; more is a neighbour that has not been found
_SQUARE = 16  # pixels; a particle then stays in its half of the stack, whichever others are found
_DRAWN = RADII <= 7.0  # pixels from the centre, as far as the knots go; wider light is haze
_RIM = _DRAWN & (RADII > 6.0)  # where the background is measured
_PLANE = np.stack([np.ones_like(RADII), *np.meshgrid(OFFSETS, OFFSETS)])  # a level, and a slope along each axis
_DRIFT = 0.05  # pixels, root mean square over the particles: about what noise gives a learnt shape's centroid


def improved_shapes(shapes: np.ndarray, terms: np.ndarray, sample: CalibrationSample, views: np.ndarray) -> np.ndarray:
    """One camera's (k, KNOTS, KNOTS) T_k after a least-squares step, without what is not significant.

    `terms` (m, k) are the b_k of the sample's particles, and `views` that camera's. The particles on the black and on
    the white squares of a chessboard are stacked apart, and their difference shows the noise. The step neither moves
    nor scales the image: that is left to the cameras and the gains.
    """
    count = len(shapes) if len(terms) >= SAMPLES_PER_TERM * len(shapes) else 1
    some = slice(None, None, 1 + len(terms) // _MOST_STAMPS)
    terms = terms[some] * (np.arange(len(shapes)) < count)
    weights = (sample.weights[views] * np.minimum(sample.view_gains.T[views], 1) ** 2)[:, some]
    if not weights.any():
        return shapes
    weights = weights / weights.sum()
    root = np.linalg.cholesky((terms.T * weights.sum(axis=0)) @ terms + RIDGE * np.eye(len(shapes)))
    independent = linalg.solve_triangular(root, terms.T, lower=True).T
    places = sample.centres[views[0], some]
    odd = (places // _SQUARE).sum(axis=1, keepdims=True) % 2
    by_half = np.c_[independent * odd, independent * (1 - odd)]

    sums = np.zeros((2 * len(shapes), *RADII.shape))
    for view, weight in zip(views, weights, strict=True):
        scales = 1 / (sample.intensities[some] * sample.parameters[view, some, 0])
        # Without its haze, the residual would hide the shape's wings, which the haze takes up.
        residual = sample.residual[view] if sample.haze is None else sample.residual[view] + sample.haze[view]
        sums += stacked(residual, sample.centres[view, some], scales, _LARGEST_ERROR, by_half * weight[:, None])
    first, second = np.split(from_orthonormal(sums), 2)

    current = np.tensordot(root.T, orthonormal(shapes), 1)
    steps = _without_background(first + second, independent, places, weights.sum(axis=0))
    wanted = current + _only_shape(steps, current[0])
    kept = np.zeros_like(current)
    kept[:count] = denoised(wanted[:count], (first - second)[:count], current[:count]) * _DRAWN
    if not kept[0].any():
        return shapes
    moved = _steady_centroid(_centred(current + DAMPING * (kept - current)))
    improved = np.tensordot(np.linalg.inv(root.T), moved, 1)
    return from_orthonormal(improved * np.linalg.norm(orthonormal(shapes[0])) / np.linalg.norm(improved[0]))


def _without_background(steps: np.ndarray, terms: np.ndarray, places: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(k, KNOTS, KNOTS) steps, less the plane that the background has left on their rim.

    The particles have the orthonormal (m, k) `terms`, the (m, 2) `places` in the image, and (m,) `weights`. A
    background is the same along each line of sight, so only the part of the slope that is a quadratic of the place is
    taken off. The rest changes with the depth, and is the tail of a defocused, lopsided shape.
    """
    planes = steps[:, _RIM] @ np.linalg.pinv(_PLANE[:, _RIM])
    x, y = ((places - places.mean(axis=0)) / max(np.ptp(places), 1)).T
    roots = np.sqrt(weights)[:, None]
    shared = linalg.orth(np.c_[np.ones(len(x)), x, y, x * x, x * y, y * y] * roots).T @ (terms * roots)
    planes[:, 1:] = shared.T @ shared @ planes[:, 1:]
    return steps - np.tensordot(planes, _PLANE, 1)


def _only_shape(steps: np.ndarray, mean_shape: np.ndarray) -> np.ndarray:
    """(k, KNOTS, KNOTS) steps, less what would move or scale `mean_shape`."""
    others = np.linalg.qr(np.stack([mean_shape, *np.gradient(mean_shape)], axis=-1).reshape(-1, 3))[0]
    return steps - (steps.reshape(len(steps), -1) @ others @ others.T).reshape(steps.shape)


def _centred(shapes: np.ndarray) -> np.ndarray:
    """(k, KNOTS, KNOTS) terms, moved so that the square of the first has its centroid at 0.

    That is a single spot's peak, and midway between two glare points. Without this, the steps would let a shape wander,
    and all particles with it.
    """
    centroid = np.array(ndimage.center_of_mass(shapes[0] ** 2)) - len(OFFSETS) // 2
    return np.array([ndimage.shift(shape, -centroid) for shape in shapes])


def _steady_centroid(shapes: np.ndarray) -> np.ndarray:
    """(k, KNOTS, KNOTS) uncorrelated terms, moved so that their centroid drifts less over the volume.

    Defocus leaves the centroid on the chief ray, while it moves the peak of a lopsided shape by up to a pixel.
    """
    light = shapes[0].sum()
    shapes = shapes.copy()
    for axis, offsets in enumerate((OFFSETS[:, None], OFFSETS)):
        drifts = (shapes[1:] * (offsets - (shapes[0] * offsets).sum() / light)).sum(axis=(1, 2)) / light
        excess = drifts * max(1 - _DRIFT**2 / max(drifts @ drifts, 1e-12), 0)
        shapes[1:] += excess[:, None, None] * np.gradient(shapes[0], OFFSETS, axis=axis) / 2
    return shapes
