"""Each patch's prior, and learning it from the patch's own particles.

A prior has a round component, for eddies, and a stretched one, for layers and jets. Its ten parameters are logarithms:

    0       the round component's variance, in voxels^2
    1       its squared length, over the usual one
    2       the stretched component's variance
    3 to 8  the matrix logarithm of its S, over the usual squared length
    9       the nugget
"""

from __future__ import annotations

import numpy as np

from jointpiv.flow.local.kriging import COLUMNS, ROWS, Covariances, Samples, Solved

# Particle spacings. They differ a little, so that the two components can part ways.
_ROUND_LENGTH = 2.0
_STRETCHED_LENGTH = 2.5
_USUAL_NUGGET = 1e-3  # voxels^2: about the noise of good images
_LEAST_VARIANCE = 1e-4  # voxels^2; a flow that changes by less across a patch is uniform to any camera

# How far each parameter is expected to stray from its start. Variances may be anything, and lengths change about
# twofold unless the particles insist. An entry off the diagonal counts twice.
_SPREADS = np.array([3.0, 1.0, 3.0, 1.5, 1.5, 1.5, 1.06, 1.06, 1.06, 3.0])
_DAMPING = 0.3  # added to the information, as the likelihood is far from quadratic where the particles say little
_LONGEST_STEP = 2.0  # in any parameter
_FARTHEST = 9.0  # for the logarithms of lengths and the nugget; beyond it the covariance is singular to round-off
_DIFFERENCE = 1e-5  # for the derivatives of the covariances by the parameters


def assumed_parameters(samples: Samples) -> np.ndarray:
    """(p, 10): round priors, as strong as each patch's displacements vary. Eddies are no stronger than is usual."""
    particles = (samples.members >= 0) & (samples.members < samples.particles)
    variances = samples.values[samples.members].var(axis=1, where=particles[..., None]).sum(axis=1) + _LEAST_VARIANCE
    parameters = np.zeros((len(variances), len(_SPREADS)))
    parameters[:, 0] = np.log(np.minimum(variances, np.median(variances)))
    parameters[:, 2] = np.log(variances)
    parameters[:, 9] = np.log(_USUAL_NUGGET)
    return parameters


def covariances_of(parameters: np.ndarray, spacing: float, solenoidal: float) -> Covariances:
    """Return the covariances for (p, 10) parameters, for particles that are `spacing` voxels apart."""
    logarithms = np.zeros((len(parameters), 3, 3))
    logarithms[:, ROWS, COLUMNS] = parameters[:, 3:9]
    logarithms[:, COLUMNS, ROWS] = parameters[:, 3:9]
    exponents, axes = np.linalg.eigh(logarithms)
    rounds = np.eye(3) * np.exp(parameters[:, 1, None, None].copy()) * (_ROUND_LENGTH * spacing) ** 2
    stretched = (axes * np.exp(exponents)[:, None]) @ axes.swapaxes(1, 2) * (_STRETCHED_LENGTH * spacing) ** 2
    shapes = np.stack([rounds, stretched], axis=1)
    amplitudes = np.exp(parameters[:, [0, 2]]) / np.einsum("pcii->pc", shapes)
    return Covariances(amplitudes, shapes, np.linalg.inv(shapes), np.exp(parameters[:, 9].copy()), solenoidal)


def improved_parameters(parameters: np.ndarray, assumed: np.ndarray, solved: Solved, spacing: float) -> np.ndarray:
    """Return the (p, 10) parameters after one step of Newton's method, with the average information as the Hessian.

    `solved` is under the `parameters`.
    """

    def entries(trial: np.ndarray) -> np.ndarray:
        covariances = covariances_of(trial, spacing, 1.0)
        by_component = np.concatenate(
            [covariances.amplitudes[..., None], covariances.shapes[..., ROWS, COLUMNS]], axis=2
        )
        return np.c_[by_component.reshape(len(trial), -1), covariances.nuggets]

    trials = parameters[:, None] + _DIFFERENCE * np.eye(len(_SPREADS) + 1, len(_SPREADS), -1)
    values = entries(trials.reshape(-1, len(_SPREADS))).reshape(*trials.shape[:2], -1)
    jacobians = (values[:, 1:] - values[:, :1]).swapaxes(1, 2) / _DIFFERENCE
    gradients = (solved.gradients[:, None] @ jacobians)[:, 0]
    information = jacobians.swapaxes(1, 2) @ solved.information @ jacobians
    gradients = gradients - (parameters - assumed) / _SPREADS**2
    steps = np.linalg.solve(information + np.diag(_SPREADS**-2 + _DAMPING), gradients[..., None])[..., 0]
    steps = np.nan_to_num(steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP, 1))
    return np.clip(parameters + steps, assumed - _FARTHEST, assumed + _FARTHEST)
