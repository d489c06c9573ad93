"""The flow and its prior, while they are being estimated from particles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.compute.neighbours import nearest
from jointpiv.flow import strays
from jointpiv.flow.field import Flow
from jointpiv.flow.first_guess import voted_flow
from jointpiv.flow.fit import fit_flow, fresh_flow
from jointpiv.flow.hyperparameters import assumed_hyperparameters, fit_hyperparameters
from jointpiv.flow.local.fit import FRESH_STEPS, LocalFlow, LocalModel
from jointpiv.flow.local.homogeneous import variances_under_one_prior
from jointpiv.flow.local.matching import FEWEST_LINKS
from jointpiv.flow.outliers import outlier_variances, residual_against_neighbour
from jointpiv.flow.prior import COMPRESSIBILITY, Prior
from jointpiv.flow.scatter import ScatterMap
from jointpiv.flow.seeding import occupied_spacing
from jointpiv.flow.terms import Displacements, FlowTerm, WallCondition
from jointpiv.progress import Progress
from jointpiv.volume import Volume
from jointpiv.walls.geometry import Geometry, WallPoints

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
_SAME_PARTICLE = 0.5  # voxels: a particle moves less between a fit of the flow and its use
_STRAY_SCATTERS = 5.0  # where particles scatter widely, this keeps the right links of its tail from counting

_LOCAL_GRID = 0.8  # of those grids, for the spline through local priors' flow, which may hold thinner layers
_LOCAL_MARGIN = 1.0  # particle spacings around the particles, beyond which that flow is taken to be constant
_PER_STEP = 10  # iterations under one prior that are asked for, for each further step of learning local ones
_WALL_STEP = 0.7  # particle spacings between the points that hold the flow to a wall: finer than it can wiggle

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
    local             the patches that `flow` is made of, once `adapt` has given up one prior for the whole volume

    `kind` and `divergence` are the settings `prior` and `divergence`. A `fixed_length` is the smoothing length.
    """

    def __init__(
        self, domain: Volume, particle_spacing: float, kind: str, divergence: str, fixed_length: float | None = None,
        geometry: Geometry | None = None,
    ) -> None:  # fmt: skip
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
        self.local: LocalFlow | None = None
        self.geometry = geometry
        self._length_is_fixed = bool(fixed_length)
        self._wall_points: tuple[float, WallPoints] | None = None
        self._fitted: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._scatter_map: ScatterMap | None = None
        self._noise_power = 1.0
        self._learns_priors = False
        self._restart_from: Flow | None = None

    @property
    def smoothing_length(self) -> float:
        """The length below which the flow is smoothed: the cut-off, or else where the prior falls below the noise."""
        if self.prior.has_cutoff or self._length_is_fixed:
            return self.prior.cutoff_length
        return self.prior.length_at(self._noise_power)

    @property
    def may_adapt(self) -> bool:
        """Whether the settings leave the smoothness to the data."""
        return self.prior.has_cutoff and not self._length_is_fixed

    @property
    def local_model(self) -> LocalModel:
        """What fits patches to particles like the last ones."""
        return LocalModel(self.particle_spacing, 1 - self.prior.compressibility, self._walls())

    def at(self, points: np.ndarray) -> np.ndarray:
        """The (n, 3) flow at (n, 3) points, with the detail of any patches."""
        return self.flow(points) if self.local is None else self.local(points)

    def scatter_at(self, points: np.ndarray) -> np.ndarray:
        """(n,) the scatter, or more at those of (n, 3) points around which particles stray further from the flow."""
        least = np.full(len(points), self.scatter, np.float32)
        return least if self._scatter_map is None else np.maximum(least, self._scatter_map(points))

    def variances_at(self, points: np.ndarray) -> np.ndarray:
        """(n,) the flow's mean square error at (n, 3) points. Before any fit, it is that of a partner by chance."""
        if self.local is not None:
            return self.local.variances(points)
        if self._fitted is None:
            return np.full(len(points), self.particle_spacing**2)
        known, displacements, noise = self._fitted
        variances = noise + outlier_variances(displacements - self.flow(known))
        return variances_under_one_prior(self.local_model, known, displacements, variances, points)

    def flow_for(self, box: Volume, spacing: np.ndarray) -> Flow:
        """The flow in a box, with all the detail that a grid of (3,) `spacing` can show."""
        return self.flow if self.local is None else Flow.through(self.local, box, spacing)

    def start_from_votes(self, first: np.ndarray, second: np.ndarray, longest: float | None) -> float:
        """Take a rough flow from two exposures' unmatched (n, 4) rows of x, y, z and intensity. See `voted_flow`.

        It lives on a wider box, so it serves only until the next fit. Returns the votes' clarity.
        """
        self._restart_from = self.flow
        self.flow, clarity = voted_flow(first, second, self.prior, self.domain, self.particle_spacing, longest)
        return clarity

    def fit_hyperparameters(self, points: np.ndarray, displacements: np.ndarray, keep_length: bool = False) -> None:
        """Choose the prior and the scatter for (n, 3) displacements at (n, 3) points."""
        grid_spacing = FINE * self._spacing_of(points)
        keep_cutoff = keep_length or self._length_is_fixed
        chosen = fit_hyperparameters(self.prior, points, displacements, grid_spacing, keep_cutoff)
        self.prior = chosen.prior
        self._learns_priors = True
        if self.local is None:
            self.scatter = max(chosen.scatter, _LEAST_SCATTER)

    def outlier_variances(self, points: np.ndarray, displacements: np.ndarray) -> np.ndarray:
        """(n,) what each of (n, 3) displacements adds to its variance by differing from the flow and its neighbour."""
        residuals = displacements - self.flow(points)
        return outlier_variances(residual_against_neighbour(points, residuals, self.particle_spacing))

    def stray_share(self, points: np.ndarray, displacements: np.ndarray) -> float:
        """The share of (n, 3) displacements that are far from the flow and from all their neighbours'."""
        far = max(strays.STRAY * self.particle_spacing, _STRAY_SCATTERS * self.scatter)
        return strays.stray_share(points, displacements, self._misses(points, displacements), far)

    def unmatched(self, points: np.ndarray, displacements: np.ndarray) -> np.ndarray:
        """(n,) bool: which of (n, 3) points lie where most displacements follow neither the flow nor each other."""
        return strays.is_unmatched(points, displacements, self._misses(points, displacements), self.particle_spacing)

    def fit(
        self, points: np.ndarray, displacements: np.ndarray, variances: np.ndarray, grid: float, iterations: int,
        afresh: bool = False, noise: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        """Step towards (n, 3) displacements of (n,) variance, on a grid of about `grid` particle spacings.

        `afresh` forgets the current flow. `noise` (n,) is the images' part of the variances, if that is known. Local
        priors take only that, and learn the rest.
        """
        if not len(points):
            return
        self.particle_spacing = self._spacing_of(points)
        noise = np.zeros(len(points)) if noise is None else noise
        if self.local is not None:
            steps = FRESH_STEPS if afresh else self._learns_priors + iterations // _PER_STEP
            self._fit_locally(points, displacements, noise, steps, grid)
            return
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
        if (walls := self._walls()) is not None:
            terms.append(WallCondition(walls, 1 / float(np.min(variances))))
        self.flow, smoothness = fit_flow(self.flow, prior, terms, iterations)
        self.smoothness = smoothness + sum(term.value(self.flow) for term in terms if term is not data)
        self._note_fit(points, displacements, noise)

    def adapt(self) -> None:
        """After a fit: go over to local priors for good, if there are walls or one prior has fitted unevenly."""
        uneven = self._scatter_map is not None and self._scatter_map.is_uneven
        if self.local is None and self._fitted is not None and (uneven or self.geometry is not None):
            self.start_locally(*self._fitted)

    def start_locally(self, points: np.ndarray, displacements: np.ndarray, noise: np.ndarray | None = None) -> None:
        """Fit local priors to (n, 3) displacements afresh, if the settings allow it and the particles are enough."""
        if self.may_adapt and len(points) >= FEWEST_LINKS:
            self.local = None
            self._restart_from = None
            self._fit_locally(
                points, displacements, np.zeros(len(points)) if noise is None else noise, FRESH_STEPS, FINE
            )

    def fit_robustly(
        self, points: np.ndarray, displacements: np.ndarray, progress: Progress, finest: float = FINE
    ) -> None:
        """Start again: choose the prior for (n, 3) displacements at (n, 3) points, and fit them despite outliers."""
        self.local = None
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
        self.adapt()

    def follow(self, points: np.ndarray, displacements: np.ndarray, grid: float, iterations: int) -> None:
        """Move on from a robust fit to similar (n, 3) displacements, such as the next frame's."""
        variances = self.scatter**2 + self.outlier_variances(points, displacements)
        self.fit(points, displacements, variances, self._coarsest_sufficient(grid), iterations)
        self.adapt()

    def _fit_locally(
        self, points: np.ndarray, displacements: np.ndarray, noise: np.ndarray, steps: int, grid: float
    ) -> None:
        previous = self.local if steps < FRESH_STEPS else None
        doubts = None if previous is None else self.outlier_variances(points, displacements)
        variances = np.maximum(noise, _LEAST_SCATTER**2)
        self.local = self.local_model.fit(points, displacements, variances, steps, previous, doubts)
        margin = _LOCAL_MARGIN * self.particle_spacing
        box = Volume(points.min(axis=0) - margin, points.max(axis=0) + margin)
        self.flow = Flow.through(self.local, box, np.full(3, _LOCAL_GRID * min(grid, MEDIUM) * self.particle_spacing))
        self.scatter = max(float(np.sqrt(np.median(self.local.covariances.nuggets))), _LEAST_SCATTER)
        self._learns_priors = False
        self._note_fit(points, displacements, noise)

    def _note_fit(self, points: np.ndarray, displacements: np.ndarray, noise: np.ndarray) -> None:
        self._fitted = points, displacements, noise
        self._scatter_map = ScatterMap(points, displacements - self.flow(points), self.domain, self.particle_spacing)

    def _misses(self, points: np.ndarray, displacements: np.ndarray) -> np.ndarray:
        """(n,) distances from the flow. Patches can bend to any link, so their own links are held out."""
        misses = np.linalg.norm(displacements - self.flow(points), axis=1)
        if self.local is not None:
            rows = nearest(points, self.local.samples.points[: self.local.samples.particles], _SAME_PARTICLE)
            held_out = np.linalg.norm(self.local.held_out.misses, axis=1)[rows]
            misses = np.maximum(misses, held_out * (rows >= 0))
        return misses

    def _walls(self) -> WallPoints | None:
        """The points on the walls. They are laid out again when the particle spacing has changed much."""
        if self.geometry is None:
            return None
        if self._wall_points is None or abs(np.log(self._wall_points[0] / self.particle_spacing)) > 2 * _REGRID:
            step = _WALL_STEP * self.particle_spacing
            self._wall_points = self.particle_spacing, self.geometry.points(self.domain, step)
        return self._wall_points[1] if len(self._wall_points[1].points) else None

    def _coarsest_sufficient(self, grid: float) -> float:
        """A grid in particle spacings, made coarser if the prior leaves it nothing to resolve."""
        if not self.prior.has_cutoff:
            return grid
        return min(max(grid, _RESOLVED * self.prior.cutoff_length / self.particle_spacing), _COARSEST)

    def _spacing_of(self, points: np.ndarray) -> float:
        return max(occupied_spacing(points, self.domain), _CLOSEST_SPACING) if len(points) else self.particle_spacing
