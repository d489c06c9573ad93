"""Two particles that are drawn as one, found from the residual's curvature where its lobes are lost in noise.

Moving a particle's halves by +d and -d lowers the data term by about c d^T M d / 2, where M is the second derivative
by position of the residual's product with the blobs. A large particle raises M in all directions, and twins in one.
"""

from __future__ import annotations

import numpy as np

from jointpiv.compute.threads import thread_map
from jointpiv.energy.descent import Fit
from jointpiv.psf import gaussian_kernels as blobs

_STEP = 0.3  # pixels, of the difference quotient
_SIGNIFICANCE = 5.0  # residual levels
_LEAST_LEVEL = 0.03  # on cleaner images, what is left is the model's own error
_WITHOUT_ONE = 0.6  # of that significance, without the view that shows the most
_FARTHEST = 0.8  # blob sigmas that each half moves


def find_twins(fit: Fit, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Among the particles above `floor`: the (m,) indices of those that are two, and their (m, 3) shifts d."""
    which = np.flatnonzero(fit.cloud.intensities > floor)
    sigma = fit.data.observations.psf.sigma
    if not len(which):
        return which, np.empty((0, 3))
    jacobians = fit.data.jacobians[which].swapaxes(0, 1)
    by_view = np.array(thread_map(lambda view: _bends(fit, which, view, jacobians[view]), range(len(jacobians))))
    # In these axes, a step of 1 moves a particle by about one pixel in each image.
    middle = jacobians[:, len(which) // 2].reshape(-1, 3).astype(float)
    axes = np.linalg.inv(np.linalg.cholesky(middle.T @ middle / len(jacobians))).T
    bends = axes.T @ by_view.sum(axis=0) @ axes
    norm = np.pi * len(jacobians) / sigma**2
    least = _SIGNIFICANCE * np.sqrt(norm) * np.maximum(fit.levels[which], _LEAST_LEVEL)
    likely = np.flatnonzero(np.linalg.norm(bends, axis=(1, 2)) > least)
    values, vectors = np.linalg.eigh(bends[likely])
    directions = vectors[..., 2] @ axes.T
    shares = np.einsum("na,knab,nb->kn", directions, by_view[:, likely], directions)
    twin = values[:, 2] - np.maximum(values[:, 1], 0) > least[likely]
    twin &= values[:, 2] - shares.max(axis=0) > _WITHOUT_ONE * least[likely]  # or it is a neighbour in one image
    parents = which[likely[twin]]
    reach = np.minimum(np.sqrt(2 * values[twin, 2] / (norm * fit.cloud.intensities[parents])), _FARTHEST * sigma)
    return parents, directions[twin] * reach[:, None]


def _bends(fit: Fit, which: np.ndarray, view: int, jacobians: np.ndarray) -> np.ndarray:
    """(n, 3, 3) one view's part of M, from its (n, 2, 3) Jacobians."""
    data = fit.data
    slopes = np.empty((2, 2, len(which), 3), np.float32)
    centres = data.centres[view, which]
    drawn = (data.shapes[view, which], fit.cloud.intensities[which])
    for axis, side in np.ndindex(2, 2):
        shift = np.eye(2, dtype=np.float32)[axis] * np.float32(_STEP * (1 - 2 * side))
        blobs.correlate_gaussians(data.residual[view], centres + shift, *drawn, 1, slopes[axis, side])
    in_image = (slopes[:, 0, :, 1:] - slopes[:, 1, :, 1:]).swapaxes(0, 1) / (2 * _STEP)
    return jacobians.swapaxes(1, 2) @ ((in_image + in_image.swapaxes(1, 2)) / 2) @ jacobians
