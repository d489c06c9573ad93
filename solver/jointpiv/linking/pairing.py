"""Which image in one camera belongs to which in another, for particles that only two cameras see.

Two such particles on one epipolar line explain the images almost as well if they exchange their images in one camera.
No step of the descent leads from one pairing to the other, and no decoy imitates it. So all pairings are weighed
here, by how closely the lines of sight meet, how alike the images are in brightness, and how well they follow the flow.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse, spatial

from jointpiv.cameras import rig
from jointpiv.compute.statistics import MAD_TO_SIGMA, SMALL_SAMPLE, thinned
from jointpiv.energy.fit import Fit
from jointpiv.energy.state import ParticleState
from jointpiv.flow.estimator import FlowEstimator
from jointpiv.particles.ray_march import candidates_by_peak, with_masks_marked

_FEWEST = 20  # particles; fewer do not show how well right pairings fit
_DEPTHS = 12  # per line of sight; with more rivals than these, the seeding is too dense anyway
_FLOOR = 0.05  # of a typical peak, which its image still has 1.7 pixels from its centre
_SAME_IMAGE = 1.5  # pixels from a line of sight; a rival that is farther could not have taken the image
_LONGEST_SHIFT = 0.7  # pixels, beyond which one Gauss-Newton step on an image's centre means nothing
_FREEDOM = 4.0  # of the Student distributions; overlapping images give the misfits long tails

# The least deviations that are assumed, so that noiseless images do not decide by their round-off.
_LEAST_RESIDUAL = 0.01  # pixels
_LEAST_RATIO = 0.02  # of the logarithm of the brightness


def likeliest_pairing(
    particles: ParticleState, fit: Fit, rows: np.ndarray, estimator: FlowEstimator | None
) -> ParticleState:
    """The fit's `particles`, with those of (m,) rows paired anew that just two cameras see."""
    seeing = fit.data.seen[rows].reshape(len(rows), fit.observations.exposures, fit.observations.cameras)
    two = (seeing.any(axis=1).sum(axis=1) == 2) & (seeing.all(axis=1).sum(axis=1) == 2)
    cameras = np.nonzero(seeing[two, 0])[1].reshape(-1, 2)
    for pair in np.unique(cameras, axis=0):
        of_pair = rows[two][(cameras == pair).all(axis=1)]
        if len(of_pair) >= _FEWEST:
            particles = _Rivals(fit, of_pair, pair, estimator).applied_to(particles)
    return particles


