"""Opening HDF5 files, also beside another HDF5 library."""

from __future__ import annotations

import functools
import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jointpiv.errors import InputError

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_STARTS = (0, *(512 << n for n in range(12)))  # where it may stand: after a user's block of a power of two, to 1 MB


def is_hdf5(path: Path) -> bool:
    """Whether a readable file has the format's signature. This does not load the library."""
    with open(path, "rb") as file:
        return any(file.seek(start) == start and file.read(len(_SIGNATURE)) == _SIGNATURE for start in _STARTS)


@contextmanager
def opened_hdf5(path: Path) -> Iterator[Any]:
    """The h5py.File, also if another program has it open. What the library raises becomes an InputError."""
    try:
        with _h5py().File(path, "r", locking=False) as file:
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        if any(word in str(error) for word in ("filter", "plugin", "can't open directory")):
            raise InputError(
                "it is compressed by a filter that HDF5 lacks, such as Blosc. Store it with gzip or uncompressed, as "
                "h5repack does."
            ) from None
        raise InputError("it is cut off or damaged, or is still being written. Restore it from its source.") from None


@functools.cache
def _h5py() -> Any:
    """The module. ParaView has an HDF5 of its own, and on Linux h5py would call into that instead of its own."""
    if not hasattr(os, "RTLD_DEEPBIND"):
        return importlib.import_module("h5py")
    before = sys.getdlopenflags()
    sys.setdlopenflags(before | os.RTLD_DEEPBIND)
    try:
        return importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(before)
