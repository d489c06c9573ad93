"""Separable filters on whole images. Every round needs dozens, and scipy's take several times as long."""

from __future__ import annotations

import numpy as np

from jointpiv.compute.jit import kernel, span


def filtered(images: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """float32 (..., rows, columns) images, correlated along both axes with an odd number of taps. Edges repeat."""
    stack = np.ascontiguousarray(images, np.float32).reshape(-1, *images.shape[-2:])
    out = np.zeros_like(stack)
    for image, target in zip(stack, out, strict=True):
        _add_filtered(image, taps.astype(np.float32), target)
    return out.reshape(images.shape)


@kernel
def _add_filtered(image: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    rows, columns = image.shape
    reach = len(taps) // 2
    line = np.empty(columns + 2 * reach, np.float32)
    middle = line[reach : reach + columns]
    for j in range(rows):
        middle[:] = 0
        for k in range(len(taps)):
            _add_scaled(taps[k], image[min(max(j + k - reach, 0), rows - 1)], middle)
        line[:reach] = middle[0]
        line[reach + columns :] = middle[-1]
        for k in range(len(taps)):
            _add_scaled(taps[k], line[k : k + columns], out[j])


@kernel
def _add_scaled(factor: float, values: np.ndarray, out: np.ndarray) -> None:
    for i in span(0, len(out)):
        out[i] += factor * values[i]
