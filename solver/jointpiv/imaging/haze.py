"""The haze and the noise that a fit's residual shows, over all pixels."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from jointpiv.compute.jit import kernel, span
from jointpiv.compute.threads import thread_map
from jointpiv.energy.fit import Fit
from jointpiv.energy.observations import Observations
from jointpiv.images.background import haze_of
from jointpiv.images.flags import MASKED, VALID
from jointpiv.images.noise import NoiseModel, local_light, variance_under

_log = logging.getLogger(__name__)

_MISSING_PARTICLE = 3.0  # deviations; a larger residual may be a particle, so it is capped in the haze
_DIRT_MARGIN = 4.0  # on its square: averaging has about halved a speck's peak


def with_haze_and_noise(observations: Observations, fit: Fit, finds_dirt: bool) -> Observations:
    """Return the observations with the haze and the pixels' weights that a fit's residual shows.

    The noise model is fitted to the light that is drawn, and is applied to the light that is recorded. So a weight does
    not depend on whether a particle has been found there. If it did, the weights would confirm whatever the first
    rounds had found.

    With `finds_dirt`, what both exposures leave at the same pixels is dirt on a window, or a reflection. It counts as
    noise there, so it neither draws particles nor makes them.

    Observations that have a haze already come from here. Their images, haze and weights are overwritten, as a second
    set of them would be the peak of a solve's memory.
    """
    images = observations.images
    haze = observations.haze
    weights = observations.weights
    if haze is None or weights is None:
        images = images.copy()
        haze = np.zeros_like(images)
        weights = np.empty_like(images)
    flags = observations.flags
    noise = observations.noise.copy()

    def refine(camera: int) -> float:
        views = slice(camera, None, observations.cameras)
        residual = fit.residual[views].copy()
        recorded = fit.observations.images[views]
        model = NoiseModel.fitted(local_light(recorded - residual), residual, flags[views] == VALID)
        light = local_light(recorded)
        specks = local_light(residual, passes=1) if finds_dirt and observations.exposures == 2 else light[:0]
        sums = np.zeros(2)
        for t, view in enumerate(range(len(flags))[views]):
            sums += _weigh(light[t], residual[t], flags[view], specks, model, weights[view])
            residual[t] += haze[view]
            smooth = haze_of(residual[t], light[t], observations.psf.sigma)
            _exchange_haze(smooth, flags[view], images[view], haze[view])
        noise[views] = np.minimum(noise[views], model.floor)
        _log.debug("camera %d: %s", camera + 1, model)
        return float(sums[0] / sums[1])

    usual = np.float32(np.mean(thread_map(refine, range(observations.cameras))))
    thread_map(lambda view: np.multiply(view, usual, out=view), weights)
    return replace(observations, images=images, haze=haze, noise=noise, weights=weights)


@kernel
def _weigh(
    light: np.ndarray, left: np.ndarray, flags: np.ndarray, specks: np.ndarray, model: NoiseModel,
    precisions: np.ndarray,
) -> tuple[float, float]:  # fmt: skip
    """One view's `precisions` <- 1 / variance, by the `model` and any two exposures' `specks`.

    For the haze, the residual `left` is capped, and `light` <- its weight. Returns the sum of the variances of the
    pixels that count, as far as a typical peak's, and their number.
    """
    zero = np.float32(0)
    typical = variance_under(model, np.float32(1))
    total = 0.0
    count = 0.0
    for j in span(0, len(light)):
        line = zero
        counted = zero
        for i in span(0, light.shape[1]):
            variance = variance_under(model, light[j, i])
            counts = np.float32(flags[j, i] != MASKED)
            line += counts * min(variance, typical)
            counted += counts
            precisions[j, i] = variance
        for i in span(0, light.shape[1] if len(specks) else 0):
            dirt = max(min(specks[0, j, i], specks[1, j, i]) - abs(specks[0, j, i] - specks[1, j, i]), zero)
            precisions[j, i] = max(precisions[j, i], np.float32(_DIRT_MARGIN) * dirt * dirt)
        for i in span(0, light.shape[1]):
            limit = np.float32(_MISSING_PARTICLE) * np.sqrt(precisions[j, i])
            left[j, i] = min(max(left[j, i], -limit), limit)
        for i in span(0, light.shape[1]):
            precision = np.float32(1) / precisions[j, i]
            precisions[j, i] = precision
            light[j, i] = precision * np.float32(flags[j, i] != MASKED)
        total += float(line)
        count += float(counted)
    return total, count


@kernel
def _exchange_haze(smooth: np.ndarray, flags: np.ndarray, image: np.ndarray, haze: np.ndarray) -> None:
    """Give one view's `haze` back to its `image`, and take the `smooth` one off instead."""
    for j in span(0, len(image)):
        for i in span(0, image.shape[1]):
            new = smooth[j, i] * np.float32(flags[j, i] != MASKED)
            image[j, i] += haze[j, i] - new
            haze[j, i] = new
