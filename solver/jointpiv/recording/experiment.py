"""What an experiment's description says, whichever tool's file it came from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jointpiv.cameras.axes import Axes
from jointpiv.cameras.fitting import Calibration
from jointpiv.cameras.framing import Framing
from jointpiv.settings import Settings
from jointpiv.volume import Volume
from jointpiv.world_units import NO_UNITS, WorldUnits

if TYPE_CHECKING:
    from jointpiv.recording.target import Target

SEQUENCES = ("auto", "time-resolved", "double-frame", "stacked", "four-pulse")


@dataclass(frozen=True)
class CameraFiles:
    """docs/reference.md explains each field, as a key of [[camera]]. `masks` are the matches of `mask`.

    A camera that was `fitted` to photographs has their (rows, columns) too, and its `calibration` is not read.
    """

    images: list[Path]
    calibration: Path
    second_images: list[Path] | None = None
    pages: list[int] | None = None
    masks: list[Path] = field(default_factory=list)
    background: Path | None = None
    model: str = "auto"
    region: tuple[int, ...] | None = None
    dataset: str | None = None
    invert_mask: bool | None = None
    framing: Framing = field(default_factory=Framing)
    lost_before: Sequence[int] = ()
    extra_images: Sequence[int] = ()
    fitted: tuple[Calibration, tuple[int, ...]] | None = None


@dataclass(frozen=True)
class WallFiles:
    """A wall's `surface`, if it has one, and the other `options` of its `Wall`."""

    surface: Path | None
    options: dict[str, Any]


@dataclass(frozen=True)
class Experiment:
    """docs/reference.md explains each field that is a key.

    `parameters` is the file that completes OpenPTV's calibrations, and `warnings` and `notes` are what reading it gave
    cause for. There is a `target` if its photographs stand in for the cameras' calibration files. The `axes` are
    those of [frame], before the cameras have shown which way z points.
    """

    path: Path
    cameras: list[CameraFiles]
    volume: Volume
    dt: float
    sequence: str = "auto"
    stride: int = 1
    pair_interval: float | None = None
    settings: Settings = field(default_factory=Settings)
    walls: list[WallFiles] = field(default_factory=list)
    pulse_intervals: tuple[float, ...] | None = None
    check_timing: bool = True
    parameters: Path | None = None
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    target: Target | None = None
    units: WorldUnits = NO_UNITS
    axes: Axes | None = None


def range_warnings(first: int, last: int, first_found: int, last_found: int) -> list[str]:
    """A warning if another tool's range of frames is wider than its files."""
    warning = f"it asks for frames {first} to {last}, but there are only {first_found} to {last_found}. Those are used."
    return [warning] if (first, last) != (first_found, last_found) else []
