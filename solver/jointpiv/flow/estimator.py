"""The flow and its prior, while they are being estimated from particles."""

from __future__ import annotations

import numpy as np

from jointpiv.flow.field import Flow
from jointpiv.flow.homogeneous import assumed_hyperparameters, fit_hyperparameters
from jointpiv.flow.local.model import FEWEST_LINKS, PatchModel
from jointpiv.flow.model import (
    COARSE,
    FINE,
    IN_FULL,
    Assumptions,
    Effort,
    FlowModel,
    Measurements,
    variances_against_flow,
)
from jointpiv.flow.prior import COMPRESSIBILITY, Prior
from jointpiv.flow.scatter import ScatterMap
from jointpiv.flow.seeding import occupied_spacing
from jointpiv.flow.spectral import REGRID, SpectralModel
from jointpiv.progress import Progress
from jointpiv.volume import Volume
from jointpiv.walls.geometry import Geometry, WallPoints

_COARSEST = 2.0  # particle spacings: the grid of a fresh start, with 8 particles to hold each node
_INTEGRAL_LENGTH = 16.0  # particle spacings: far beyond the gaps between particles, where alone the prior matters
_PADDING = 0.3  # of the domain: the way over which the periodic box turns one face's flow into the other's
_RESOLVED = 0.5  # cut-off lengths: such a grid's shortest wave has exp(-2 pi) of the power, and a finer one adds none
_SMOOTH_PADDING = 4.0  # cut-off lengths: a smooth flow needs this long a way to turn from one face to the other
_FIRST_SCATTER = 0.4  # voxels: about the error of a voted flow, whose finest bins are one voxel wide
_CLOSEST_SPACING = 1.5  # voxels; closer particles cannot be told apart in any image
_WALL_STEP = 0.7  # particle spacings between the points that hold the flow to a wall: finer than it can wiggle

TYPICAL_CHANGE = 0.5  # voxels between neighbours' displacements, in a usual recording; other data are scaled to it

# The passes of a robust fit, each with the scatter that it adds in typical changes.
# Loose passes settle the large scales and show the outliers, and only the last needs to converge.
_PASSES = ((Effort(COARSE, 25), 0.5), (Effort(FINE, 15), 0.12), (IN_FULL, 0.0))


