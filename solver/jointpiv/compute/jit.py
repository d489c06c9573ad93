"""Decorators that compile kernels, and the cache that keeps them between runs."""

from __future__ import annotations

import functools
import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

Real = Any  # a float32 or float64 inside a kernel; type checkers do not count a float32 as a float

_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy", "nogil": True}

_PACKAGE = Path(__file__).parent.parent


def kernel_sources() -> dict[Path, bytes]:
    """The content of every file that has a kernel or an inlined helper, and of the SIMD intrinsics."""
    sources = {path: path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))}
    return {path: text for path, text in sources.items() if re.search(rb"(?m)^@(kernel|inline|intrinsic)", text)}


@functools.cache
def cache_folder() -> Path:
    """Where compiled kernels live: under NUMBA_CACHE_DIR, or else in the user's cache folder.

    numba notices a change only in a kernel's own file, and not in the helpers and constants that it compiles in
    from others. So the folder is named by the content of them all. It is named by the processor too, as numba takes
    no lock, and a cluster's nodes share it. If it cannot be written, it lies in the user's temporary folder.
    """
    digest = hashlib.sha256(f"{_PACKAGE} {sys.version} {numba.__version__} {binding.get_host_cpu_name()}".encode())
    for text in kernel_sources().values():
        digest.update(text)
    chosen = (os.environ.get(name) for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"))
    base = next(filter(None, chosen), os.path.expanduser("~/.cache"))
    name = digest.hexdigest()[:16]
    with suppress(OSError):
        return _writable(Path(base) / "jointpiv" / name)
    with suppress(OSError, AttributeError):
        own = _writable(Path(tempfile.gettempdir()) / f"jointpiv-{os.getuid()}", mode=0o700)
        if (status := own.lstat()).st_uid == os.getuid() and not status.st_mode & 0o022:  # its code will be run
            return _writable(own / name)
    return Path(tempfile.mkdtemp(prefix="jointpiv-"))


def _writable(folder: Path, mode: int = 0o777) -> Path:
    """The folder, made if need be. Raises OSError if no file can be written in it."""
    folder.mkdir(mode, parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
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
def signed(count: Any) -> int:
    """An unsigned count as an int64. numba would make a float of anything that mixes the two."""
    return numba.int64(count)


@inline
def clamp(value: float, low: float, high: float) -> float:
    """The value within bounds, and `low` for NaN, so that it is safe to turn into an index."""
    above = value if value > low else low
    return above if above < high else high
