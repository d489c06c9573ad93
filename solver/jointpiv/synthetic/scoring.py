"""How far a result is from a synthetic case's truth. Lengths are in voxels, and shares in percent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import spatial

from jointpiv.optimize.projection import divergence
from jointpiv.outputs import Grid, Particles
from jointpiv.synthetic.case import VOXEL, Case

_PROBES = 50_000


@dataclass(frozen=True)
class Score:
    """NaN marks what a result does not have.

    precision, recall  of particles matched one to one within a voxel
    particle_error     the mean error of the matched particles' own displacements
    aee                the flow's average endpoint error, at random points of the whole volume
    divergence         the mean absolute divergence of the displacement, per cell
    """

    precision: float
    recall: float
    position_error: float
    particle_error: float
    aee: float
    divergence: float


def score(case: Case, particles: Particles, flow: Grid | None, pair: int = 0) -> Score:
    truth = case.tracks[pair]
    distances, nearest = spatial.KDTree(truth).query(particles.positions)
    close = np.flatnonzero(distances < VOXEL)
    close = close[np.argsort(distances[close])]
    hits = close[np.unique(nearest[close], return_index=True)[1]]
    moved = aee = spread = np.nan
    if particles.velocities is not None and len(hits):
        moved = (
            np.linalg.norm(particles.velocities[hits] - case.velocity(truth[nearest[hits]]), axis=1).mean()
            * case.dt
            / VOXEL
        )
    if flow is not None:
        probes = np.random.default_rng(0).uniform(case.volume.min, case.volume.max, (_PROBES, 3))
        aee = np.linalg.norm(flow.at(probes) - case.velocity(probes), axis=1).mean() * case.dt / VOXEL
        spread = np.abs(divergence(flow.values, flow.spacing)).mean() * case.dt
    inside = case.volume.contains(truth)
    precision, recall = 100 * len(hits) / max(len(particles), 1), 100 * inside[nearest[hits]].sum() / inside.sum()
    return Score(
        *map(float, (precision, recall, distances[hits].mean() / VOXEL if len(hits) else np.nan, moved, aee, spread))
    )
