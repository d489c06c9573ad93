"""Pressure from the momentum equation,  grad p = -density * Du/Dt + viscosity * laplace u.

Pressure lives on the grid's nodes, and its differences are fitted along the edges by least squares. That gives the
compact seven-point Laplacian, whose only null mode is a constant: no checkerboard can grow, as it would on the
cells of the flow's projection. Cosine transforms solve it directly.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from jointpiv.errors import ReconstructionError
from jointpiv.outputs import Grid

NO_ACCELERATION = (
    "pressure needs the flow's acceleration, and two exposures give only its velocity. "
    "Record three or more consecutive images per camera, or give a time-resolved series of flows."
)
_NODES_PER_REACH = 12  # a stencil spans at most a sixth of an axis, so that it still shows the large eddies
_WIDEST_REACH = 8  # nodes: two particle spacings on our grids, over which the errors of the flow are independent
_MOST_CHANGE = 0.7  # of a field's variation in space, per time step; unrelated flows differ by 1.4
_MOST_SPEEDING = 0.1  # of the speed, on top of that: a uniform stream has no variation, and may still speed up


def neighbouring(times: list[float], at: int) -> list[float]:
    """The other times that give the time derivative at one of a series: one to either side, if there are."""
    first = max(min(at - 1, len(times) - 3), 0)
    return [time for time in times[first : first + 3] if time != times[at]]


def material_acceleration(flows: list[Grid], times: np.ndarray, at: int) -> np.ndarray:
    """(nx, ny, nz, 3) du/dt + (u . grad) u at one of two or three times, by the polynomial through them."""
    velocity = flows[at].values.astype(float)
    change = min(np.sqrt(np.mean((each.values - velocity) ** 2)) for n, each in enumerate(flows) if n != at)
    if change > _MOST_CHANGE * np.sqrt(velocity.var(axis=(0, 1, 2)).mean()) + _MOST_SPEEDING * np.sqrt(
        np.mean(velocity**2)
    ):
        raise ReconstructionError(
            "the flow changes so much between time steps that they do not tell its acceleration. "
            "Pressure needs a time-resolved series."
        )
    span = np.ptp(times)
    weights = np.linalg.inv(np.vander((times - times[at]) / span, increasing=True))[1] / span
    acceleration = sum(weight * (each.values - velocity) for weight, each in zip(weights, flows, strict=True))
    for axis, step in enumerate(flows[at].spacing):
        acceleration += velocity[..., axis, None] * np.gradient(velocity, step, axis=axis, edge_order=2)
    return np.asarray(acceleration)


def pressure_of(flow: Grid, acceleration: np.ndarray, density: float, viscosity: float) -> Grid:
    """The (nx, ny, nz) pressure with a mean of zero, for an (nx, ny, nz, 3) material acceleration.

    All are in world units, and `viscosity` is the dynamic one.
    """
    shape = flow.values.shape[:3]
    # A node on a face stands for half a cell. Weighting the edges so makes the type-1 cosine transform exact.
    source = np.zeros(shape)
    eigenvalues = np.zeros(shape)
    for axis, (count, step) in enumerate(zip(shape, flow.spacing, strict=True)):
        force = -density * acceleration[..., axis].astype(float)
        if viscosity:
            force += viscosity * _laplacian(flow.values[..., axis].astype(float), flow.spacing)
        along = np.moveaxis(force, axis, 0)
        edges = (along[1:] + along[:-1]) / (2 * step)
        source += np.moveaxis(np.diff(np.concatenate([-edges[:1], edges, -edges[-1:]]), axis=0), 0, axis)
        waves = 2 * np.sin(np.pi / 2 * np.arange(count) / (count - 1)) / step
        eigenvalues -= (waves**2).reshape([-1 if other == axis else 1 for other in range(3)])
    eigenvalues[0, 0, 0] = np.inf
    values = fft.idctn(fft.dctn(source, 1) / eigenvalues, 1)
    return Grid((values - values.mean()).astype(flow.values.dtype), flow.origin, flow.spacing, flow.support)


def _laplacian(values: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Second differences over several nodes, as measured flows are noisy from one to the next.

    Nodes near a face take the value of the last layer that has room for the stencil.
    """
    total = np.zeros_like(values)
    for axis, (count, step) in enumerate(zip(values.shape, spacing, strict=True)):
        reach = int(np.clip(count // _NODES_PER_REACH, 1, _WIDEST_REACH))
        middle = np.clip(np.arange(count), reach, count - 1 - reach)
        before, here, after = (values.take(middle + shift, axis) for shift in (-reach, 0, reach))
        total += (before - 2 * here + after) / (reach * step) ** 2
    return total
