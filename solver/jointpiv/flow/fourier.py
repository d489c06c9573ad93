"""Threaded Fourier transforms of a vector field on a periodic grid."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import fft

from jointpiv.compute.threads import in_pieces

_PIECE = 150_000  # values per thread's piece: about a millisecond, so that handing it over costs little


def to_modes(grid: np.ndarray) -> np.ndarray:
    """(3, nx, ny, nz) float32 -> its (3, nx, ny, nz // 2 + 1) orthonormal Fourier modes."""
    modes = np.empty((*grid.shape[:3], grid.shape[3] // 2 + 1), np.complex64)

    def planes(start: int, stop: int) -> None:
        half = fft.rfft(grid[:, start:stop], norm="ortho")
        modes[:, start:stop] = fft.fft(half, axis=2, norm="ortho", overwrite_x=True)

    in_pieces(planes, grid.shape[1], grain=_grain(grid, 1))
    _along_x(fft.fft, modes)
    return modes


def from_modes(modes: np.ndarray, depth: int) -> np.ndarray:
    """The inverse of `to_modes` for nz = `depth`. It overwrites `modes`."""
    grid = np.empty((*modes.shape[:3], depth), np.float32)

    def planes(start: int, stop: int) -> None:
        half = fft.ifft(modes[:, start:stop], axis=2, norm="ortho", overwrite_x=True)
        grid[:, start:stop] = fft.irfft(half, depth, norm="ortho", overwrite_x=True)

    _along_x(fft.ifft, modes)
    in_pieces(planes, grid.shape[1], grain=_grain(grid, 1))
    return grid


def _along_x(transform: Callable[..., np.ndarray], modes: np.ndarray) -> None:
    def rows(start: int, stop: int) -> None:
        part = modes[:, :, start:stop]
        done = transform(part, axis=1, norm="ortho", overwrite_x=True)
        if not np.may_share_memory(done, part):
            part[...] = done

    in_pieces(rows, modes.shape[2], grain=_grain(modes, 2))


def _grain(array: np.ndarray, axis: int) -> int:
    return max(1, _PIECE * array.shape[axis] // array.size)