class _Rivals:
    """All ways to join one of some particles' images in a `pair` of cameras' first to one in its second.

    The first ways are the present ones, in order.
    """

    def __init__(self, fit: Fit, rows: np.ndarray, pair: np.ndarray, estimator: FlowEstimator | None) -> None:
        observations = fit.observations
        self._fit = fit
        self._rows = rows
        self._pair = pair
        self._views = observations.cameras * np.arange(observations.exposures)[:, None] + pair
        pixels, brightness = self._measured()
        self._first, self._second, starts = self._crossings(pixels, estimator)
        ends = np.c_[self._first, self._second]
        self._brightness = np.stack([brightness[ends[:, k], :, k] for k in range(2)], axis=2)
        self._positions, residuals = self._triangulated(
            np.stack([pixels[ends[:, k], :, k] for k in range(2)], 2), starts
        )

        count = len(rows)
        ratios = np.log(self._brightness[..., 0] / self._brightness[..., 1])
        ratios -= np.median(ratios[:count])
        faintness = np.sqrt(1 + np.mean((np.median(brightness) / self._brightness) ** 2, axis=2))
        self._costs = np.zeros(len(ends))
        for misfits, least in ((residuals / faintness, _LEAST_RESIDUAL), (ratios, _LEAST_RATIO)):
            deviation = max(MAD_TO_SIGMA * np.median(np.abs(misfits[:count])), least)
            self._costs += _student(np.square(misfits / deviation), 1).sum(axis=1)
        if estimator is not None:
            points = self._positions[:, 0]
            variance = np.median(estimator.variances_at(thinned(points, SMALL_SAMPLE) + estimator.particle_spacing / 3))
            strays = self._positions[:, 1] - points - estimator.flow(points)
            self._costs += _student(np.square(strays).sum(axis=1) / (variance + estimator.scatter**2), 3)

    def applied_to(self, particles: ParticleState) -> ParticleState:
        """The fit's particles, with these rows in the pairing of least cost."""
        numbers = self._matrix(np.arange(len(self._costs)) + 1)
        first, second = sparse.csgraph.min_weight_full_bipartite_matching(self._matrix(self._costs + 1))
        ways = np.asarray(numbers[first, second]).ravel()[first != second] - 1
        changed = self._rows[self._first[ways]]
        positions = particles.positions.copy()
        intensities = particles.intensities.copy()
        gains = particles.view_gains.copy()
        positions[changed] = self._positions[ways]
        intensities[changed] = self._brightness[ways].mean(axis=(1, 2))
        gains[changed] = 1
        return replace(particles, positions=positions, intensities=intensities, view_gains=gains)

    def _matrix(self, values: np.ndarray) -> sparse.csr_matrix:
        return sparse.csr_matrix((values, (self._first, self._second)), (len(self._rows),) * 2)

    def _measured(self) -> tuple[np.ndarray, np.ndarray]:
        """Each image as its view alone shows it: (m, exposures, 2 cameras, 2) pixels, and the brightness."""
        fit = self._fit
        rows = self._rows
        norms = fit.image_norms(rows)
        brightness = np.maximum(fit.view_intensities[rows], _FLOOR).T
        shifts = fit.data.correlations[:, rows, 1:] / (norms[..., 1:] * (norms[..., 0] * brightness)[..., None])
        pixels = fit.data.centres[:, rows] + np.clip(shifts, -_LONGEST_SHIFT, _LONGEST_SHIFT)
        brightness = brightness * fit.particles.view_gains[rows].T
        return np.moveaxis(pixels[self._views], 2, 0), np.moveaxis(brightness[self._views], 2, 0)

    def _crossings(self, pixels: np.ndarray, estimator: FlowEstimator | None) -> tuple[np.ndarray, ...]:
        """Return, for each possible pairing, its particle in either camera and its rough (exposures, 3) positions."""
        observations = self._fit.observations
        count = len(self._rows)
        flow = None if estimator is None else estimator.flow
        peaks = np.c_[pixels[:, 0, 0], np.ones(count)].astype(np.float32)
        found = candidates_by_peak(
            with_masks_marked(observations.images, observations.flags), observations.rig, self._pair[0], peaks, _FLOOR,
            observations.domain, _DEPTHS, flow, 0.0, observations.shake, observations.shadows,
        )  # fmt: skip
        first, ranks = np.nonzero(found[..., 6])
        starts = np.ascontiguousarray(found[first, ranks, :6].reshape(-1, 2, 3)[:, : observations.exposures])
        tree = spatial.KDTree(pixels[:, 0, 1])
        second = tree.query(self._projected(starts)[:, 0, 1], 2, distance_upper_bound=_SAME_IMAGE)[1]
        ways, ranks = np.nonzero(second < count)
        ends = np.r_[np.tile(np.arange(count)[:, None], 2), np.c_[first[ways], second[ways, ranks]]]
        kept = np.sort(np.unique(ends, axis=0, return_index=True)[1])
        return *ends[kept].T, np.r_[self._fit.particles.positions[self._rows], starts[ways]][kept]

    def _triangulated(self, pixels: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions that fit (w, exposures, 2, 2) pixels best, and the (w, exposures) distances that are left."""
        jacobians = rig.jacobians(self._fit.observations.rig, positions)[:, self._pair].reshape(-1, 4, 3)
        inverse = np.linalg.pinv(jacobians).swapaxes(1, 2)
        for _ in range(3):
            errors = (pixels - self._projected(positions)).reshape(len(positions), -1, 4)
            positions = (positions + errors @ inverse).astype(np.float32)
        return positions, np.linalg.norm(errors, axis=2)

    def _projected(self, positions: np.ndarray) -> np.ndarray:
        return np.moveaxis(self._fit.observations.project(positions)[self._views], 2, 0)


def _student(squares: np.ndarray, dimensions: int) -> np.ndarray:
    """Minus the logarithm of a Student density, less a constant, for squares in deviations."""
    return (_FREEDOM + dimensions) / 2 * np.log1p(squares / _FREEDOM)
