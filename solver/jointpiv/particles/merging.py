"""Searches among nearby particles: merging split ones, and linking two exposures."""

from __future__ import annotations

import numpy as np

from jointpiv.compute.cells import Cells, cell_span, column_span, sort_into_cells
from jointpiv.compute.jit import kernel
from jointpiv.compute.threads import in_pieces
from jointpiv.energy.state import ParticleState

_FLANK = 2.2  # blob sigmas
_CLOSEST_TWINS = 0.3


def nearest(queries: np.ndarray, points: np.ndarray, radius: float, others: bool = False) -> np.ndarray:
    """For (m, 3) queries, the index of the nearest of (n, 3) points within `radius`, or -1.

    With `others`, the queries are the points themselves, and none finds itself.
    """
    queries, points = (np.ascontiguousarray(each, np.float32) for each in (queries, points))
    out = np.full(len(queries), -1)
    if len(points):
        crowded = (np.prod(np.ptp(points[:: 1 + len(points) // 512], axis=0) + 1.0) / len(points)) ** (1 / 3)
        in_pieces(
            _nearest, len(queries), queries, points, sort_into_cells(points, max(radius, crowded)), radius, others, out
        )
    return out


def mutually_nearest(first: np.ndarray, second: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Indices into both point sets, of the pairs that are each other's nearest within `radius`."""
    forward = nearest(first, second, radius)
    backward = nearest(second, first, radius)
    linked = np.flatnonzero(forward >= 0)
    linked = linked[backward[forward[linked]] == linked]
    return linked, forward[linked]


def residual_against_neighbour(points: np.ndarray, misses: np.ndarray, radius: float) -> np.ndarray:
    """Where a particle's neighbour misses the flow alike, the flow is wrong and neither is an outlier."""
    neighbour = nearest(points, points, radius, others=True)
    apart = misses - misses[neighbour] * (neighbour >= 0)[:, None]
    closer = np.einsum("ij,ij->i", apart, apart) < np.einsum("ij,ij->i", misses, misses)
    return np.where(closer[:, None], apart, misses)


def merged(cloud: ParticleState, radius: float, tolerance: np.ndarray | None = None) -> ParticleState:
    """Join particles that start within `radius` of each other: two explain one blob as well as one does.

    Two blobs differ from their merger by about c1 c2 / (c1 + c2) d^2. Given an (n,) `tolerance`,
    pairs that differ by more stay apart: the images show that they are two.
    """
    starts = cloud.first_positions
    partner = nearest(starts, starts, radius, others=True)
    a = np.flatnonzero(partner > np.arange(len(cloud)))
    a = a[partner[partner[a]] == a]
    b = partner[a]
    if tolerance is not None:
        first = cloud.intensities[a]
        second = cloud.intensities[b]
        alike = first * second / (first + second) * ((starts[a] - starts[b]) ** 2).sum(axis=1) < tolerance[a]
        a = a[alike]
        b = b[alike]
    positions = cloud.positions.copy()
    intensities = cloud.intensities.copy()
    share = intensities[b] / (intensities[a] + intensities[b])
    apart = np.linalg.norm(positions[b, -1] - positions[a, -1], axis=1) > 2 * radius
    share[apart] = np.round(share[apart])  # one of the two was linked wrongly: believe the brighter
    positions[a] += share[:, None, None] * (positions[b] - positions[a])
    intensities[a] += intensities[b]
    intensities[b] = 0
    return ParticleState(positions, intensities, cloud.view_gains)[intensities > 0]


def split(
    cloud: ParticleState, hints: np.ndarray, heights: np.ndarray, sigma: float
) -> tuple[ParticleState, np.ndarray]:
    """Halve the particles that have one of the (m, 3) residual peaks on their flank. Also returns which those were.

    Two particles a distance d apart, drawn as one of intensity c, leave lobes about 0.07 c d^2 / sigma^2 high.
    A faint proposal there would take hundreds of steps to grow into the second particle.
    """
    owner = nearest(hints, cloud.first_positions, _FLANK * sigma)
    flanking = np.flatnonzero(owner >= 0)
    flanking = flanking[np.argsort(-heights[flanking], kind="stable")]
    parents, first = np.unique(owner[flanking], return_index=True)
    towards = hints[flanking[first]] - cloud.first_positions[parents]
    distances = np.linalg.norm(towards, axis=1)
    apart = sigma * np.sqrt(heights[flanking[first]] / (0.07 * cloud.intensities[parents]))
    twin = (distances > 0.7 * sigma) & (apart > _CLOSEST_TWINS * sigma) & (apart < 1.3 * sigma)
    shifts = towards * (apart / 2 / np.maximum(distances, 1e-6))[:, None]
    return cloud.halved(parents[twin], shifts[twin]), np.isin(owner, parents[twin])


@kernel
def _nearest(
    start: int, stop: int, queries: np.ndarray, points: np.ndarray, cells: Cells, radius: float, others: bool,
    out: np.ndarray,
) -> None:  # fmt: skip
    for n in range(start, stop):
        x = queries[n, 0]
        y = queries[n, 1]
        z = queries[n, 2]
        best = radius * radius
        across = cell_span(cells, 0, x, radius)
        along = cell_span(cells, 1, y, radius)
        depths = cell_span(cells, 2, z, radius)
        for i in range(across[0], across[1]):
            for j in range(along[0], along[1]):
                first, last = column_span(cells, i, j, depths)
                for slot in range(first, last):
                    m = cells.order[slot]
                    square = (points[m, 0] - x) ** 2 + (points[m, 1] - y) ** 2 + (points[m, 2] - z) ** 2
                    if square < best and not (others and m == n):
                        best = square
                        out[n] = m
