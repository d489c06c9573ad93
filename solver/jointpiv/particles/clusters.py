"""Large or defocused particles, which the solver draws as clusters of ordinary ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial

from jointpiv.energy.state import ParticleState

_SMALLEST_RADIUS = 2.0  # voxels; closer particles are merged during the solve
_RADIUS = 0.06  # particle spacings: one true particle in a thousand has a neighbour this close
_LARGEST_RADIUS = 8.0  # voxels: the width of a drawn image, so parts that are farther apart do not even touch


class Clusters(NamedTuple):
    """One particle per cluster, and the (m,) row of each one's `brightest` part among the particles that were given."""

    particles: ParticleState
    brightest: np.ndarray


def cluster_radius(particle_spacing: float) -> float:
    """The distance within which particles are taken for parts of one. Both are in voxels."""
    return min(_RADIUS * particle_spacing, _LARGEST_RADIUS)


def find_clusters(particles: ParticleState, radius: float) -> Clusters:
    """Join the particles that are chained by steps of at most `radius` voxels, at every exposure.

    A cluster has its parts' summed intensity, and lies at their centre of intensity. Faded particles are left out.
    """
    alive = np.flatnonzero(particles.intensities > 0)
    parts = particles[alive]
    if radius < _SMALLEST_RADIUS or len(parts) < 2:
        return Clusters(parts, alive)
    a, b = spatial.KDTree(parts.first_positions).query_pairs(radius, output_type="ndarray").T
    together = np.linalg.norm(parts.positions[a, -1] - parts.positions[b, -1], axis=1) < 2 * radius
    links = sparse.coo_matrix((np.ones(np.count_nonzero(together)), (a[together], b[together])), (len(parts),) * 2)
    count, labels = sparse.csgraph.connected_components(links, directed=False)
    intensities = np.bincount(labels, parts.intensities)
    moments = np.zeros((count, *parts.positions.shape[1:]))
    np.add.at(moments, labels, parts.positions * parts.intensities[:, None, None].astype(float))
    brightest = np.lexsort((parts.intensities, labels))[np.cumsum(np.bincount(labels)) - 1]
    positions = (moments / intensities[:, None, None]).astype(np.float32)
    joined = ParticleState(positions, intensities.astype(np.float32), parts.view_gains[brightest])
    return Clusters(joined, alive[brightest])
