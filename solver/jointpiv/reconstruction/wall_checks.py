"""Whether the declared walls are where the images show them. Lengths are in voxels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv import limits
from jointpiv.cameras.rig import shifted
from jointpiv.energy.fit import Fit
from jointpiv.images.estimates import FAINTEST_TRACER
from jointpiv.particles.clusters import Clusters
from jointpiv.particles.proposals import unlinked_candidates
from jointpiv.walls.shadows import NO_SHADOWS
from jointpiv.walls.wall import name_of

_DEPTH = 1.5  # voxels beyond a wall: more than a position's error, and than a careful measurement of the wall's place
_LEAST_POISSON_DEVIATIONS = 4.0  # Poisson deviations above the decoys; a false alarm would condemn a good result
_FEWEST_CROSSING = 0.002  # of the tracers; fewer may be wrong links


def trespassers(fit: Fit, tracers: Clusters) -> dict[str, int]:
    """By each misplaced wall's name, how many particles the images show in its solid."""
    geometry = fit.observations.geometry
    if geometry is None:
        return {}

    def counted(points: np.ndarray) -> np.ndarray:
        return (geometry.distances(points[fit.observations.volume.contains(points)], _DEPTH) < -_DEPTH).sum(axis=1)

    positions = tracers.particles.positions[fit.observations.volume.contains(tracers.particles.first_positions)]
    crossing = (geometry.distances(positions[:, -1], _DEPTH) < -_DEPTH).sum(axis=1)
    counts = crossing * (crossing > max(_LEAST_POISSON_DEVIATIONS**2, _FEWEST_CROSSING * len(positions)))
    if any(wall.surface for wall in geometry.walls):
        targets, decoys = map(counted, _unexplained_points(fit, tracers))
        counts += (targets - decoys) * (targets - decoys > _LEAST_POISSON_DEVIATIONS * np.sqrt(targets + decoys + 1))
    return {name_of(wall): int(count) for wall, count in zip(geometry.walls, counts, strict=True) if count}


def _unexplained_points(fit: Fit, tracers: Clusters) -> list[np.ndarray]:
    """(n, 3) clear points that all cameras would see if there were no bodies, and as many as decoys give.

    They are sought in what the tracers leave that three cameras confirm. The others may have taken their light.
    """
    observations = fit.observations
    seeing = fit.data.seen[tracers.brightest, : observations.cameras].sum(axis=1)
    sure = tracers.of_rows(seeing >= min(limits.SURE_CAMERAS, observations.cameras))
    left = observations.images.copy()
    for view, image in enumerate(left):
        drawn = (fit.data.centres[view, sure.brightest], fit.data.parameters[view, sure.brightest])
        observations.psf.subtract(image, *drawn, sure.particles.intensities)
    unshaded = replace(observations, images=left, shadows=NO_SHADOWS)
    rigs = (observations.rig, shifted(observations.rig, observations.decoy_offsets))
    return [np.concatenate(unlinked_candidates(replace(unshaded, rig=rig), FAINTEST_TRACER, 1))[:, :3] for rig in rigs]
