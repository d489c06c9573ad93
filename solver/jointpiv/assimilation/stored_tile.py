"""A tile's fit on disk, so that memory stays flat and a run can resume."""

from __future__ import annotations

from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jointpiv.assimilation.unsteady_flow import Basis, Snapshot
from jointpiv.files.atomic import replacing
from jointpiv.volume import Volume


class Judgement(NamedTuple):
    """What the held-out tracks within a tile say of its fit.

    shares   (2,) how much of its velocity and acceleration to take
    changes  (n, 2, 3) what all of it would change at those tracks
    left     the share of their mean square miss that is left, now that they are fitted too
    """

    shares: np.ndarray
    changes: np.ndarray
    left: float


def write_tile(path: Path, basis: Basis, coefficients: np.ndarray, judgement: Judgement) -> None:
    """What `StoredTile` reads. The coefficients of a fit that has no share are left out."""
    arrays = {member.name: getattr(basis, member.name) for member in fields(basis)} | judgement._asdict()
    arrays["box"] = np.array([basis.box.min, basis.box.max])
    with replacing(path) as draft, open(draft, "wb") as file:
        np.savez(file, coefficients=coefficients if judgement.shares.any() else np.empty(0), **arrays)


class StoredTile:
    """Its `judgement` is in memory, and its coefficients are read for each frame."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with np.load(path) as arrays:
            self.judgement = Judgement(arrays["shares"], arrays["changes"], float(arrays["left"]))
            sizes = float(arrays["highest"]), float(arrays["duration"]), int(arrays["count"])
            self._basis = Basis(Volume(*arrays["box"]), arrays["period"], *sizes, arrays["drift"])

    def at(self, frame: int) -> Snapshot:
        """The fit at one of the window's frames."""
        with np.load(self._path) as arrays:
            return Snapshot(self._basis, arrays["coefficients"], frame)
