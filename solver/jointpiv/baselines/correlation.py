"""Window correlation of two intensity volumes: classic tomographic PIV."""

from __future__ import annotations

import numpy as np
from scipy import fft

from jointpiv.baselines.mart import Tomogram
from jointpiv.compute.threads import thread_map
from jointpiv.flow.field import Flow
from jointpiv.linking.voting import passes_median_test


def correlate(first: Tomogram, second: Tomogram, flow: Flow, side: int, pitch: float) -> tuple[np.ndarray, np.ndarray]:
    """The (m, 3) centres and displacements, in voxels, of the windows that pass the median test.

    Windows are `side` nodes wide and about `pitch` apart. The second one is shifted by the whole nodes of `flow`.
    """
    size = np.array(first.values.shape)
    window = np.minimum(side, size)
    axes = [np.linspace(0, room, round(room / pitch) + 1).astype(int) for room in size - window]
    corners = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    centres = first.origin + (corners.reshape(-1, 3) + (window - 1) / 2) * first.step
    targets = np.clip(corners.reshape(-1, 3) + np.rint(flow(centres) / first.step).astype(int), 0, size - window)

    def shift(pair: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        a, b = (
            volume.values[tuple(map(slice, at, at + window))] for volume, at in zip((first, second), pair, strict=True)
        )
        product = fft.rfftn(a).conj() * fft.rfftn(b)
        product[0, 0, 0] = 0
        return pair[1] - pair[0] + _peak(fft.irfftn(product, tuple(window)))

    shifts = np.array(thread_map(shift, zip(corners.reshape(-1, 3), targets, strict=True))) * first.step
    found = np.isfinite(shifts).all(axis=1)
    valid = passes_median_test(shifts.reshape(corners.shape), found.reshape(corners.shape[:3]), 0.5).ravel()
    return centres[valid], shifts[valid]


def _peak(correlation: np.ndarray) -> np.ndarray:
    """The highest point of a periodic correlation, by a Gaussian through three values per axis."""
    shape = np.array(correlation.shape)
    top = np.array(np.unravel_index(correlation.argmax(), correlation.shape))
    height = correlation[tuple(top)]
    if height <= 0:
        return np.full(3, np.nan)
    low, high = (
        np.log(np.maximum(correlation[tuple(((top + sign * np.eye(3, dtype=int)) % shape).T)] / height, 1e-3))
        for sign in (-1, 1)
    )
    return (top + shape // 2) % shape - shape // 2 + (low - high) / (2 * (low + high) - 1e-9)