class FlowEstimator:
    """A flow over `domain` that is improved step by step. Lengths are in voxels.

    model             the current estimate; it is spectral until `adapt` or `use_patches` replaces it
    prior             the one for the whole volume
    particle_spacing  the distance between particles, as far as it is known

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
        self.model: FlowModel = SpectralModel(Flow.at_rest(domain, _COARSEST * spacing, _PADDING), _FIRST_SCATTER, 0.0)
        self.geometry = geometry
        self._length_is_fixed = bool(fixed_length)
        self._coarsest = self.flow.coarsest
        self._walls: WallPoints | None = None
        self._wall_spacing = np.inf
        self._scatter_map: ScatterMap | None = None

    @property
    def flow(self) -> Flow:
        """The current displacement field."""
        return self.model.flow

    @property
    def scatter(self) -> float:
        """The particles' standard deviation about the flow, per axis."""
        return self.model.scatter

    @property
    def assumptions(self) -> Assumptions:
        """What the next fit takes as given."""
        return Assumptions(self.prior, self._length_is_fixed, self.particle_spacing, self._walls)

    @property
    def smoothing_length(self) -> float:
        """The length below which the flow is smoothed."""
        return self.model.smoothing_length(self.assumptions)

    @property
    def may_adapt(self) -> bool:
        """Whether the settings leave the smoothness to the data."""
        return self.prior.has_cutoff and not self._length_is_fixed

    @property
    def has_patches(self) -> bool:
        """Whether the model has a prior for each patch."""
        return isinstance(self.model, PatchModel)

    def scatter_at(self, points: np.ndarray) -> np.ndarray:
        """Return the (n,) scatter at (n, 3) points. It is more than `scatter` where the particles stray further."""
        least = np.full(len(points), self.scatter, np.float32)
        return least if self._scatter_map is None else np.maximum(least, self._scatter_map(points))

    def variances_at(self, points: np.ndarray) -> np.ndarray:
        """Return the (n,) mean square error of the flow at (n, 3) points."""
        return self.model.variances_at(points, self.assumptions)

    def flow_for(self, box: Volume, spacing: np.ndarray) -> Flow:
        """Return the flow in a box, with all the detail that a grid of (3,) `spacing` can show."""
        return self.model.flow_for(box, spacing)

    def outlier_variances(self, points: np.ndarray, displacements: np.ndarray) -> np.ndarray:
        """Return what each of (n, 3) displacements adds to its variance by differing from the flow."""
        return variances_against_flow(self.flow, points, displacements, self.particle_spacing)

    def start_from(self, guess: Flow) -> None:
        """Take a rough flow, which serves only until the first fit."""
        self.model = SpectralModel(guess, self.scatter, 0.0, fresh_grid=self.flow)

    def restart(self) -> None:
        """Make the next fit start from rest, and not from the current flow."""
        self.model = self.model.restarted()

    def fit_hyperparameters(
        self, points: np.ndarray, displacements: np.ndarray, keep_length: bool = False, noise: float = 0.0
    ) -> None:
        """Choose the prior and the scatter for (n, 3) displacements at (n, 3) points.

        `noise` is a variance that the fit will add by itself, so it is taken off the scatter's, down to a quarter.
        Patches learn their own priors, in their next fit.
        """
        if self.has_patches:
            self.model = self.model.relearning(self.scatter)
            return
        grid_spacing = FINE * self._spacing_of(points)
        keep_cutoff = keep_length or self._length_is_fixed
        chosen = fit_hyperparameters(self.prior, points, displacements, grid_spacing, keep_cutoff)
        self.prior = chosen.prior
        self.model = self.model.relearning(float(np.sqrt(max(chosen.scatter**2 - noise, chosen.scatter**2 / 4))))

    def fit(
        self, points: np.ndarray, displacements: np.ndarray, variances: np.ndarray, effort: Effort,
        noise: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        """Step towards the data, as in `Measurements`."""
        if not len(points):
            return
        self.particle_spacing = self._spacing_of(points)
        self._lay_out_walls()
        data = Measurements(points, displacements, variances, np.zeros(len(points)) if noise is None else noise)
        self._take(self.model.fit(data, self.assumptions, effort), data)

    def adapt(self) -> None:
        """Go over to patches for good, if there are walls or one prior has fitted unevenly."""
        uneven = self._scatter_map is not None and self._scatter_map.is_uneven
        if isinstance(self.model, SpectralModel) and self.model.data and (uneven or self.geometry is not None):
            self.use_patches(self.model.data)

    def use_patches(self, data: Measurements) -> None:
        """Fit patches to the data afresh, if the settings allow it and the particles are enough."""
        if self.may_adapt and len(data.points) >= FEWEST_LINKS:
            self._take(PatchModel.of(data, self.assumptions, FINE, self.model.smoothness), data)

    def fit_robustly(
        self, points: np.ndarray, displacements: np.ndarray, progress: Progress, finest: float = FINE
    ) -> None:
        """Start again: choose the prior for (n, 3) displacements at (n, 3) points, and fit them despite outliers."""
        self.model = SpectralModel(self.flow, self.scatter, 0.0)
        self.fit_hyperparameters(points, displacements)
        padding = np.clip(_SMOOTH_PADDING * self.prior.cutoff_length / self.domain.size, _PADDING, 1)
        self.model = SpectralModel(Flow.at_rest(self.domain, self._coarsest, padding), self.scatter, 0.0).restarted()
        outlying = np.zeros(len(points), np.float32)
        for number, (effort, looseness) in enumerate(_PASSES):
            progress(number / len(_PASSES), "fitting the flow")
            if number:
                outlying = self.outlier_variances(points, displacements)
            variances = self.scatter**2 + (looseness * TYPICAL_CHANGE) ** 2 + outlying
            self.fit(points, displacements, variances, self._sufficient(effort._replace(grid=max(effort.grid, finest))))
        self.adapt()

    def follow(self, points: np.ndarray, displacements: np.ndarray, effort: Effort) -> None:
        """Move on from a robust fit to similar (n, 3) displacements, such as the next frame's."""
        variances = self.scatter**2 + self.outlier_variances(points, displacements)
        self.fit(points, displacements, variances, self._sufficient(effort))
        self.adapt()

    def _take(self, model: FlowModel, data: Measurements) -> None:
        self.model = model
        residuals = data.displacements - model.flow(data.points)
        self._scatter_map = ScatterMap(data.points, residuals, self.domain, self.particle_spacing)

    def _lay_out_walls(self) -> None:
        """The points on the walls are laid out again only when the particle spacing has changed much."""
        if self.geometry is not None and abs(np.log(self._wall_spacing / self.particle_spacing)) > 2 * REGRID:
            walls = self.geometry.points(self.domain, _WALL_STEP * self.particle_spacing)
            self._walls = walls if len(walls.points) else None
            self._wall_spacing = self.particle_spacing

    def _sufficient(self, effort: Effort) -> Effort:
        """Return the effort with a coarser grid, if the prior leaves its own nothing to resolve."""
        resolved = _RESOLVED * self.prior.cutoff_length / self.particle_spacing if self.prior.has_cutoff else 0.0
        return effort._replace(grid=min(max(effort.grid, resolved), _COARSEST))

    def _spacing_of(self, points: np.ndarray) -> float:
        return max(occupied_spacing(points, self.domain), _CLOSEST_SPACING) if len(points) else self.particle_spacing
