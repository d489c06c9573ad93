"""The cost of a flow over a window, and its gradient. At each of some times it is a single frame's, plus one term:

    1/2 sum over tracks of |u(p) - v|^2 / s^2  +  E_S(u)  +  1/2 momentum / s^2 * N * mean of |r|^2 / (rate k)^2

r is the residual of `momentum.py`, N the number of particles, and k = pi / their spacing. So at a weight of 1, a force
counts as much as the error that it makes while an eddy of that size turns.

Eddies that are too small for the modes drain the others as a viscosity would. That is added to the fluid's own.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from jointpiv.assimilation.modes import Matrices, grid_over, transposed
from jointpiv.assimilation.momentum import Residual, smooth_mask
from jointpiv.assimilation.unsteady_flow import Basis
from jointpiv.assimilation.window import Window
from jointpiv.compute.lbfgs import dot
from jointpiv.compute.neighbours import nearest
from jointpiv.compute.separable import along_axes, along_first_axis
from jointpiv.compute.threads import thread_map
from jointpiv.flow.model import outlier_variances
from jointpiv.flow.terms import Displacements, WallCondition
from jointpiv.volume import Volume

_CELL = 2.5  # radians of the shortest wave. Products alias beyond 2.1, but only those of the weakest modes.
_REACH = 0.6  # particle spacings from any track, within which the equation holds; over many frames that fills all gaps
_RIM = 2.5  # cells over which the mask fades beyond that
_WALL_STEP = 0.5  # particle spacings between the points on a wall: about the shortest half wave
_UNRESOLVED = 0.05  # of a single frame's error: what the modes cannot hold is noise to them
_LONG_WAVES = 0.5  # of k; the mask mixes longer ones, so they share one weight
_LEAST_POWER = 1e-10  # of the strongest mode's; such a mode stays at rest, and its weight stays within float32

# These only precondition. Tracks pin a mode down less than their total weight suggests. Larger eddies carry it along,
# but the flow's own change answers for most of that.
_PINNED_SHARE = 0.1
_SWEPT_SHARE = 0.15


class Weights(NamedTuple):
    """The factors on the momentum term and on E_S; and the eddy viscosity, over rate / k^2."""

    momentum: float
    smoothness: float
    eddy_viscosity: float


class _Instant(NamedTuple):
    sampling: Matrices
    analysis: Matrices
    to_spline: Matrices
    from_spline: Matrices


class Collocation:
    """The (m,) `times` and the nodes at which the cost is taken. Only a whole time has tracks."""

    def __init__(self, window: Window, basis: Basis, times: np.ndarray) -> None:
        cell = _CELL / basis.highest
        self.basis = basis
        self.times = times
        self.cosines = basis.cosines(times)
        self.like = grid_over(basis.box.grown(_REACH * window.spacing + _RIM * cell), cell)
        nodes = Volume(self.like.box.min, self.like.box.max - cell).nodes(self.like.shape)
        points = np.concatenate([frame.points for frame in window.frames])
        holds = nearest(nodes, points, _REACH * window.spacing) >= 0
        self.walls = None
        if window.geometry is not None:  # a boundary layer may be thinner than a cell, so the equation stops short
            for wall, distances in zip(window.geometry.walls, window.geometry.distances(nodes), strict=True):
                holds &= distances > (0 if wall.slip else cell)
            self.walls = window.geometry.points(basis.box, _WALL_STEP * window.spacing)
        self.mask = smooth_mask(holds.reshape(self.like.shape), cell) * np.float32(cell**3 / basis.period.prod())
        self.instants = []
        for time in times:
            sampling = basis.modes.at_nodes(self.like, basis.drift_at(time))
            to_spline = basis.modes.as_spline(self.like, basis.drift_at(time))
            self.instants.append(_Instant(sampling, transposed(sampling), to_spline, transposed(to_spline)))


class Cost:
    """A function of the (count, 3, *modes) coefficients of the basis, divided by `gain` to make its curvature near 1.

    Tracks that are far from the flow of the coefficients `start` lose weight, unless those are all 0.
    """

    def __init__(self, window: Window, at: Collocation, viscosity: float, weights: Weights, start: np.ndarray) -> None:
        self._at = at
        self._modes = at.basis.modes
        wavenumber = np.pi / window.spacing
        precision = 1 / (window.scatter**2 + (_UNRESOLVED * window.error) ** 2)
        potentials = along_first_axis(start, at.cosines[:, : len(at.times)])
        self._terms = thread_map(
            lambda n: self._terms_at(window, n, precision, potentials[n] if start.any() else None),
            range(len(at.times)),
        )
        pinned = sum(term.total_weight for terms in self._terms for term in terms)

        squares = self._modes.squares
        self._damping = np.float32(viscosity + weights.eddy_viscosity * window.rate / wavenumber**2) * squares
        volume = at.basis.period.prod()
        k = np.sqrt(squares) / wavenumber
        # Forces such as buoyancy act on long waves, and the shortest ones lack their smaller partners.
        emphasis = np.hypot(k, _LONG_WAVES) * np.exp(-((squares / at.basis.highest**2) ** 2))
        per_mode = weights.momentum * precision * volume / window.spacing**3 / (window.rate * wavenumber) ** 2
        self._momentum = (per_mode * emphasis).astype(np.float32)

        frequencies = at.basis.frequencies[:, None, None, None] ** 2
        sweeping = window.speed**2 * np.maximum(squares, squares[squares > 0].min())
        power = window.prior.power(np.sqrt(squares, dtype=float))
        power = np.maximum(power, _LEAST_POWER * power.max())
        # A mode changes no faster than it is swept along, which holds the flow together where the mask ends.
        prior = weights.smoothness * len(at.times) * volume / power * (1 + frequencies / (2 * sweeping))
        changes = frequencies + self._damping**2 + _SWEPT_SHARE * sweeping
        curvature = prior + len(at.times) * self._momentum * squares * changes + _PINNED_SHARE * pinned
        self.gain = (self._modes.used / np.sqrt(curvature * np.maximum(squares, 1e-30))).astype(np.float32)[:, None]
        self._diagonal = (prior / curvature).astype(np.float32)[:, None]

    def __call__(self, unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        """The value, and its gradient by the unknowns."""
        potentials = along_first_axis(unknowns * self.gain, self._at.cosines)
        value = sum(thread_map(partial(self._one_time, potentials), range(len(self._terms))))
        gradient = along_first_axis(potentials, self._at.cosines.T)
        gradient *= self.gain
        of_prior = self._diagonal * unknowns
        gradient += of_prior
        return value + dot(of_prior, unknowns) / 2, gradient

    def _one_time(self, potentials: np.ndarray, n: int) -> float:
        """Time n's cost but for E_S. Its potential, and that of its rate of change, are replaced by their gradients."""
        modes = self._modes
        instant = self._at.instants[n]
        changing = n + len(self._terms)
        velocity = modes.curl(potentials[n])
        rate = modes.curl(potentials[changing])
        rate += self._damping * velocity
        residual = Residual(modes, self._at.mask, instant.sampling, instant.analysis, velocity, rate)
        weighted = self._momentum * residual.values
        value = dot(weighted, residual.values) / 2
        by_velocity, by_rate = residual.adjoint(weighted)
        by_velocity += self._damping * by_rate
        if self._terms[n]:
            flow = self._at.like.with_coefficients(along_axes(velocity, instant.to_spline))
            value += sum(term.value(flow) for term in self._terms[n])
            pull = np.sum([term.negative_gradient(flow) for term in self._terms[n]], axis=0)
            by_velocity -= along_axes(pull, instant.from_spline)
        potentials[n] = modes.curl(by_velocity)
        potentials[changing] = modes.curl(by_rate)
        return value

    def _terms_at(self, window: Window, n: int, precision: float, potential: np.ndarray | None) -> list[Displacements]:
        time = self._at.times[n]
        drift = self._at.basis.drift_at(time, 1)
        terms = []
        if time == round(time):
            points, velocities, *_ = window.frames[round(time)]
            weights = np.full(len(points), precision)
            if potential is not None:
                spline = along_axes(self._modes.curl(potential), self._at.instants[n].to_spline)
                residuals = self._at.like.with_coefficients(spline)(points) + drift - velocities
                weights /= 1 + outlier_variances(residuals) / window.error**2
            terms.append(Displacements(points, velocities - drift, weights))
        if (walls := self._at.walls) is not None and len(walls.points):
            terms.append(WallCondition(walls._replace(displacements=walls.displacements - drift), precision))
        return terms
