"""Pressure from the momentum equation,  grad p = -density * Du/Dt + viscosity * laplace u.

Pressure lives on the grid's nodes, and its differences are fitted along the edges by least squares. That gives the
compact seven-point Laplacian, whose only null mode is a constant: no checkerboard can grow, as it would on the
cells of the flow's projection. Cosine transforms solve it directly. Blanked cells lose their edges, so the
pressure neither passes through a body nor rests on a guess; the transforms then precondition conjugate gradients.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage

from jointpiv.compute.conjugate_gradients import conjugate_gradients
from jointpiv.errors import ReconstructionError
from jointpiv.flow.projection import transformed
from jointpiv.outputs import Grid
from jointpiv.walls.cells import cell_means, shown_nodes

NO_ACCELERATION = (
    "pressure needs the flow's acceleration, and two exposures give only its velocity. "
    "Record three or more consecutive images per camera, or give a time-resolved series of flows."
)
_NODES_PER_REACH = 12  # a stencil spans at most a sixth of an axis, so that it still shows the large eddies
_WIDEST_REACH = 8  # nodes: two or three particle spacings, over which the flow's errors are independent
_TOLERANCE = 1e-5  # of the source; far below any measured acceleration's error
_MOST_STEPS = 300  # of conjugate gradients; a body takes about twenty
_MOST_CHANGE = 0.7  # of a field's variation in space, per time step; unrelated flows differ by 1.4
_MOST_SPEEDING = 0.1  # of the speed, on top of that: a uniform stream has no variation, and may still speed up


def neighbouring(times: list[float], at: int) -> list[float]:
    """The other times that give the time derivative at one of a series: one to either side, if there are."""
    first = max(min(at - 1, len(times) - 3), 0)
    return [time for time in times[first : first + 3] if time != times[at]]


def material_acceleration(flows: list[Grid], times: np.ndarray, at: int) -> np.ndarray:
    """(nx, ny, nz, 3) du/dt + (u . grad) u at one of two or three times, by the polynomial through them."""
    velocity = flows[at].values.astype(float)
    change = min(np.sqrt(np.mean((flow.values - velocity) ** 2)) for n, flow in enumerate(flows) if n != at)
    if change > _MOST_CHANGE * np.sqrt(velocity.var(axis=(0, 1, 2)).mean()) + _MOST_SPEEDING * np.sqrt(
        np.mean(velocity**2)
    ):
        raise ReconstructionError(
            "the flow changes so much between time steps that they do not tell its acceleration. "
            "Pressure needs a time-resolved series."
        )
    span = np.ptp(times)
    weights = np.linalg.inv(np.vander((times - times[at]) / span, increasing=True))[1] / span
    acceleration = sum(weight * (flow.values - velocity) for weight, flow in zip(weights, flows, strict=True))
    for axis, step in enumerate(flows[at].spacing):
        acceleration += velocity[..., axis, None] * np.gradient(velocity, step, axis=axis, edge_order=2)
    return np.asarray(acceleration)


def pressure_of(flow: Grid, acceleration: np.ndarray, density: float, viscosity: float) -> Grid:
    """The (nx, ny, nz) pressure with a mean of zero where it is shown, for an (nx, ny, nz, 3) material acceleration.

    All are in world units, and `viscosity` is the dynamic one.
    """
    shape = flow.values.shape[:3]
    shown = np.ones(tuple(count - 1 for count in shape), bool) if flow.blanked is None else ~flow.blanked
    # An edge counts by the shown cells around it. On a face that is a half, which makes the type-1 transform exact.
    weights = [_edge_weights(shown, axis) for axis in range(3)]
    volumes = cell_means(np.pad(np.ones(shown.shape, np.float32), 1))
    source = np.zeros(shape)
    eigenvalues = np.zeros(shape)
    for axis, (count, step) in enumerate(zip(shape, flow.spacing, strict=True)):
        force = -density * acceleration[..., axis].astype(float)
        if viscosity:
            force += viscosity * _laplacian(flow.values[..., axis].astype(float), flow.spacing, flow.wall_distance)
        source += _gathered(weights[axis] * _midway(force, axis) / step, axis)
        waves = 2 * np.sin(np.pi / 2 * np.arange(count) / (count - 1)) / step
        eigenvalues += (waves**2).reshape([-1 if other == axis else 1 for other in range(3)])
    eigenvalues[0, 0, 0] = np.inf
    wet = shown_nodes(~shown)
    forward, backward = ([way(np.eye(count), 1, axis=0) for count in shape] for way in (fft.dct, fft.idct))

    def solve(right: np.ndarray) -> np.ndarray:
        return wet * transformed(transformed(right / volumes, forward) / eigenvalues, backward)

    def laplacian(values: np.ndarray) -> np.ndarray:
        parts = (_gathered(weights[k] * np.diff(values, axis=k) / flow.spacing[k] ** 2, k) for k in range(3))
        return sum(parts, np.zeros(shape))

    values = solve(source) if shown.all() else conjugate_gradients(laplacian, source, solve, _TOLERANCE, _MOST_STEPS)
    values = wet * (values - values.sum() / max(wet.sum(), 1))
    return Grid(values.astype(flow.values.dtype), flow.origin, flow.spacing, flow.support, blanked=flow.blanked)


def _midway(values: np.ndarray, axis: int) -> np.ndarray:
    return values.take(range(1, values.shape[axis]), axis) - np.diff(values, axis=axis) / 2


def _edge_weights(shown: np.ndarray, axis: int) -> np.ndarray:
    """For the edges along an axis, the share of their four cells that are `shown`."""
    weights = np.pad(shown.astype(np.float32), [(int(other != axis),) * 2 for other in range(3)])
    return _midway(_midway(weights, (axis + 1) % 3), (axis + 2) % 3)


def _gathered(edges: np.ndarray, axis: int) -> np.ndarray:
    """The adjoint of differences along an axis."""
    return -np.diff(edges, axis=axis, prepend=0, append=0)


def _laplacian(values: np.ndarray, spacing: np.ndarray, wall_distance: np.ndarray | None) -> np.ndarray:
    """Second differences over several nodes, as measured flows are noisy from one to the next.

    Nodes near a face or a body take the value of the nearest one that has room for the stencil.
    """
    total = np.zeros_like(values)
    cramped = np.zeros(values.shape, bool)
    for axis, (count, step) in enumerate(zip(values.shape, spacing, strict=True)):
        reach = int(np.clip(count // _NODES_PER_REACH, 1, _WIDEST_REACH))
        middle = np.clip(np.arange(count), reach, count - 1 - reach)
        before, here, after = (values.take(middle + shift, axis) for shift in (-reach, 0, reach))
        total += (before - 2 * here + after) / (reach * step) ** 2
        for shift in () if wall_distance is None else (-reach, 0, reach):
            cramped |= np.asarray(wall_distance).take(middle + shift, axis) < -abs(step) / 2
    if cramped.all() or not cramped.any():
        return total
    return total[tuple(ndimage.distance_transform_edt(cramped, np.abs(spacing), False, True))]
