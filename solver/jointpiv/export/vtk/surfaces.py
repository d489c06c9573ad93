"""Bodies' surfaces: from files and from a pipeline, with VTK's distances and clipping. And walls in field data."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkDoubleArray
from vtkmodules.vtkCommonDataModel import vtkPlane, vtkPolyData
from vtkmodules.vtkFiltersCore import vtkClipPolyData, vtkImplicitPolyDataDistance, vtkTriangleFilter
from vtkmodules.vtkFiltersGeometry import vtkCompositeDataGeometryFilter, vtkDataSetSurfaceFilter

from jointpiv import limits
from jointpiv.errors import InputError
from jointpiv.export.vtk.arrays import add_array, add_json, add_points, cells, get_array, get_json
from jointpiv.volume import Volume
from jointpiv.walls.surface import Surface, subdivided
from jointpiv.walls.wall import Wall


class VtkSurface(Surface):
    """VTK's objects are made when they are first needed, as a pipeline passes a surface on far more often."""

    def __getstate__(self) -> dict[str, Any]:
        """VTK's objects cannot be pickled, and are made again."""
        return {name: value for name, value in vars(self).items() if name not in ("_polygons", "_distance")}

    def distances(self, points: np.ndarray) -> np.ndarray:
        values = vtkDoubleArray()
        if len(points):
            self._distance.FunctionValue(numpy_to_vtk(np.ascontiguousarray(points, float), deep=True), values)
        return np.array(vtk_to_numpy(values)) if len(points) else np.zeros(0)

    def within(self, box: Volume, edge: float | None = None) -> np.ndarray:
        part = self._polygons
        for corner, sign in ((box.min, 1), (box.max, -1)):
            for normal in sign * np.eye(3):
                (plane := vtkPlane()).SetOrigin(*corner)
                plane.SetNormal(*normal)
                (clip := vtkClipPolyData()).SetClipFunction(plane)
                part = _output(clip, part) if part.GetNumberOfCells() else part
        vertices, triangles = _triangles_of(part)
        return subdivided(vertices[triangles], edge) if edge else vertices[triangles]

    @functools.cached_property
    def _polygons(self) -> Any:
        return triangles_to_vtk(self.vertices, self.triangles)

    @functools.cached_property
    def _distance(self) -> Any:
        (distance := vtkImplicitPolyDataDistance()).SetInput(self._polygons)
        return distance


def surface_from_vtk(data: Any, name: str) -> Surface:
    """The outer faces of any data set, or of all its blocks. Raises InputError unless they enclose a body."""
    if not data.IsA("vtkPolyData"):
        data = _output(vtkDataSetSurfaceFilter() if data.IsA("vtkDataSet") else vtkCompositeDataGeometryFilter(), data)
    limits.check_triangle_count(data.GetNumberOfPolys())
    for faces in (data.GetPolys(), data.GetStrips()):
        rows = vtk_to_numpy(faces.GetConnectivityArray()) if faces.GetNumberOfCells() else np.zeros(0)
        if ((rows < 0) | (rows >= data.GetNumberOfPoints())).any():
            raise InputError(f"{name}: its faces name points that it does not have. Save the body's surface again.")
    return VtkSurface(*_triangles_of(data), name)


def triangles_to_vtk(vertices: np.ndarray, triangles: np.ndarray) -> Any:
    """vtkPolyData of (n, 3) vertices and (m, 3) triangles of their rows."""
    polygons = vtkPolyData()
    add_points(polygons, vertices)
    polygons.SetPolys(cells(3 * np.arange(len(triangles) + 1), triangles.ravel()))
    return polygons


def add_walls(fields: Any, walls: Sequence[Wall]) -> None:
    """Put walls into field data, so that they travel with a recording or a flow, and into its file."""
    if walls:
        facts = [(wall.face, wall.surface and wall.surface.name, wall.slip, wall.velocity) for wall in walls]
        add_json(fields, "walls", facts)
    for number, surface in enumerate(wall.surface for wall in walls):
        if surface is not None:
            add_array(fields, f"wall_{number}_vertices", surface.vertices)
            add_array(fields, f"wall_{number}_triangles", surface.triangles.astype(np.int32))


def get_walls(fields: Any) -> tuple[Wall, ...]:
    """The walls that `add_walls` added."""
    walls = []
    for number, (face, name, slip, velocity) in enumerate(get_json(fields, "walls") or ()):
        vertices, triangles = (get_array(fields, f"wall_{number}_{part}") for part in ("vertices", "triangles"))
        surface = None if vertices is None or triangles is None else VtkSurface(vertices, triangles, name)
        walls.append(Wall(face=face, surface=surface, slip=slip, velocity=velocity))
    return tuple(walls)


def _triangles_of(polygons: Any) -> tuple[np.ndarray, np.ndarray]:
    """(n, 3) vertices and (m, 3) triangles."""
    if not polygons.GetNumberOfPolys() + polygons.GetNumberOfStrips():
        return np.empty((0, 3)), np.empty((0, 3), int)
    cut = _output(vtkTriangleFilter(), polygons)
    triangles = vtk_to_numpy(cut.GetPolys().GetConnectivityArray()).reshape(-1, 3)
    return np.array(vtk_to_numpy(cut.GetPoints().GetData()), float), np.array(triangles)


def _output(algorithm: Any, data: Any) -> Any:
    algorithm.SetInputDataObject(data)
    algorithm.Update()
    return algorithm.GetOutput()
