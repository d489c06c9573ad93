"""A tile's fit on disk, so that memory stays flat and a run can resume."""

from __future__ import annotations

from dataclasses import fields
from pathlib import Path

import numpy as np

from jointpiv.assimilation.unsteady_flow import Basis, Snapshot
from jointpiv.files.atomic import replacing
from jointpiv.volume import Volume


def write_tile(path: Path, basis: Basis, coefficients: np.ndarray, shares: np.ndarray, changes: np.ndarray) -> None:
    """What `StoredTile` reads. The coefficients of a fit that has no share are left out."""
    arrays = {each.name: getattr(basis, each.name) for each in fields(basis)}
    arrays |= {"box": np.array([basis.box.min, basis.box.max]), "shares": shares, "changes": changes}
    with replacing(path) as draft, open(draft, "wb") as file:
        np.savez(file, coefficients=coefficients if shares.any() else np.empty(0), **arrays)


class StoredTile:
    """`shares` (2,) and `changes` (n, 2, 3) are as in `HeldOut`, for the rows within the tile."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with np.load(path) as arrays:
            self.shares = arrays["shares"]
            self.changes = arrays["changes"]
            sizes = float(arrays["highest"]), float(arrays["duration"]), int(arrays["count"])
            self._basis = Basis(Volume(*arrays["box"]), arrays["period"], *sizes, arrays["drift"])

    def at(self, frame: int) -> Snapshot:
        """The fit at one of the window's frames."""
        with np.load(self._path) as arrays:
            return Snapshot(self._basis, arrays["coefficients"], frame)
