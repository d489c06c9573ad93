"""The terms that the flow is fitted to, beside its smoothness."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from jointpiv.flow import spline
from jointpiv.flow.field import Flow
from jointpiv.walls.geometry import WallPoints


class FlowTerm(Protocol):
    """A quadratic term 1/2 (A u - b)^T W (A u - b) in the flow's (3, nx, ny, nz) spline coefficients u."""

    @property
    def total_weight(self) -> float:
        """About the trace of W, per voxel^2. It only preconditions the fit."""

    def value(self, flow: Flow) -> float:
        """The term's value, which has no unit."""

    def negative_gradient(self, flow: Flow) -> np.ndarray:
        """A^T W (b - A u), as float32 in the coefficients' shape."""

    def hessian_product(self, direction: Flow) -> np.ndarray:
        """A^T W A u, likewise."""


class Displacements:
    """The flow's side of the coupling:  1/2 sum over i of weight_i |u(p_i) - d_i|^2.

    The (n, 3) `points` p and `targets` d are in voxels, and the (n,) `weights` are 1 / variance.
    """

    def __init__(self, points: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> None:
        self.points = np.ascontiguousarray(points, np.float32)
        self.targets = targets
        self.weights = weights
        self._column = weights.astype(np.float32)[:, None]

    @property
    def total_weight(self) -> float:
        return float(self._column.sum(dtype=float))

    def value(self, flow: Flow) -> float:
        return float((self._column * (self.targets - flow(self.points)) ** 2).sum(dtype=float)) / 2

    def negative_gradient(self, flow: Flow) -> np.ndarray:
        return self._spread(flow, (self.targets - flow(self.points)).astype(np.float32))

    def hessian_product(self, direction: Flow) -> np.ndarray:
        return self._spread(direction, direction(self.points))

    def _spread(self, like: Flow, values: np.ndarray) -> np.ndarray:
        """A^T W values."""
        out = like.spline._replace(coefficients=np.empty_like(like.spline.coefficients))
        spline.spread(out, self.points, self._column * values)
        return out.coefficients


class WallCondition(Displacements):
    """What the walls prescribe:  1/2 weight sum over their points of |held_i (u(p_i) - d_i)|^2."""

    def __init__(self, walls: WallPoints, weight: float) -> None:
        super().__init__(walls.points, walls.displacements, np.full(len(walls.points), weight))
        self._held = walls.held.astype(np.float32)

    def value(self, flow: Flow) -> float:
        return float((self._column * self._held_part(self.targets - flow(self.points)) ** 2).sum(dtype=float)) / 2

    def _spread(self, like: Flow, values: np.ndarray) -> np.ndarray:
        return super()._spread(like, self._held_part(values))

    def _held_part(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("nij,nj->ni", self._held, values)
