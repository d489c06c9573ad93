"""What labelling gives, whatever the target."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jointpiv.cameras.physical import PhysicalModel
from jointpiv.recording.target import Target
from jointpiv.targets.labelling.matching import Key

THIN_PLATE = "{} the plate from behind, and the same markers. If its back has markers of its own, give its 'thickness'."
MOST_OBLONG = 0.01  # of the spacing; it is unknown which side was measured, so all lengths are as unsure as that


class Markers(NamedTuple):
    """A photograph's markers: (n, 3) `points` in the world, (n, 2) `pixels`, and (n, 3) `labels` on the target."""

    points: np.ndarray
    pixels: np.ndarray
    labels: np.ndarray

    def subset(self, which: np.ndarray) -> Markers:
        return Markers(*(array[which] for array in self))


@dataclass
class Labelled:
    """The `markers` of the usable photographs, and each camera's model if the labelling had to fit those.

    `notes` are what was assumed, and `failures` the reasons why the result is unreliable.
    """

    markers: dict[Key, Markers] = field(default_factory=dict)
    models: list[PhysicalModel] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


def cameras_named(cameras: list[int], one: str, several: str) -> str:
    """Such as "cameras 2 and 3 are", for cameras that count from 0 and a verb in both forms."""
    *others, last = (str(k + 1) for k in sorted(cameras))
    return f"cameras {', '.join(others)} and {last} {several}" if others else f"camera {last} {one}"


def oblong_grid(stretch: float) -> str:
    """The reason to doubt a plate whose spacing along Y is `stretch` times that along X."""
    return (
        f"the plate's grid is not square: its spacing along Y is {stretch:.3f} times that along X, and it is unknown "
        "which of them 'spacing' is. Print it again without scaling, and measure it along both sides."
    )


def heights(target: Target, sites: np.ndarray, rise: float, towards: int, front: int) -> np.ndarray:
    """(n,) the Z of (n, 2) sites, over that of the front's outer level.

    `rise` is that of the odd sites over the even ones. `towards` is the sign of Z towards the camera that sees them,
    and `front` that towards the plate's front.
    """
    outer = 0.0 if towards == front else towards * (target.step if target.thickness is None else target.thickness)
    levels = rise * (sites[:, 0] % 2)
    return outer + levels - towards * max(towards * rise, 0)
