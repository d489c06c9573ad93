"""The flow under a prior for each patch of particles, which suits jets, layers and walls. Lengths are in voxels."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jointpiv.compute.neighbours import nearest
from jointpiv.flow.field import Flow
from jointpiv.flow.local.fit import FRESH_STEPS, Kriging, LocalFlow
from jointpiv.flow.model import (
    LEAST_SCATTER,
    MEDIUM,
    Assumptions,
    Effort,
    FlowModel,
    Measurements,
    variances_against_flow,
)
from jointpiv.volume import Volume

FEWEST_LINKS = 30  # fewer cannot teach one patch its prior

_GRID = 0.8  # of the spectral model's grid, as patches may hold thinner layers
_FINEST = 0.65  # of that grid, or a third of a particle spacing
SAME_PLACE = 0.5  # voxels: a converged tracer moves far less in a round, and a replaced one more


@dataclass(frozen=True)
class PatchModel(FlowModel):
    """A blend of `patches`, with `flow` as the spline through them. The next fit learns their priors for `steps`."""

    patches: LocalFlow
    steps: int = 0

    @classmethod
    def of(
        cls, data: Measurements, assumed: Assumptions, grid: float, smoothness: float, steps: int = FRESH_STEPS,
        previous: PatchModel | None = None,
    ) -> PatchModel:  # fmt: skip
        """Fit patches to the data. They take only its noise as given, and learn the rest of its variances."""
        points, displacements, _, noise = data
        spacing = assumed.particle_spacing
        start = previous.patches if previous else None
        outlying = variances_against_flow(previous.flow, points, displacements, spacing) if previous else None
        variances = np.maximum(noise, LEAST_SCATTER**2)
        patches = Kriging.under(assumed).fit(points, displacements, variances, steps, start, outlying)
        box = Volume(points.min(axis=0) - spacing, points.max(axis=0) + spacing)  # the flow is constant beyond it
        flow = Flow.through(patches, box, np.full(3, _GRID * min(grid, MEDIUM) * spacing))
        scatter = float(np.sqrt(np.median(patches.covariances.nuggets)))
        return cls(flow, max(scatter, LEAST_SCATTER), smoothness, patches)

    def fit(self, data: Measurements, assumed: Assumptions, effort: Effort) -> PatchModel:
        steps = self.steps + effort.steps
        if steps >= FRESH_STEPS:
            return PatchModel.of(data, assumed, effort.grid, self.smoothness)
        return PatchModel.of(data, assumed, effort.grid, self.smoothness, steps, self)

    def restarted(self) -> PatchModel:
        return replace(self, steps=FRESH_STEPS)

    def relearning(self, scatter: float) -> PatchModel:
        return replace(self, steps=max(self.steps, 1))

    def variances_at(self, points: np.ndarray, assumed: Assumptions) -> np.ndarray:
        return self.patches.variances(points)

    def at(self, points: np.ndarray) -> np.ndarray:
        return self.patches(points)

    def flow_for(self, box: Volume, spacing: np.ndarray) -> Flow:
        """Away from walls, a spline on a coarser lattice than the grid's already holds all that the patches show."""
        samples = self.patches.samples
        has_walls = len(samples.points) > samples.particles
        return Flow.through(
            self.patches, box, spacing if has_walls else np.maximum(spacing, _FINEST * self.flow.spacing)
        )

    def residuals(self, points: np.ndarray, displacements: np.ndarray) -> np.ndarray:
        """Patches can bend to any link, so a particle that they were fitted to is held out."""
        samples = self.patches.samples
        rows = nearest(points, samples.points[: samples.particles], SAME_PLACE)
        held_out = np.linalg.norm(self.patches.held_out.residuals, axis=1)[rows]
        return np.maximum(super().residuals(points, displacements), held_out * (rows >= 0))
