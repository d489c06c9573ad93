"""Separable filters on whole images. Every round needs dozens, and scipy's take several times as long."""

from __future__ import annotations

import numpy as np

from jointpiv.compute.jit import kernel, span


def filtered(images: np.ndarray, taps: np.ndarray, down: np.ndarray | None = None) -> np.ndarray:
    """float32 (..., rows, columns) images, correlated with an odd number of taps along x, and those `down` along y.

    By default they are the same. Edges repeat.
    """
    stack = np.ascontiguousarray(images, np.float32).reshape(-1, *images.shape[-2:])
    both = np.array([taps, taps if down is None else down], np.float32)
    out = np.zeros_like(stack)
    for image, target in zip(stack, out, strict=True):
        _add_filtered(image, both, target)
    return out.reshape(images.shape)


@kernel
def _add_filtered(image: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    rows, columns = image.shape
    reach = taps.shape[1] // 2
    line = np.empty(columns + 2 * reach, np.float32)
    middle = line[reach : reach + columns]
    for j in range(rows):
        middle[:] = 0
        for k in range(taps.shape[1]):
            _add_scaled(taps[1, k], image[min(max(j + k - reach, 0), rows - 1)], middle)
        line[:reach] = middle[0]
        line[reach + columns :] = middle[-1]
        for k in range(taps.shape[1]):
            _add_scaled(taps[0, k], line[k : k + columns], out[j])


@kernel
def _add_scaled(factor: float, values: np.ndarray, out: np.ndarray) -> None:
    for i in span(0, len(out)):
        out[i] += factor * values[i]


def resampled(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The trilinear interpolation of (nx, ny, nz) values, on `shape` nodes between the same corners."""
    for axis, count in enumerate(shape):
        places = np.linspace(0, values.shape[axis] - 1, count)
        before = np.minimum(places.astype(int), values.shape[axis] - 2)
        shares = (places - before).astype(values.dtype).reshape([-1 if other == axis else 1 for other in range(3)])
        values = (1 - shares) * values.take(before, axis) + shares * values.take(before + 1, axis)
    return values
