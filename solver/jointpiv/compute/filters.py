"""Separable filters on whole images. Every round needs dozens, and scipy's take several times as long."""

from __future__ import annotations

import numpy as np

from jointpiv.compute.jit import inline, kernel, span
from jointpiv.compute.simd import WIDE, filled_wide, load_wide, store


def filtered(images: np.ndarray, taps: np.ndarray, down: np.ndarray | None = None) -> np.ndarray:
    """float32 (..., rows, columns) images, correlated with an odd number of taps along x, and those `down` along y.

    By default they are the same. Edges repeat.
    """
    stack = np.ascontiguousarray(images, np.float32).reshape(-1, *images.shape[-2:])
    both = np.array([taps, taps if down is None else down], np.float32)
    if stack.shape[2] < 2 * WIDE:
        stack = np.pad(stack, ((0, 0), (0, 0), (0, 2 * WIDE - stack.shape[2])), mode="edge")
    out = np.empty_like(stack)
    for image, target in zip(stack, out, strict=True):
        _filter(image, both, target)
    return np.ascontiguousarray(out[..., : images.shape[-1]]).reshape(images.shape)


def gaussian_filtered(images: np.ndarray, deviation: float) -> np.ndarray:
    """float32: the images under a Gaussian of that standard deviation in pixels, cut off at three. Edges repeat."""
    taps = np.exp(-((np.arange(-round(3 * deviation), round(3 * deviation) + 1) / deviation) ** 2) / 2)
    return filtered(images, taps / taps.sum())


def box_mean(images: np.ndarray, side: int) -> np.ndarray:
    """float32: the mean over a square of an odd `side` around each pixel. Edges repeat."""
    return filtered(images, np.full(side, 1 / side))


@kernel
def _filter(image: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    rows, columns = image.shape
    reach = taps.shape[1] // 2
    line = np.zeros(columns + 2 * reach, np.float32)
    starts = np.zeros(taps.shape[1], np.int64)
    for j in range(rows):
        for k in range(len(starts)):
            starts[k] = min(max(j + k - reach, 0), rows - 1) * columns
        _weighted_sum(image, starts, taps, 1, columns, line, reach)
        for k in range(reach):
            line[k] = line[reach]
            line[reach + columns + k] = line[reach + columns - 1]
        for k in range(len(starts)):
            starts[k] = k
        _weighted_sum(line, starts, taps, 0, columns, out, j * columns)


@inline
def _weighted_sum(
    values: np.ndarray, starts: np.ndarray, taps: np.ndarray, axis: int, count: int, out: np.ndarray, to: int
) -> None:
    """out[to + i] <- sum over k of taps[axis, k] values[starts[k] + i], for `count` >= 32 flat offsets i."""
    for first in range(0, count, 2 * WIDE):
        i = min(first, count - 2 * WIDE)  # the last vectors overlap those before, so that nothing beyond is touched
        left = filled_wide(0)
        right = left
        for k in span(0, len(starts)):
            left += load_wide(values, starts[k] + i) * taps[axis, k]
            right += load_wide(values, starts[k] + i + WIDE) * taps[axis, k]
        store(out, to + i, left)
        store(out, to + i + WIDE, right)


def resampled(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The trilinear interpolation of (nx, ny, nz) values, on `shape` nodes between the same corners."""
    for axis, count in enumerate(shape):
        places = np.linspace(0, values.shape[axis] - 1, count)
        before = np.minimum(places.astype(int), values.shape[axis] - 2)
        shares = (places - before).astype(values.dtype).reshape([-1 if other == axis else 1 for other in range(3)])
        values = (1 - shares) * values.take(before, axis) + shares * values.take(before + 1, axis)
    return values
