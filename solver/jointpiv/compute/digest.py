"""Fingerprints of arrays, so that work on equal input can be shared."""

from __future__ import annotations

import hashlib

import numpy as np


def digest_arrays(*arrays: np.ndarray | None) -> bytes:
    """20 bytes that differ if any array's type, shape or values do."""
    digest = hashlib.sha1(usedforsecurity=False)
    for array in arrays:
        if array is None:
            digest.update(b"none")
        else:
            values = np.ascontiguousarray(array)
            digest.update(f"{values.dtype.str}{values.shape}".encode())
            digest.update(values.reshape(-1).view(np.uint8).data)
    return digest.digest()
