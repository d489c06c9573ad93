"""Bundle adjustment: the cameras, and the poses of a rigid target, that minimise

    sum over markers of weight |camera(pose(point)) - pixel|^2  +  noise^2 sum over cameras of |priors|^2

by Levenberg and Marquardt's method. The weights are Cauchy's, and the noise is that of the markers.
scipy's `least_squares` finds the same bundles, but a calibration from free poses then takes up to three times as long.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from jointpiv.cameras.physical import PhysicalModel

_STEP = 1e-6  # of finite differences: the parameters are of order 1, and the projections are exact to 1e-12
_MOST_STEPS = 80  # a wall that starts far from its place takes about forty
_SETTLED = 2e-4  # of the cost; the residual then changes in its fourth digit
_ROBUST = 6.0  # times the noise: the miss at which a marker counts half
_LEAST_NOISE = 0.003  # pixels, so that the priors still hold for exact markers


class Sighting(NamedTuple):
    """The (n, 2) `pixels` at which a `camera` saw the (n, 3) `points` of the target in a `pose`."""

    camera: int
    pose: int
    points: np.ndarray
    pixels: np.ndarray


class Bundle(NamedTuple):
    """Each camera's model, and (poses, 3, 4) maps from the target to the world. The first pose never moves.

    `stretch` is the factor on the target's Y, as when a printer feeds its paper too fast. It is adjusted unless None.
    """

    models: list[PhysicalModel]
    poses: np.ndarray
    stretch: float | None = None

    def in_world(self, sighting: Sighting) -> np.ndarray:
        """(n, 3) its points."""
        points = sighting.points * (1, self.stretch or 1, 1)
        return points @ self.poses[sighting.pose, :, :3].T + self.poses[sighting.pose, :, 3]

    def residuals(self, sightings: Sequence[Sighting]) -> list[np.ndarray]:
        """For each sighting, the (n, 2) pixels less the projections."""
        cameras = [model.camera() for model in self.models]
        with np.errstate(all="ignore"):
            return [
                sighting.pixels - cameras[sighting.camera].project(self.in_world(sighting)) for sighting in sightings
            ]


def noise_of(residuals: np.ndarray) -> float:
    """The standard deviation of each coordinate of (n, 2) residuals, by their median length."""
    return max(float(np.median(np.linalg.norm(residuals, axis=1))) / 1.177, _LEAST_NOISE)


def by_parameters(model: PhysicalModel, points: np.ndarray) -> np.ndarray:
    """(2 n, parameters) the derivatives of the pixels of (n, 3) points."""
    pixels = model.camera().project(points).ravel()
    moved = [model.moved(step).camera().project(points).ravel() for step in _STEP * np.eye(len(model.values))]
    return (np.array(moved) - pixels).T / _STEP


def priors_by_parameters(model: PhysicalModel) -> np.ndarray:
    """(priors, parameters) the derivatives of the model's priors."""
    moved = [model.moved(step).priors() for step in _STEP * np.eye(len(model.values))]
    return (np.array(moved) - model.priors()).T / _STEP


def fit_model(model: PhysicalModel, points: np.ndarray, pixels: np.ndarray) -> PhysicalModel:
    """The model that fits (n, 3) world points to their (n, 2) pixels."""
    return adjust(Bundle([model], np.eye(3, 4)[None]), [Sighting(0, 0, points, pixels)]).models[0]


def adjust(bundle: Bundle, sightings: Sequence[Sighting]) -> Bundle:
    """The best bundle near this one."""
    damping = 1e-4
    residuals = bundle.residuals(sightings)
    for _ in range(_MOST_STEPS):
        noise = noise_of(np.concatenate(residuals))
        weights = [1 / (1 + np.square(of_sighting).sum(axis=1) / (_ROBUST * noise) ** 2) for of_sighting in residuals]
        system, gradient = _normal_equations(bundle, sightings, residuals, weights, noise)
        scales = 1 / np.sqrt(np.diag(system) + 1e-30)
        system = system * scales * scales[:, None]
        before = _cost(bundle, residuals, weights, noise)
        if (scales * gradient) @ np.linalg.solve(
            system + 1e-14 * np.eye(len(system)), scales * gradient
        ) < _SETTLED * before:
            break
        after = np.inf
        while not after < before and damping < 1e3:
            trial = _moved(bundle, scales * np.linalg.solve(system + damping * np.eye(len(system)), scales * gradient))
            trial_residuals = trial.residuals(sightings)
            after = _cost(trial, trial_residuals, weights, noise)
            damping = max(damping / 10, 1e-14) if after < before else damping * 5
        if not after < before:
            break
        bundle = trial
        residuals = trial_residuals
        if before - after < _SETTLED * before and damping < 1e-7:
            break
    return bundle


