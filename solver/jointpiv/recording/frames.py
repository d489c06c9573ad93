"""The input of one solve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from jointpiv import limits
from jointpiv.cameras.camera import Camera
from jointpiv.errors import InputError, error_context
from jointpiv.volume import Volume
from jointpiv.walls.wall import Wall, check_walls
from jointpiv.world_units import NO_UNITS, WorldUnits

_SMALLEST_SIDE = 16  # pixels: two drawn particle images side by side


@dataclass(frozen=True)
class Frames:
    """One or two exposures from two or more cameras. Every sequence but `walls` has one entry per camera.

    images       (exposures, rows, columns) grey values of any scale; cameras may differ in size
    dt           the time between the exposures
    backgrounds  (rows, columns) what each camera sees without particles, if known
    masks        (rows, columns) true or non-zero where pixels count, or None for all
    particle_count  about how many particles there are; frames that share this figure share the flow's grid
    source       the file or other name that messages should mention
    double_frame whether the next pair of the recording does not continue this one
    walls        those that bound the fluid
    check_timing whether to refuse cameras that seem out of step
    units        the names of the world's units, which the results then carry
    reference    the first pair of their recording, from which a solve takes its first guess of the optics
    """

    images: Sequence[np.ndarray]
    cameras: Sequence[Camera]
    volume: Volume
    dt: float = 1.0
    _: KW_ONLY
    backgrounds: Sequence[np.ndarray | None] | None = None
    masks: Sequence[np.ndarray | None] | None = None
    particle_count: float | None = None
    source: str = ""
    double_frame: bool = False
    walls: Sequence[Wall] = ()
    check_timing: bool = True
    units: WorldUnits = NO_UNITS
    reference: ReferencePair | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        with error_context(self.source):
            limits.check_camera_count(len(self.cameras))
            for name in ("images", "backgrounds", "masks"):
                given = getattr(self, name)
                if given is not None and len(given) != len(self.cameras):
                    raise InputError(f"there are {len(self.cameras)} cameras but {len(given)} {name}. Give one each.")
            if not (math.isfinite(self.dt) and self.dt > 0):
                raise InputError(f"dt is {self.dt}. Give the time between the exposures, a number above 0.")
            object.__setattr__(self, "images", [_stacked(k, exposures) for k, exposures in enumerate(self.images, 1)])
            if len({len(exposures) for exposures in self.images}) > 1:
                raise InputError("the cameras have unequal numbers of exposures. Give one each, or two each.")
            self._check_sizes("background", self.backgrounds)
            self._check_sizes("mask", self.masks)
            check_walls(self.walls, self.volume)

    @property
    def exposures(self) -> int:
        return len(self.images[0])

    def exposure(self, number: int) -> Frames:
        """One exposure alone."""
        return replace(self, images=[exposures[number : number + 1] for exposures in self.images])

    def _check_sizes(self, name: str, extras: Sequence[np.ndarray | None] | None) -> None:
        for k, extra in enumerate(extras or ()):
            if extra is not None and np.shape(extra) != self.images[k].shape[1:]:
                raise InputError(
                    f"camera {k + 1}'s {name} has shape {np.shape(extra)}, but its images have "
                    f"{self.images[k].shape[1:]}. Give a {name} of the images' size."
                )


@dataclass(frozen=True)
class ReferencePair:
    """The `frames` of a recording's first pair, and the `optics` that they have taught under each of some settings."""

    frames: Frames
    optics: dict[Any, Any] = field(default_factory=dict)


class Pairs(Protocol):
    """A recording, or anything else that gives pairs by their number."""

    def __getitem__(self, pair: int, /) -> Frames: ...


def _stacked(number: int, images: np.ndarray) -> np.ndarray:
    try:
        stack = np.asarray(images)
    except ValueError:
        raise InputError(f"camera {number}'s two exposures differ in size. Give images of one size.") from None
    stack = stack[None] if stack.ndim == 2 else stack
    if (
        stack.ndim != 3
        or len(stack) not in (1, 2)
        or min(stack.shape[1:]) < _SMALLEST_SIDE
        or stack.dtype.kind not in "uif"
    ):
        raise InputError(
            f"camera {number}'s images have shape {stack.shape} and type {stack.dtype}. Give grey values of shape "
            f"(exposures, rows, columns), with 1 or 2 exposures and at least {_SMALLEST_SIDE} rows and columns."
        )
    limits.refuse_above(stack[0].size, limits.MOST_PIXELS, "pixels", f"Crop or bin camera {number}'s images.")
    return stack
