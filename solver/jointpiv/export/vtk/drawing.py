"""A rig beside its cameras' pictures, in colours of their own, with captions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkAppendPolyData

from jointpiv.analysis.rig_drawing import volume_edges
from jointpiv.analysis.target_drawing import reduced
from jointpiv.export.vtk.arrays import add_array, add_points
from jointpiv.export.vtk.inspection import Screen, points_to_vtk, segments_to_vtk
from jointpiv.volume import Volume

COLOURS = "target_colour"  # the point array of RGB values that every block has
GREEN = (33, 209, 90)
ORANGE = (255, 149, 0)
RED = (255, 59, 48)
YELLOW = (255, 233, 77)
PALE = (200, 210, 225)
_LONGEST = 720  # pixels of a picture; each is drawn as a quad, and more are slow without a graphics card


class Board:
    """Places for pictures of some `shapes`, in a plane Z = const to the right of the cameras' (n, 2, 3) lines.

    `side` is the world length of a picture's longer side.
    """

    def __init__(self, rig: Sequence[np.ndarray], shapes: Sequence[Sequence[int]], volume: Volume) -> None:
        ends = np.concatenate(rig).reshape(-1, 3)
        self.side = 0.8 * float((np.ptp(ends, axis=0) * (1, 1, 0.6)).max())  # the view first looks along Z
        self._rig = rig
        self._volume = volume
        self._across = int(np.ceil(np.sqrt(len(rig))))
        self._tile = self.side * (np.max([np.array(shape[::-1]) / max(shape) for shape in shapes], axis=0) + 0.09)
        top = volume.centre[1] + self._tile[1] * -(-len(rig) // self._across) / 2
        self._corner = np.array([ends[:, 0].max() + 0.3 * self.side, top, volume.centre[2]])

    def rig(self) -> Any:
        """The volume's edges, and the cameras with their numbers."""
        numbers = (
            text(str(k), lines_of_camera[0, 0], self.side / 12, YELLOW)
            for k, lines_of_camera in enumerate(self._rig, 1)
        )
        return merged(lines(volume_edges(self._volume), GREEN), lines(np.concatenate(self._rig), PALE), *numbers)

    def caption(self, words: str, colour: tuple[int, ...] = PALE) -> Any:
        """A line above all pictures."""
        return text(words, np.add(self._corner, (0, 0.1 * self.side, 0)), self.side / 18, colour)

    def top_left(self, camera: int) -> np.ndarray:
        """(3,) the centre of the first pixel of a camera's picture, counted from 0."""
        return self._corner + np.r_[self._tile * (camera % self._across, -(camera // self._across)), 0]

    def picture(self, camera: int, pixels: np.ndarray) -> tuple[Any, int]:
        """A grey vtkImageData, and by how much it is binned."""
        grey, factor = reduced(np.nan_to_num(pixels), _LONGEST)
        pixel = self.side / max(grey.shape)
        origin = self.top_left(camera) - (0, pixel * (len(grey) - 1), 0)
        image = Screen((grey.shape[1], len(grey), 1), origin, np.full(3, pixel)).image()
        return _coloured(image, 255 * grey[::-1].reshape(-1, 1)), factor

    def title(self, camera: int, words: str) -> Any:
        """A line above a camera's picture."""
        return text(words, np.add(self.top_left(camera), (0, self.side / 70, 0)), self.side / 26, PALE)


def dots(points: np.ndarray, colour: tuple[int, ...]) -> Any:
    """At (n, 3) points."""
    return _coloured(points_to_vtk(points), colour)


def lines(segments: np.ndarray, colour: tuple[int, ...]) -> Any:
    """Between (n, 2, 3) ends."""
    return _coloured(segments_to_vtk(segments), colour)


def text(words: str, start: np.ndarray, height: float, colour: tuple[int, ...]) -> Any:
    """Letters as polygons, from a (3,) lower left corner."""
    from vtkmodules.vtkRenderingFreeType import vtkVectorText  # it loads VTK's rendering, which nothing else needs

    source = vtkVectorText()
    source.SetText(words.encode("ascii", "replace").decode())
    source.Update()
    data = source.GetOutput()
    add_points(data, start + height * vtk_to_numpy(data.GetPoints().GetData()))
    return _coloured(data, colour)


def merged(*parts: Any) -> Any:
    """Several vtkPolyData as one."""
    joiner = vtkAppendPolyData()
    for part in parts:
        joiner.AddInputData(part)
    joiner.Update()
    return joiner.GetOutput()


def _coloured(data: Any, colours: Any) -> Any:
    add_array(data.GetPointData(), COLOURS, np.broadcast_to(colours, (data.GetNumberOfPoints(), 3)).astype(np.uint8))
    data.GetPointData().SetActiveScalars(COLOURS)
    return data
