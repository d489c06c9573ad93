"""Cleaning the later frames of a series, by the background that the earlier ones have taught."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.compute.threads import thread_map
from jointpiv.energy.observations import Observations
from jointpiv.images.cleaning import rescaled
from jointpiv.psf.gaussian_kernels import MASKED
from jointpiv.reconstruction.problem import Problem
from jointpiv.recording.frames import Frames

_LEARNING = 0.3  # of what one frame's residual says; the rest of that is its noise
_DARK_SHARE = 0.1


class RunningBackground:
    """What lies under the particles. Judged from one image alone, it would take in the blobs' skirts."""

    def __init__(self, problem: Problem, observations: Observations, exposure: Frames) -> None:
        """`scene` shows the `exposure`, as a solve has left it."""
        self._setup = problem
        self._seeing = observations.state != MASKED
        self._levels = self._scaled(exposure)[0] - observations.images
        self._dark = self._darkness(observations.images)

    def scene_of(self, exposure: Frames, observations: Observations) -> Observations:
        """The scene, with another exposure's images. Their black level may differ."""
        images, state = self._scaled(exposure)
        images -= self._levels
        if not observations.background_free:
            images -= (self._darkness(images) - self._dark)[:, None, None]
        state *= self._seeing
        images *= state != MASKED
        return replace(observations, images=images, state=state)

    def learn(self, given: Observations, improved: Observations) -> Observations:
        """Take on some of the background that was found in a scene. Returns the scene without that much."""
        if given.background_free:
            return improved
        change = np.float32(_LEARNING) * (given.images - improved.images)
        self._levels += change
        return replace(improved, images=given.images - change)

    def _scaled(self, exposure: Frames) -> tuple[np.ndarray, np.ndarray]:
        cameras = zip(exposure.images, self._setup.gains, strict=True)
        return self._setup.cropped(thread_map(lambda camera: rescaled(*camera), cameras))

    def _darkness(self, images: np.ndarray) -> np.ndarray:
        samples = (image[::5, ::5][seeing[::5, ::5]] for image, seeing in zip(images, self._seeing, strict=True))
        return np.array([np.quantile(each, _DARK_SHARE) for each in samples], np.float32)
