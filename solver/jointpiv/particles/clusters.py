"""Large or defocused particles, which the solver draws as clusters of ordinary blobs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial

from jointpiv.energy.state import ParticleState

_SMALLEST_RADIUS = 2.0  # voxels; closer particles are merged during the solve
_RADIUS = 0.06  # particle spacings: one true particle in a thousand has a neighbour this close
_LARGEST_RADIUS = 8.0  # voxels


class Clusters(NamedTuple):
    """One particle per cluster, and for each the index of its brightest part in the cloud that it came from."""

    cloud: ParticleState
    brightest: np.ndarray


def cluster_radius(spacing: float) -> float:
    return min(_RADIUS * spacing, _LARGEST_RADIUS)


def find_clusters(cloud: ParticleState, radius: float) -> Clusters:
    """Join the particles that are chained together by steps of at most `radius`, at every exposure."""
    alive = np.flatnonzero(cloud.intensities > 0)
    cloud = cloud[alive]
    if radius < _SMALLEST_RADIUS or len(cloud) < 2:
        return Clusters(cloud, alive)
    a, b = spatial.KDTree(cloud.first_positions).query_pairs(radius, output_type="ndarray").T
    together = np.linalg.norm(cloud.positions[a, -1] - cloud.positions[b, -1], axis=1) < 2 * radius
    links = sparse.coo_matrix((np.ones(np.count_nonzero(together)), (a[together], b[together])), (len(cloud),) * 2)
    count, labels = sparse.csgraph.connected_components(links, directed=False)
    intensities = np.bincount(labels, cloud.intensities)
    moments = np.zeros((count, *cloud.positions.shape[1:]))
    np.add.at(moments, labels, cloud.positions * cloud.intensities[:, None, None].astype(float))
    order = np.lexsort((cloud.intensities, labels))
    brightest = order[np.cumsum(np.bincount(labels)) - 1]
    positions = (moments / intensities[:, None, None]).astype(np.float32)
    return Clusters(
        ParticleState(positions, intensities.astype(np.float32), cloud.view_gains[brightest]), alive[brightest]
    )
