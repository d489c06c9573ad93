"""How far a result is from a synthetic case's truth. Lengths are in voxels, and shares in percent."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import spatial

from jointpiv.flow.projection import divergence
from jointpiv.outputs import Grid, Particles, Tracks
from jointpiv.synthetic.case import VOXEL, Case
from jointpiv.synthetic.time_series import TimeSeries

_PROBES = 50_000  # the mean error over so many is good to half a percent


@dataclass(frozen=True)
class Score:
    """NaN marks what a result does not have.

    precision, recall  of particles matched one to one within a voxel
    particle_error     the mean error of the matched particles' own displacements
    aee                the flow's average endpoint error, at random points of all the fluid
    divergence         the mean absolute divergence of the displacement, per cell that is not blanked
    error_ratio        the root mean square of the positions' errors, over that of their stated uncertainties
    flow_ratio         the same for the flow
    """

    precision: float
    recall: float
    position_error: float
    particle_error: float
    aee: float
    divergence: float
    error_ratio: float
    flow_ratio: float


def score(case: Case, particles: Particles, flow: Grid | None, pair: int = 0) -> Score:
    """How far one pair's particles and flow, in world units, are from the case's truth."""
    truth = case.tracks[pair]
    names = true_names(case, particles.positions, pair)
    hits = np.flatnonzero(names >= 0)
    found = truth[names[hits]]
    particle_error = np.nan
    aee = np.nan
    mean_divergence = np.nan
    error_ratio = np.nan
    flow_ratio = np.nan
    if particles.uncertainties is not None and len(hits):
        offsets = particles.positions[hits] - found
        error_ratio = float(np.linalg.norm(offsets) / np.linalg.norm(particles.uncertainties[hits]))
    if particles.velocities is not None and len(hits):
        particle_error = _mean_length(particles.velocities[hits] - case.velocity(found, pair)) * case.dt / VOXEL
    if flow is not None:
        probes = _probes(case)
        residuals = flow.at(probes) - case.velocity(probes, pair)
        aee = _mean_length(residuals) * case.dt / VOXEL
        shown = True if flow.blanked is None else ~flow.blanked
        mean_divergence = np.abs(divergence(flow.values, flow.spacing)).mean(where=shown) * case.dt
        if flow.uncertainty is not None:
            flow_ratio = float(
                np.linalg.norm(residuals) / np.linalg.norm(replace(flow, values=flow.uncertainty).at(probes))
            )
    inside = case.volume.contains(truth)
    precision = 100 * len(hits) / max(len(particles), 1)
    recall = 100 * inside[names[hits]].sum() / inside.sum()
    position_error = _mean_length(particles.positions[hits] - found) / VOXEL if len(hits) else np.nan
    errors = (position_error, particle_error, aee, mean_divergence, error_ratio, flow_ratio)
    return Score(*map(float, (precision, recall, *errors)))


def true_names(case: Case, positions: np.ndarray, frame: int) -> np.ndarray:
    """For (n, 3) positions, the true particle that each matches one to one within a voxel, or -1."""
    lit = np.flatnonzero(np.isfinite(case.tracks[frame, :, 0]))
    distances, nearest = spatial.KDTree(case.tracks[frame, lit]).query(positions)
    close = np.flatnonzero(distances < VOXEL)
    close = close[np.argsort(distances[close])]
    hits = close[np.unique(nearest[close], return_index=True)[1]]
    names = np.full(len(positions), -1)
    names[hits] = lit[nearest[hits]]
    return names


def link_shares(case: Case, tracks: Tracks, first_frame: int = 0) -> tuple[float, float]:
    """From a frame on: the share of the tracks' links that are true, and of the true links that they hold."""
    frames = np.rint(tracks.times / case.dt).astype(int)
    names = np.full(len(tracks), -1)
    for frame in np.unique(frames):
        names[frames == frame] = true_names(case, tracks.positions[frames == frame], frame)
    links = (np.diff(tracks.ids) == 0) & (np.diff(frames) == 1) & (frames[:-1] >= first_frame)
    right = np.count_nonzero(links & (names[:-1] == names[1:]) & (names[1:] >= 0))
    inside = case.volume.contains(case.tracks[first_frame:])
    return 100 * right / np.count_nonzero(links), 100 * right / np.count_nonzero(inside[:-1] & inside[1:])


def pressure_correlation(case: TimeSeries, pressure: Grid, frame: int) -> float:
    """Over the whole volume."""
    probes = _probes(case)
    return float(np.corrcoef(pressure.at(probes), case.pressure(probes, frame))[0, 1])


def pressure_error(case: TimeSeries, pressure: Grid, frame: int) -> float:
    """The standard deviation of its error over that of the true pressure, in the whole volume."""
    probes = _probes(case)
    true = case.pressure(probes, frame)
    return float(np.std(pressure.at(probes) - true) / np.std(true))


def _probes(case: Case) -> np.ndarray:
    return case.in_fluid(np.random.default_rng(0).uniform(case.volume.min, case.volume.max, (_PROBES, 3)))


def _mean_length(vectors: np.ndarray) -> float:
    return float(np.linalg.norm(vectors, axis=1).mean())
