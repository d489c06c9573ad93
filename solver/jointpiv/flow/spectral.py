"""The flow under one prior for the whole volume, which suits homogeneous turbulence. Lengths are in voxels."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from jointpiv.flow.field import Flow
from jointpiv.flow.fit import Convergence, fit_flow, fresh_flow
from jointpiv.flow.homogeneous import flow_variances_at
from jointpiv.flow.model import FINE, LEAST_SCATTER, Assumptions, Effort, FlowModel, Measurements
from jointpiv.flow.terms import Displacements, FlowTerm, WallCondition
from jointpiv.volume import Volume

REGRID = 0.12  # change of log spacing that is worth a new grid; half of the step from COARSE to MEDIUM
_SMALL_GAIN = 3e-4  # of the energy, for each particle: the flow then moves by a seventieth of their deviation

# A converged fit also moves no part of the flow by more than these two together. Where tracers are missing it creeps
# for dozens of iterations, and they are found only once it is right to half a voxel.
_SMALL_MOVE = 0.02  # voxels
_OF_DEVIATION = 0.05  # of a usual displacement's, so that a rough flow is not fitted as finely


@dataclass(frozen=True)
class SpectralModel(FlowModel):
    """A spline whose Fourier modes have the prior's spectrum.

    `data` is what it was last fitted to. If there is a `fresh_grid`, the next fit starts from rest on that grid.
    """

    data: Measurements | None = None
    fresh_grid: Flow | None = None

    def fit(self, data: Measurements, assumed: Assumptions, effort: Effort) -> SpectralModel:
        flow = self.fresh_grid or self.flow
        spacing = effort.grid * assumed.particle_spacing
        if abs(np.log(spacing / flow.spacing.max())) > REGRID:
            flow = flow.regridded(spacing)
        prior = assumed.prior
        if assumed.length_is_fixed and not prior.has_cutoff:  # then the strength puts the prior at the noise there
            power = float(prior.power(np.array(1 / prior.cutoff_length)))
            prior = replace(prior, strength=prior.strength * _noise_power(data, assumed) / power)
        particles = Displacements(data.points, data.displacements, 1 / data.variances)
        if self.fresh_grid:
            flow = fresh_flow(flow, prior, particles)
        terms: list[FlowTerm] = [particles]
        if assumed.walls is not None:
            terms.append(WallCondition(assumed.walls, 1 / float(np.min(data.variances))))
        move = _SMALL_MOVE + _OF_DEVIATION * float(np.sqrt(np.median(data.variances)))
        seeded = Volume(data.points.min(axis=0), data.points.max(axis=0) + spacing)
        until = Convergence(_SMALL_GAIN * len(data.points), move, seeded)
        flow, smoothness = fit_flow(flow, prior, terms, effort.iterations, until)
        return SpectralModel(flow, self.scatter, smoothness + sum(term.value(flow) for term in terms[1:]), data)

    def restarted(self) -> SpectralModel:
        return replace(self, fresh_grid=self.fresh_grid or self.flow)

    def relearning(self, scatter: float) -> SpectralModel:
        return replace(self, scatter=max(scatter, LEAST_SCATTER))

    def variances_at(self, points: np.ndarray, assumed: Assumptions) -> np.ndarray:
        """Before any fit, the error is that of a partner that was chosen by chance."""
        if self.data is None:
            return np.full(len(points), assumed.particle_spacing**2)
        return flow_variances_at(assumed.prior, self.data, self.scatter, FINE * assumed.particle_spacing, points)

    def smoothing_length(self, assumed: Assumptions) -> float:
        """A prior without a cut-off smooths where its spectrum falls below that of the noise."""
        if assumed.prior.has_cutoff or assumed.length_is_fixed or self.data is None:
            return assumed.prior.cutoff_length
        return assumed.prior.length_at(_noise_power(self.data, assumed))


def _noise_power(data: Measurements, assumed: Assumptions) -> float:
    return float(np.median(data.variances)) * assumed.particle_spacing**3