def _cost(bundle: Bundle, residuals: list[np.ndarray], weights: list[np.ndarray], noise: float) -> float:
    data = sum(
        of_markers @ np.square(residual).sum(axis=1) for of_markers, residual in zip(weights, residuals, strict=True)
    )
    return float(data + noise**2 * sum(np.square(model.priors()).sum() for model in bundle.models))


def _normal_equations(
    bundle: Bundle, sightings: Sequence[Sighting], residuals: list[np.ndarray], weights: list[np.ndarray], noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """The unknowns are the models' parameters, a turn and a shift for each pose but the first, and any stretch."""
    starts = np.cumsum([0, *(len(model.values) for model in bundle.models)])
    system = np.zeros((starts[-1] + 6 * (len(bundle.poses) - 1) + bool(bundle.stretch),) * 2)
    gradient = np.zeros(len(system))
    for k, model in enumerate(bundle.models):
        own = np.arange(starts[k], starts[k + 1])
        priors = noise * priors_by_parameters(model)
        system[np.ix_(own, own)] += priors.T @ priors
        gradient[own] -= priors.T @ (noise * model.priors())
        seen = [n for n, sighting in enumerate(sightings) if sighting.camera == k]
        points = np.concatenate([bundle.in_world(sightings[n]) for n in seen])
        by_model = by_parameters(model, points)
        by_point = _by_point(model, points) if len(bundle.poses) > 1 else None
        bounds = np.cumsum([0, *(len(residuals[n]) for n in seen)])
        for n, first, last in zip(seen, bounds, bounds[1:], strict=False):
            jacobians = by_model[2 * first : 2 * last]
            unknowns = own
            if by_point is not None and (pose := sightings[n].pose):
                arms = points[first:last, None] - bundle.poses[pose, :, 3]
                by_pose = np.concatenate([np.cross(arms, by_point[first:last]), by_point[first:last]], axis=2)
                jacobians = np.c_[jacobians, by_pose.reshape(-1, 6)]
                unknowns = np.r_[own, starts[-1] + 6 * (pose - 1) + np.arange(6)]
            if by_point is not None and bundle.stretch:
                along_y = by_point[first:last] @ bundle.poses[sightings[n].pose, :, 1]
                jacobians = np.c_[jacobians, (along_y * sightings[n].points[:, 1:2]).ravel()]
                unknowns = np.r_[unknowns, len(system) - 1]
            weighted = jacobians.T * weights[n].repeat(2)
            system[np.ix_(unknowns, unknowns)] += weighted @ jacobians
            gradient[unknowns] += weighted @ residuals[n].ravel()
    return system, gradient


def _by_point(model: PhysicalModel, points: np.ndarray) -> np.ndarray:
    camera = model.camera()
    step = _STEP * model.radius
    pixels = camera.project(points)
    return np.stack([camera.project(points + move) - pixels for move in step * np.eye(3)], axis=2) / step


def _moved(bundle: Bundle, step: np.ndarray) -> Bundle:
    *own, moves = np.split(step, np.cumsum([len(model.values) for model in bundle.models]))
    poses = bundle.poses.copy()
    for pose, move in zip(poses[1:], moves[: 6 * len(poses) - 6].reshape(-1, 6), strict=True):
        pose[:, :3] = Rotation.from_rotvec(move[:3]).as_matrix() @ pose[:, :3]
        pose[:, 3] += move[3:]
    models = [model.moved(change) for model, change in zip(bundle.models, own, strict=True)]
    return Bundle(models, poses, bundle.stretch and bundle.stretch + float(moves[-1]))
