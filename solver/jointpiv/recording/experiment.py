"""What an experiment's description says, whichever tool's file it came from."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jointpiv.settings import Settings
from jointpiv.volume import Volume

SEQUENCES = ("auto", "time-resolved", "double-frame", "stacked")


@dataclass(frozen=True)
class CameraFiles:
    """`second_images` holds the second exposures, where they are listed apart. `pages` picks from each file.

    Behind an image splitter, `quadrant` is the row and the column of this camera's quarter of each image.
    """

    images: list[Path]
    calibration: Path
    second_images: list[Path] | None = None
    pages: list[int] | None = None
    mask: Path | None = None
    background: Path | None = None
    model: str = "auto"
    quadrant: tuple[int, int] | None = None


@dataclass(frozen=True)
class WallFiles:
    """A wall's `surface`, if it has one, and the other `options` of its `Wall`."""

    surface: Path | None
    options: dict[str, Any]


@dataclass(frozen=True)
class Experiment:
    """docs/experiment.md explains each field."""

    path: Path
    cameras: list[CameraFiles]
    volume: Volume
    dt: float
    sequence: str = "auto"
    stride: int = 1
    pair_interval: float | None = None
    settings: Settings = field(default_factory=Settings)
    walls: list[WallFiles] = field(default_factory=list)
