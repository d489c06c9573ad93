"""Particles as vtkPolyData, and grids as vtkImageData."""

from __future__ import annotations

from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import VTK_ID_TYPE, vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkImageData, vtkPolyData

from jointpiv.errors import InputError
from jointpiv.outputs import Grid, Particles, Report
from jointpiv.results.vtk.arrays import add_array, add_text, flattened, get_array, unflattened

_POINT_ARRAYS = {
    "velocity": "velocities",
    "intensity": "intensities",
    "uncertainty": "uncertainties",
    "support": "support",
}


def particles_to_vtk(particles: Particles, report: Report | None = None) -> Any:
    """One vertex per particle, with the velocity as the active vectors."""
    cloud, points, vertices = vtkPolyData(), vtkPoints(), vtkCellArray()
    points.SetData(numpy_to_vtk(np.ascontiguousarray(particles.positions, float), deep=True))
    vertices.SetData(*(numpy_to_vtk(np.arange(len(particles) + extra), True, VTK_ID_TYPE) for extra in (1, 0)))
    cloud.SetPoints(points)
    cloud.SetVerts(vertices)
    for name, attribute in _POINT_ARRAYS.items():
        if (values := getattr(particles, attribute)) is not None:
            add_array(cloud.GetPointData(), name, values)
    cloud.GetPointData().SetActiveVectors("velocity")
    cloud.GetPointData().SetActiveScalars("intensity")
    return _with_report(cloud, report)


def particles_from_vtk(dataset: Any, velocity: str | None = None) -> Particles:
    """From any point set. Without a name, the velocity is the array of that name or else the active vectors."""
    if not dataset.GetNumberOfPoints():
        return Particles(np.empty((0, 3)))
    intensities = get_array(dataset.GetPointData(), "intensity")
    name = vector_name(dataset.GetPointData(), velocity)
    velocities = None if name is None else get_array(dataset.GetPointData(), name)
    return Particles(vtk_to_numpy(dataset.GetPoints().GetData()), velocities, intensities)


def grid_to_vtk(grid: Grid, report: Report | None = None) -> Any:
    """A flow gets the active vectors "velocity", and a tomogram the active scalars "intensity"."""
    image = vtkImageData()
    image.SetDimensions(grid.values.shape[:3])
    image.SetOrigin(*grid.origin)
    image.SetSpacing(*grid.spacing)
    if grid.values.ndim == 4:
        add_array(image.GetPointData(), "velocity", velocities := flattened(grid.values))
        add_array(image.GetPointData(), "speed", _lengths(velocities))
        image.GetPointData().SetActiveVectors("velocity")
        image.GetPointData().SetActiveScalars("speed")  # so that ParaView colours and scales at once
    else:
        add_array(image.GetPointData(), "intensity", flattened(grid.values))
        image.GetPointData().SetActiveScalars("intensity")
    if grid.support is not None:
        add_array(image.GetPointData(), "support", flattened(grid.support))
    return _with_report(image, report)


def vector_name(container: Any, wanted: str | None) -> str | None:
    """The name of the array of three components to use: `wanted`, "velocity", the active vectors, or the only one."""
    arrays = (container.GetArray(n) for n in range(container.GetNumberOfArrays()))
    names = [array.GetName() for array in arrays if array is not None and array.GetNumberOfComponents() == 3]
    active = container.GetVectors().GetName() if container.GetVectors() else None
    choices = [wanted] if wanted else ["velocity", active, *(names if len(names) == 1 else [])]
    return next((name for name in choices if name in names), None)


class VectorField:
    """One vector array of any vtkImageData, on its points or its cells, as a grid along the image's own axes."""

    def __init__(self, image: Any, name: str | None = None, on_cells: bool | None = None) -> None:
        on_points = vector_name(image.GetPointData(), name)
        self.image, self.on_cells = image, on_points is None if on_cells is None else on_cells
        self.name = vector_name(self._container(image), name)
        if self.name is None:
            raise InputError(
                f"the image has no array {f'{name!r} ' if name else ''}of 3 components. Choose a vector array."
            )
        self._axes = np.array([image.GetDirectionMatrix().GetElement(*at) for at in np.ndindex(3, 3)]).reshape(3, 3)

    def _container(self, image: Any) -> Any:
        return image.GetCellData() if self.on_cells else image.GetPointData()

    def grid(self) -> Grid:
        shape = tuple(max(count - self.on_cells, 1) for count in self.image.GetDimensions())
        values = vtk_to_numpy(self._container(self.image).GetArray(self.name))
        if not np.array_equal(self._axes, np.eye(3)):
            values = values @ np.linalg.inv(self._axes).T
        return Grid(unflattened(values, shape), np.array(self.image.GetOrigin()), np.array(self.image.GetSpacing()))

    def replaced(self, grid: Grid) -> Any:
        """A shallow copy of the image, with this array replaced and active."""
        image = vtkImageData()
        image.ShallowCopy(self.image)
        container, values = self._container(image), flattened(grid.values)
        values = values if np.array_equal(self._axes, np.eye(3)) else values @ self._axes.T
        speed, before = get_array(container, "speed"), vtk_to_numpy(container.GetArray(self.name))
        if speed is not None and speed.ndim == 1 and np.allclose(speed, _lengths(before.astype(float)), 1e-4, 0):
            add_array(container, "speed", _lengths(values))  # it is this array's, and must not go stale
        add_array(container, str(self.name), values)
        container.SetActiveVectors(self.name)
        return image


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def _with_report(dataset: Any, report: Report | None) -> Any:
    if report is not None:
        figures = {
            "explained": report.explained,
            "reliable": report.reliable,
            "disparity": report.disparity,
            **report.chosen,
        }
        for name, value in figures.items():
            if value is not None:
                add_array(dataset.GetFieldData(), name, np.atleast_1d(np.array(value, float)))
        if report.warnings:
            add_text(dataset.GetFieldData(), "warnings", report.warnings)
    return dataset
