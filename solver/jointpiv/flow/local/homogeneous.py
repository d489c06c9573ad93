"""The error of a flow that was fitted under one prior for the whole volume.

That fit gives no variances, so small patches stand in for it. They share one prior too, which each scales to its own
particles, as turbulence is rougher in some places than in others. Lengths are in voxels.
"""

from __future__ import annotations

import numpy as np

from jointpiv.flow.local import kriging
from jointpiv.flow.local.fit import Kriging
from jointpiv.flow.local.patches import Blend, centres_among, samples_around
from jointpiv.flow.local.priors import assumed_parameters, covariances_of, improved_parameters

_PATCH_SIZE = 16  # particles; the nearest ones decide a variance, and they cost a thirtieth of a full patch
_SHARE = 6  # particles per patch
_TRAINING_PATCHES = 50  # patches: 2,400 values, which is plenty for ten numbers
_STEPS = 4  # of learning; each patch scales the prior anyway, so only its form has to settle


def variances_under_one_prior(
    model: Kriging, points: np.ndarray, displacements: np.ndarray, variances: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """(m,) the flow's mean square error at (m, 3) points `at`, for (n, 3) displacements of (n,) variance."""
    centres = centres_among(np.asarray(points, float), _SHARE)
    samples = samples_around(centres, _PATCH_SIZE, points, displacements, variances, model.walls)
    training = samples._replace(members=np.ascontiguousarray(samples.members[:: 1 + len(centres) // _TRAINING_PATCHES]))
    assumed = np.median(assumed_parameters(training), axis=0, keepdims=True)
    parameters = assumed
    for _ in range(_STEPS):
        solved = kriging.solve(training, _for_all(parameters, model, training), derivatives=True)
        parameters = improved_parameters(parameters, assumed, solved, model.spacing, shared=True)

    shared = _for_all(parameters, model, samples)
    solved = kriging.solve(samples, shared, derivatives=False)
    scales = np.einsum("pki,pki->p", solved.residuals, solved.weights) / (3 * (samples.members >= 0).sum(axis=1))

    def scaled(patches: np.ndarray, places: np.ndarray) -> np.ndarray:
        traces = np.einsum("mii->m", kriging.covariances_at(samples, shared, patches, places))
        return scales[patches] * (np.maximum(traces, 0) + 3 * shared.nuggets[0])

    blend = Blend(centres, at, 1)
    return blend.mean(blend.each(scaled))


def _for_all(parameters: np.ndarray, model: Kriging, samples: kriging.Samples) -> kriging.Covariances:
    one = covariances_of(parameters, model.spacing, model.solenoidal)
    return kriging.Covariances._make((*(each.repeat(len(samples.members), 0) for each in one[:4]), model.solenoidal))
