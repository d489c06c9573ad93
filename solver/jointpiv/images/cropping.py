"""Between the cameras' sensors and the one stack of images that the solver works on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jointpiv.cameras.coverage import Window
from jointpiv.compute.threads import thread_map

BORDER = 12  # masked pixels around every image, so that a particle image that touches it fits into the array


@dataclass(frozen=True)
class Cropping:
    """Each camera's images are binned by `binning` along both axes, cut to its window, and padded to one size."""

    windows: Sequence[Window]
    binning: int

    @property
    def shifts(self) -> np.ndarray:
        """(cameras, 2) what cropping adds to the x and y of each camera's binned pixels."""
        return BORDER - np.array([(columns.start, rows.start) for rows, columns in self.windows])

    def stack(self, binned: Sequence[np.ndarray]) -> np.ndarray:
        """Each camera's binned (exposures, rows, columns) -> (views, rows, columns), padded with zeros."""
        parts = [images[:, rows, columns] for images, (rows, columns) in zip(binned, self.windows, strict=True)]
        height, width = np.max([part.shape[1:] for part in parts], axis=0) + 2 * BORDER
        stack = np.zeros((len(parts[0]), len(parts), height, width), parts[0].dtype)

        def place(k: int) -> None:
            stack[:, k, BORDER : BORDER + parts[k].shape[1], BORDER : BORDER + parts[k].shape[2]] = parts[k]

        thread_map(place, range(len(parts)))
        return stack.reshape(-1, height, width)

    def on_sensor(self, image: np.ndarray, camera: int, shape: tuple[int, ...]) -> np.ndarray:
        """One image of the stack, put back on a sensor of `shape` (rows, columns). It is 0 outside the window."""
        rows, columns = self.windows[camera]
        part = image[BORDER:, BORDER:][: rows.stop - rows.start, : columns.stop - columns.start]
        part = part.repeat(self.binning, 0).repeat(self.binning, 1)
        top = self.binning * rows.start
        left = self.binning * columns.start
        sensor = np.zeros(shape, np.float32)
        sensor[top : top + len(part), left : left + part.shape[1]] = part
        return sensor
