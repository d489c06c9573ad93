"""Averaging pixels, for particle images that are too wide to draw."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv.images.cleaning import CleanImages
from jointpiv.images.flags import MASKED


def binned(cleaned: CleanImages, factor: int) -> CleanImages:
    """The means of `factor` x `factor` pixels, with the noise and sigmas that those have."""
    if factor == 1:
        return cleaned
    images, flags = binned_pixels(cleaned.images, cleaned.flags, factor)
    # The mean over `factor` pixels adds the variance (factor^2 - 1) / 12, and sigma^2 is twice a variance.
    sigmas = np.sqrt(cleaned.sigmas**2 + (factor**2 - 1) / 6) / factor
    noise = cleaned.noise / factor
    return replace(
        cleaned, images=images, flags=flags, noise=noise, sigmas=sigmas, separation=cleaned.separation / factor
    )


def binned_pixels(images: np.ndarray, flags: np.ndarray, factor: int) -> tuple[np.ndarray, np.ndarray]:
    """(exposures, rows, columns) images and flags, binned. A bin is masked or saturated if any of its pixels is."""
    if factor == 1:
        return images, flags
    exposures, rows, columns = images.shape
    shape = (exposures, rows // factor, factor, columns // factor, factor)
    whole_bins = np.s_[:, : shape[1] * factor, : shape[3] * factor]
    flags = flags[whole_bins].reshape(shape)
    flags = np.where(flags.min(axis=(2, 4)) == MASKED, MASKED, flags.max(axis=(2, 4))).astype(np.uint8)
    return images[whole_bins].reshape(shape).mean(axis=(2, 4)), flags
