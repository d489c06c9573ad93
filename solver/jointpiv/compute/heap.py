"""Keeping freed memory for the next array, in a process that is jointpiv's own."""

from __future__ import annotations

import ctypes
from contextlib import suppress

# The parameters of glibc's mallopt, from its malloc.h.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3

_LARGEST_REUSED = (128 << 20, 32 << 20)  # bytes: eight views of 4 megapixels; and the most that glibc before 2.35 takes
_MOST_KEPT = 256 << 20  # bytes that are free at the heap's end: a round's temporary images


def reuse_freed_memory() -> None:
    """Tell glibc to reuse large blocks. It would hand each back, and clearing fresh pages takes a tenth of a solve."""
    with suppress(OSError, AttributeError, TypeError):  # the C library is another one
        mallopt = ctypes.CDLL(None).mallopt
        if any(mallopt(_MMAP_THRESHOLD, size) for size in _LARGEST_REUSED):
            mallopt(_TRIM_THRESHOLD, _MOST_KEPT)
