"""Decorators that compile kernels, and the cache that keeps them between runs."""

from __future__ import annotations

import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

Real = Any  # a float32 or float64 inside a kernel; type checkers do not count a float32 as a float

_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy", "nogil": True}

# numba notices a change only in a kernel's own file, so files that others inline name the cache.
_INLINED = (
    "compute/jit.py",
    "compute/simd.py",
    "compute/cells.py",
    "cameras/rig.py",
    "flow/spline.py",
    "energy/sparsity.py",
)


@functools.cache
def cache_folder() -> Path:
    """Where compiled kernels live: under NUMBA_CACHE_DIR, or else in the user's cache folder."""
    package = Path(__file__).parent.parent
    digest = hashlib.sha256(f"{package} {sys.version} {numba.__version__}".encode())
    for name in _INLINED:
        digest.update((package / name).read_bytes())
    chosen = (os.environ.get(name) for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"))
    base = next(filter(None, chosen), os.path.expanduser("~/.cache"))
    folder = Path(base) / "jointpiv" / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return Path(tempfile.mkdtemp(prefix="jointpiv-"))
    return folder


def is_compiled() -> bool:
    """Whether a solve has run before, so that its kernels are in the cache."""
    return any(cache_folder().glob("*/ipalm.*.nbi"))


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    config: Any = numba.config
    before = config.CACHE_DIR
    config.CACHE_DIR = str(cache_folder())
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        config.CACHE_DIR = before


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper that only kernels call. It may not allocate, so it needs no reference counts."""
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(**options, **_OPTIONS)(function)


@inline
def span(start: int, stop: int) -> range:
    """range(start, stop), unsigned, so that indexing needs no test for a negative index."""
    return range(numba.uint64(start), numba.uint64(stop))


@inline
def clamp(value: float, low: float, high: float) -> float:
    """The value within bounds, and `low` for NaN. Whatever becomes an index goes through here."""
    above = value if value > low else low
    return above if above < high else high
