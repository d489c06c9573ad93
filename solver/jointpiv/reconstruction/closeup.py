"""A small picture of what the particles leave of an image. A result carries it, so the report need not fit them."""

from __future__ import annotations

import base64
from collections.abc import Sequence

import numpy as np

from jointpiv.images.cropping import Cropping
from jointpiv.outputs import Closeup

_SIDE = 200  # pixels: hundreds of particle images, each still large enough to be seen
_BRIGHTEST = 1000  # typical peaks; float16 ends at 65,504


def closeup_of(
    cleaned: Sequence[np.ndarray] | np.ndarray, residuals: Sequence[np.ndarray] | np.ndarray,
    pixels: Sequence[np.ndarray] | np.ndarray,
    cropping: Cropping | None = None,
) -> Closeup:  # fmt: skip
    """Cut it from each camera's (rows, columns) images, around the particles' (n, 2) `pixels` there.

    A `cropping` leads from those images to the sensors'.
    """
    squares = np.array(
        [[np.einsum("ji,ji->j", image, image).sum(dtype=float) for image in images] for images in (cleaned, residuals)]
    )
    explained = 1 - squares[1] / np.maximum(squares[0], 1e-30)
    k = int(np.argmin(explained))
    shift, binning = (cropping.shifts[k][::-1].astype(int), cropping.binning) if cropping else (np.zeros(2, int), 1)
    shape = np.array(cleaned[k].shape)
    middle = np.median(pixels[k], axis=0)[::-1] if len(pixels[k]) else shape / 2
    first = np.maximum(np.minimum(middle.astype(int) - _SIDE // 2, shape - _SIDE), np.maximum(shift, 0))
    end = np.minimum(first + _SIDE, shape)
    parts = (
        images[k][first[0] : end[0], first[1] : end[1]].clip(-_BRIGHTEST, _BRIGHTEST) for images in (cleaned, residuals)
    )
    texts = [base64.b64encode(part.astype("<f2").tobytes()).decode() for part in parts]
    window = (binning * (np.c_[first, end] - shift[:, None])).ravel().tolist()
    return Closeup(k, explained.tolist(), window, int(end[1] - first[1]), *texts)


def images_of(closeup: Closeup) -> list[np.ndarray]:
    """Return its (rows, columns) cleaned image and residual."""
    texts = (closeup.cleaned, closeup.residual)
    return [np.frombuffer(base64.b64decode(text), "<f2").reshape(-1, closeup.columns).astype(float) for text in texts]
