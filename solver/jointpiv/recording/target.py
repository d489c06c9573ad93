"""What is known of a calibration target before its photographs are looked at."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jointpiv.errors import InputError
from jointpiv.recording.sequence import ImageRef
from jointpiv.volume import Volume

PATTERNS = ("dots", "checkerboard", "two-level", "points")


@dataclass(frozen=True)
class Photograph:
    """One position of the target in one camera. Several `images` of it are averaged."""

    images: Sequence[ImageRef]

    def read(self) -> np.ndarray:
        """(rows, columns) float32, with 0 for what is no number."""
        pages = (np.nan_to_num(image.read().astype(np.float32, order="C"), posinf=0, neginf=0) for image in self.images)
        total = next(pages)
        for page in pages:
            if page.shape != total.shape:
                raise InputError(f"{self.images[0].path}: its pages differ in size. Save the photograph by itself.")
            total += page
        return total / np.float32(len(self.images))

    def __str__(self) -> str:
        return str(self.images[0])


@dataclass(frozen=True)
class TargetView:
    """One camera's `photographs`, its `model`, and the (n, 5) `hints` X Y Z x y from the file `hints_path`."""

    photographs: list[Photograph]
    hints: np.ndarray = field(default_factory=lambda: np.empty((0, 5)))
    hints_path: Path | None = None
    model: str = "auto"


@dataclass(frozen=True)
class Target:
    """docs/reference.md explains each field that is a key. `points` is (n, 3), and `path` the file of it all."""

    path: Path
    pattern: str
    views: list[TargetView]
    spacing: float = 1.0
    depths: tuple[float, ...] | None = None
    step: float = 0.0
    thickness: float | None = None
    points: np.ndarray | None = None
    volume: Volume | None = None
