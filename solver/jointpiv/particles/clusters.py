"""Large particles and streaks, which the solver draws as clusters of ordinary ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial

from jointpiv.compute.neighbours import nearest
from jointpiv.compute.statistics import ABOVE_NOISE
from jointpiv.energy.state import ParticleState
from jointpiv.particles.pruning import RESOLVED

_RADIUS = 0.06  # particle spacings: one true particle in a thousand has a neighbour this close
_LARGEST_RADIUS = 8.0  # voxels: the width of a drawn image, so parts that are farther apart do not even touch

_SHELL = 0.25  # voxels; with thicker ones, a few pairs more or less would change the radius by much
_REFERENCE_SHELL = (12.0, 18.0)  # voxels: beyond any one particle's parts, and within the same seeding
_EXCESS = 2.0  # times the pairs that chance gives: joining then mends more than it spoils
_MOST_BY_CHANCE = 0.15  # neighbours per particle that chance may put within the radius; more would chain them
_MOST_COUNTED = 8000  # particles whose neighbours are counted; 1 % of twins then show clearly


class Clusters(NamedTuple):
    """One particle per cluster, and the (m,) row of each one's `brightest` part among the particles that were given."""

    particles: ParticleState
    brightest: np.ndarray

    def of_rows(self, rows: np.ndarray) -> Clusters:
        """Some of the clusters."""
        return Clusters(self.particles[rows], self.brightest[rows])


def cluster_radius(particle_spacing: float, points: np.ndarray, bright: np.ndarray) -> float:
    """Return the distance within which particles are taken for parts of one. All lengths are in voxels.

    Tracers do not attract each other. So it reaches as far as the `bright` ones, by an (n,) mask, have many more
    neighbours among the (n, 3) points than chance would give them, and at least as far as chance gives next to none.
    Faint ones do not tell, as ghosts crowd together on any light that is left over.
    """
    radius = min(_RADIUS * particle_spacing, _LARGEST_RADIUS)
    counted = np.argsort(points[:, 0], kind="stable")[:_MOST_COUNTED]
    if (centres := np.count_nonzero(bright[counted])) < 2:
        return radius
    shells = np.arange(RESOLVED, _LARGEST_RADIUS + _SHELL, _SHELL)
    edges = np.r_[0, shells, _REFERENCE_SHELL]
    near = spatial.KDTree(points[counted]).query_pairs(edges[-1], output_type="ndarray")
    distances = np.linalg.norm(points[counted[near[:, 0]]] - points[counted[near[:, 1]]], axis=1)
    pairs = np.histogram(distances, edges, weights=bright[counted][near].mean(axis=1))[0]
    volumes = np.diff(edges**3)
    allowed = _EXCESS * volumes * (pairs[-1] + 1) / volumes[-1]
    by_chance = 2 * np.cumsum(allowed)[: len(shells)] / _EXCESS / centres
    surplus = np.cumsum(pairs - allowed)[: len(shells)] * (by_chance < _MOST_BY_CHANCE)
    best = surplus.argmax()
    significant = surplus[best] > ABOVE_NOISE * np.sqrt(allowed[: best + 1].sum() + 1)
    return max(radius, float(shells[best])) if significant else radius


def find_clusters(particles: ParticleState, radius: float) -> Clusters:
    """Join the particles that are chained by steps of at most `radius` voxels, at every exposure.

    A cluster has its parts' summed intensity, and lies at their centre of intensity. Faded particles are left out.
    """
    alive = np.flatnonzero(particles.intensities > 0)
    parts = particles[alive]
    if radius < RESOLVED or len(parts) < 2:
        return Clusters(parts, alive)
    points = parts.first_positions
    near = np.flatnonzero(nearest(points, points, radius, others=True) >= 0)
    a, b = near[spatial.KDTree(points[near]).query_pairs(radius, output_type="ndarray").T]
    together = np.linalg.norm(parts.positions[a, -1] - parts.positions[b, -1], axis=1) < 2 * radius
    together &= parts.decoys[a] == parts.decoys[b]
    links = sparse.coo_matrix((np.ones(np.count_nonzero(together)), (a[together], b[together])), (len(parts),) * 2)
    _, labels = sparse.csgraph.connected_components(links, directed=False)
    intensities = np.bincount(labels, parts.intensities)
    weighted = (parts.positions * parts.intensities[:, None, None].astype(float)).reshape(len(parts), -1)
    moments = np.stack([np.bincount(labels, column) for column in weighted.T], axis=1).reshape(len(intensities), -1, 3)
    brightest = np.empty(len(intensities), int)
    brightest[labels] = np.arange(len(parts))
    rising = near[np.argsort(parts.intensities[near], kind="stable")]
    brightest[labels[rising]] = rising
    positions = (moments / intensities[:, None, None]).astype(np.float32)
    joined = ParticleState(
        positions, intensities.astype(np.float32), parts.view_gains[brightest], parts.decoys[brightest]
    )
    return Clusters(joined, alive[brightest])
