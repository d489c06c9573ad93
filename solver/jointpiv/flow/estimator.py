"""The flow and its prior, while they are being estimated from particles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import spatial

from jointpiv.flow.debris import is_debris
from jointpiv.flow.field import Flow
from jointpiv.flow.first_guess import voted_flow
from jointpiv.flow.fit import fit_flow, fresh_flow
from jointpiv.flow.hyperparameters import assumed_hyperparameters, fit_hyperparameters
from jointpiv.flow.outliers import outlier_variances, residual_against_neighbour
from jointpiv.flow.prior import COMPRESSIBILITY, Prior
from jointpiv.flow.seeding import occupied_spacing
from jointpiv.flow.terms import Displacements, FlowTerm
from jointpiv.progress import Progress
from jointpiv.volume import Volume

# The spline's grid, in particle spacings. Each has about twice the nodes of the one before, and costs twice as much.
COARSE = 1.1  # about one node per particle: enough to guide proposals
MEDIUM = 0.85  # once most particles are found, and the flow holds them more tightly
FINE = 0.68  # three nodes per particle, so that the prior limits the resolution and not the grid

_COARSEST = 2.0  # particle spacings: the grid of a fresh start, with 8 particles to hold each node
_REGRID = 0.12  # change of log spacing that is worth a new grid; half of the step between two of the grids above
_INTEGRAL_LENGTH = 16.0  # particle spacings: far beyond the gaps between particles, where alone the prior matters
_PADDING = 0.3  # of the domain: the way over which the periodic box turns one face's flow into the other's
_RESOLVED = 0.5  # cut-off lengths: such a grid's shortest wave has exp(-2 pi) of the power, and a finer one adds none
_SMOOTH_PADDING = 4.0  # cut-off lengths: a smooth flow needs this long a way to turn from one face to the other
_LEAST_SCATTER = 0.015  # voxels; a closer fit gains nothing, and conjugate gradients crawl
_FIRST_SCATTER = 0.4  # voxels: about the error of a voted flow, whose finest bins are one voxel wide
_CLOSEST_SPACING = 1.5  # voxels; closer particles cannot be told apart in any image
_STRAY = 0.15  # particle spacings: 99 in 100 partners that are chosen by chance lie farther from the right place
_STRAY_NEIGHBOURS = 8  # in a shear layer that the flow does not resolve, one of so many lies in the same layer
_STRAY_SCATTERS = 5.0  # where particles scatter widely, this keeps the right links of its tail from counting

TYPICAL_CHANGE = 0.5  # voxels between neighbours' displacements, in a usual recording; other data are scaled to it

# The passes of a robust fit: the grid, the scatter that is added in typical changes, and the iterations.
# Loose passes settle the large scales and show the outliers, and only the last needs to converge.
_PASSES = ((COARSE, 0.5, 25), (FINE, 0.12, 15), (FINE, 0.0, 45))


class FlowEstimator:
    """A flow over `domain` that is improved step by step. Lengths are in voxels.

    flow              the current estimate
    smoothness        the value of its own terms, which are all but the particles'; 0 until it has been fitted
    prior, scatter    as in `Hyperparameters`
    particle_spacing  the distance between particles, as far as it is known

    `kind` and `divergence` are the settings `prior` and `divergence`. A `fixed_length` is the smoothing length.
    """

    def __init__(
        self, domain: Volume, particle_spacing: float, kind: str, divergence: str, fixed_length: float | None = None
    ) -> None:
        longest_side = float(domain.size.max())
        spacing = min(max(particle_spacing, _CLOSEST_SPACING), longest_side)
        cutoff_length = min(fixed_length, longest_side) if fixed_length else spacing / 2
        prior = Prior(kind, COMPRESSIBILITY[divergence], _INTEGRAL_LENGTH * spacing, cutoff_length)
        self.domain = domain
        self.particle_spacing = spacing
        self.prior = assumed_hyperparameters(prior, spacing, _FIRST_SCATTER).prior
        self.scatter = _FIRST_SCATTER
        self.flow = Flow.at_rest(domain, _COARSEST * spacing, _PADDING)
        self.smoothness = 0.0
        self._length_is_fixed = bool(fixed_length)
        self._noise_power = 1.0
        self._restart_from: Flow | None = None

    @property
    def smoothing_length(self) -> float:
        """The length below which the flow is smoothed: the cut-off, or else where the prior falls below the noise."""
        if self.prior.has_cutoff or self._length_is_fixed:
            return self.prior.cutoff_length
        return self.prior.length_at(self._noise_power)

    def start_from_votes(self, first: np.ndarray, second: np.ndarray, longest: float | None) -> None:
        """Take a rough flow from two exposures' unmatched (n, 4) rows of x, y, z and intensity. See `voted_flow`.

        It lives on a wider box, so it serves only until the next fit.
        """
        self._restart_from = self.flow
        self.flow = voted_flow(first, second, self.prior, self.domain, self.particle_spacing, longest)

    def fit_hyperparameters(self, points: np.ndarray, displacements: np.ndarray, keep_length: bool = False) -> None:
        """Choose the prior and the scatter for (n, 3) displacements at (n, 3) points."""
        grid_spacing = FINE * self._spacing_of(points)
        keep_cutoff = keep_length or self._length_is_fixed
        chosen = fit_hyperparameters(self.prior, points, displacements, grid_spacing, keep_cutoff)
        self.prior = chosen.prior
        self.scatter = max(chosen.scatter, _LEAST_SCATTER)

    def outlier_variances(self, points: np.ndarray, displacements: np.ndarray) -> np.ndarray:
        """(n,) what each of (n, 3) displacements adds to its variance by differing from the flow and its neighbour."""
        residuals = displacements - self.flow(points)
        return outlier_variances(residual_against_neighbour(points, residuals, self.particle_spacing))

    def stray_share(self, points: np.ndarray, displacements: np.ndarray) -> float:
        """The share of (n, 3) displacements that are far from the flow and from all their neighbours', debris aside.

        It is less two deviations of that count, as a handful among few particles means nothing.
        """
        far = max(_STRAY * self.particle_spacing, _STRAY_SCATTERS * self.scatter)
        rows = np.flatnonzero(np.linalg.norm(displacements - self.flow(points), axis=1) > far)
        if not len(rows) or len(points) <= _STRAY_NEIGHBOURS:
            return 0.0
        neighbours = spatial.KDTree(points).query(points[rows], _STRAY_NEIGHBOURS + 1)[1][:, 1:]
        alone = np.linalg.norm(displacements[neighbours] - displacements[rows, None], axis=2).min(axis=1) > far
        count = np.count_nonzero(alone & ~is_debris(points, displacements)[rows])
        return max(count - 2 * np.sqrt(count), 0) / max(len(points), 1)

    def fit(
        self, points: np.ndarray, displacements: np.ndarray, variances: np.ndarray, grid: float, iterations: int,
        afresh: bool = False,
    ) -> None:  # fmt: skip
        """Step towards (n, 3) displacements of (n,) variance, on a grid of about `grid` particle spacings.

        `afresh` forgets the current flow.
        """
        if not len(points):
            return
        self.particle_spacing = self._spacing_of(points)
        if self._restart_from is not None:
            self.flow = self._restart_from
            self._restart_from = None
            afresh = True
        if abs(np.log(grid * self.particle_spacing / self.flow.spacing.max())) > _REGRID:
            self.flow = self.flow.regridded(grid * self.particle_spacing)
        self._noise_power = float(np.median(variances)) * self.particle_spacing**3
        prior = self.prior
        if self._length_is_fixed and not prior.has_cutoff:  # then the strength puts the prior at the noise there
            power = float(prior.power(np.array(1 / prior.cutoff_length)))
            prior = replace(prior, strength=prior.strength * self._noise_power / power)
        data = Displacements(points, displacements, 1 / variances)
        if afresh:
            self.flow = fresh_flow(self.flow, prior, data)
        terms: list[FlowTerm] = [data]
        self.flow, smoothness = fit_flow(self.flow, prior, terms, iterations)
        self.smoothness = smoothness + sum(term.value(self.flow) for term in terms if term is not data)

    def fit_robustly(
        self, points: np.ndarray, displacements: np.ndarray, progress: Progress, finest: float = FINE
    ) -> None:
        """Start again: choose the prior for (n, 3) displacements at (n, 3) points, and fit them despite outliers."""
        self.fit_hyperparameters(points, displacements)
        padding = np.clip(_SMOOTH_PADDING * self.prior.cutoff_length / self.domain.size, _PADDING, 1)
        self.flow = Flow.at_rest(self.domain, (self._restart_from or self.flow).coarsest, padding)
        self._restart_from = None
        outlying = np.zeros(len(points), np.float32)
        for number, (grid, looseness, iterations) in enumerate(_PASSES):
            progress(number / len(_PASSES), "fitting the flow")
            if number:
                outlying = self.outlier_variances(points, displacements)
            variances = self.scatter**2 + (looseness * TYPICAL_CHANGE) ** 2 + outlying
            sufficient = self._coarsest_sufficient(max(grid, finest))
            self.fit(points, displacements, variances, sufficient, iterations, afresh=number == 0)

    def follow(self, points: np.ndarray, displacements: np.ndarray, grid: float, iterations: int) -> None:
        """Move on from a robust fit to similar (n, 3) displacements, such as the next frame's."""
        variances = self.scatter**2 + self.outlier_variances(points, displacements)
        self.fit(points, displacements, variances, self._coarsest_sufficient(grid), iterations)

    def _coarsest_sufficient(self, grid: float) -> float:
        """A grid in particle spacings, made coarser if the prior leaves it nothing to resolve."""
        if not self.prior.has_cutoff:
            return grid
        return min(max(grid, _RESOLVED * self.prior.cutoff_length / self.particle_spacing), _COARSEST)

    def _spacing_of(self, points: np.ndarray) -> float:
        return max(occupied_spacing(points, self.domain), _CLOSEST_SPACING) if len(points) else self.particle_spacing
