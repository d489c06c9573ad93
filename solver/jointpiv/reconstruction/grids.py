"""The grids on which results are given. They are known before a solve, as a VTK pipeline needs them to be."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jointpiv import limits
from jointpiv.cameras.camera import Camera
from jointpiv.cameras.coverage import pixel_size
from jointpiv.errors import error_context
from jointpiv.recording.frames import Frames
from jointpiv.recording.survey import particle_count
from jointpiv.settings import Settings
from jointpiv.volume import Volume

_STEP = 0.27  # of the distance between the particles that an image shows apart; a finer grid gains under 1 %
_FEWEST_CELLS = 12  # along the longest side, so that streamlines are smooth
_TOMOGRAM_STEP = 1.2  # pixels


@dataclass(frozen=True)
class GridSpec:
    """`shape` nodes from corner to corner of `volume`, in world units."""

    volume: Volume
    shape: tuple[int, ...]

    @property
    def origin(self) -> np.ndarray:
        return self.volume.min

    @property
    def spacing(self) -> np.ndarray:
        return self.volume.size / (np.array(self.shape) - 1)


def flow_grid(volume: Volume, particles: float, settings: Settings) -> GridSpec:
    step = settings.grid_spacing or min(
        _STEP * (np.prod(volume.size) / particles) ** (1 / 3), volume.size.max() / _FEWEST_CELLS
    )
    counts = np.maximum(np.ceil(volume.size / step - 1e-3), 1) + 1
    limits.refuse_above(counts.prod(), limits.MOST_GRID_POINTS, "grid points", "Give a larger grid_spacing.")
    return GridSpec(volume, tuple(int(count) for count in counts))


def tomogram_grid(cameras: Sequence[Camera], volume: Volume) -> GridSpec:
    """Cubic cells of about a pixel, or as fine as the limit on grid points allows, with two around the volume."""
    step = _TOMOGRAM_STEP * pixel_size(cameras, volume)
    while np.prod(cells := np.ceil(volume.size / step) + 4) > 0.95 * limits.MOST_GRID_POINTS:
        step *= 1.02
    return GridSpec(
        Volume(volume.centre - cells * step / 2, volume.centre + cells * step / 2), tuple(int(n) + 1 for n in cells)
    )


def flow_grid_of(frames: Frames, settings: Settings) -> GridSpec | None:
    """The grid on which a solve of these frames will give its flow. A single exposure has none."""
    with error_context(frames.source):
        return flow_grid(frames.volume, particle_count(frames), settings) if frames.exposures == 2 else None
