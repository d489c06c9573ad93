"""The tracks that one fit takes, and the scales that they set."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jointpiv.compute.neighbours import nearest_rows
from jointpiv.flow.frame_fit import Motion
from jointpiv.flow.prior import Prior
from jointpiv.volume import Volume
from jointpiv.walls.geometry import Geometry

_HELD_OUT = 0.1  # of the tracks: the rest then lie only 4 % farther apart
_GOLDEN = (5**0.5 - 1) / 2  # its multiples are spread evenly over any run of ids, and any stride of them
_LEAST_SPEED = 1e-3  # voxels per frame: below any track's noise


def is_held_out(ids: np.ndarray) -> np.ndarray:
    """(n,) bool. Whole tracks are held out, as a track's other frames would give its velocity away."""
    return (ids * _GOLDEN) % 1 < _HELD_OUT


@dataclass(frozen=True)
class Window:
    """Consecutive `frames` of tracks within a `box`, `spacing` apart, and what single frames have shown of the flow.

    prior, scatter  as in `Hyperparameters`
    error           per axis, with which a single frame's fit predicts a held-out track
    """

    frames: list[Motion]
    box: Volume
    spacing: float
    geometry: Geometry | None
    prior: Prior
    scatter: float
    error: float

    def within(self, box: Volume) -> Window:
        """The part in a smaller box."""
        return replace(self, frames=[frame.of_rows(box.contains(frame.points)) for frame in self.frames], box=box)

    def without_held_out(self) -> Window:
        """With only the other tracks."""
        return replace(self, frames=[frame.of_rows(~is_held_out(frame.ids)) for frame in self.frames])

    @cached_property
    def speed(self) -> float:
        """The root mean square of a velocity's component about its frame's mean."""
        return max(
            float(np.sqrt(np.median([frame.velocities.var(axis=0).mean() for frame in self.frames]))), _LEAST_SPEED
        )

    @cached_property
    def rate(self) -> float:
        """How fast eddies of the particles' spacing turn, in radians per frame, by the neighbours' velocities."""
        points, velocities, *_ = self.frames[len(self.frames) // 2]
        changes = np.linalg.norm(velocities[nearest_rows(points, points, 2)[1][:, -1]] - velocities, axis=1)
        return max(float(changes.mean()), _LEAST_SPEED) * np.pi / self.spacing
