"""numpy arrays and text in VTK's containers. VTK's grids run fastest along x, and ours along z."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import VTK_ID_TYPE, vtkPoints, vtkStringArray
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkCompositeDataSet, vtkDataSetAttributes, vtkMultiBlockDataSet

from jointpiv.world_units import WorldUnits

_BASE_UNITS = ("length", "time", "mass")


def add_array(container: Any, name: str, values: np.ndarray) -> None:
    """Copy (n,) or (n, components) values into point, cell or field data."""
    array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    container.AddArray(array)


def get_array(container: Any, name: str) -> np.ndarray | None:
    """A view of a numeric array, or None if there is none of that name."""
    array = container.GetArray(name)
    return None if array is None else vtk_to_numpy(array)


def flattened(grid: np.ndarray) -> np.ndarray:
    """(nx, ny, nz, ...) -> (points, ...)."""
    return grid.swapaxes(0, 2).reshape(-1, *grid.shape[3:])


def unflattened(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(points, ...) -> (nx, ny, nz, ...)."""
    return values.reshape(*shape[::-1], *values.shape[1:]).swapaxes(0, 2)


def blank(image: Any, cells: np.ndarray | None) -> None:
    """Hide the image's cells that are true in an (nx - 1, ny - 1, nz - 1) mask from drawing, slices and streamlines."""
    image.GetCellData().RemoveArray(vtkDataSetAttributes.GhostArrayName())
    if cells is not None:
        flags = flattened(cells) * np.uint8(vtkDataSetAttributes.HIDDENCELL)
        add_array(image.GetCellData(), vtkDataSetAttributes.GhostArrayName(), flags)


def blanked_cells(image: Any) -> np.ndarray | None:
    """The mask that `blank` was given, or None if the image hides no cell or is flat."""
    flags = get_array(image.GetCellData(), vtkDataSetAttributes.GhostArrayName())
    if flags is None or min(image.GetDimensions()) < 2:
        return None
    hidden = unflattened(flags & vtkDataSetAttributes.HIDDENCELL > 0, tuple(n - 1 for n in image.GetDimensions()))
    return hidden if hidden.any() else None


def add_text(container: Any, name: str, lines: list[str]) -> None:
    """Add a string array."""
    array = vtkStringArray()
    array.SetName(name)
    for line in lines:
        array.InsertNextValue(line)
    container.AddArray(array)


def mark_unreliable(dataset: Any, reasons: list[str] | None = None) -> None:
    """Set the field data `reliable` to 0, and put any `reasons` into `warnings`."""
    add_array(dataset.GetFieldData(), "reliable", np.zeros(1))
    if reasons:
        add_text(dataset.GetFieldData(), "warnings", reasons)


def is_reliable(dataset: Any) -> bool:
    """False if the data set's field data mark it as unreliable."""
    reliable = get_array(dataset.GetFieldData(), "reliable")
    return reliable is None or bool(reliable.all())


def add_units(dataset: Any, units: WorldUnits) -> Any:
    """The data set, with the known ones of the field data `length_unit`, `time_unit` and `mass_unit`, and no others."""
    for name in _BASE_UNITS:
        dataset.GetFieldData().RemoveArray(f"{name}_unit")
        if symbol := getattr(units, name):
            add_text(dataset.GetFieldData(), f"{name}_unit", [symbol])
    return dataset


def get_units(dataset: Any) -> WorldUnits:
    """What `add_units` has added."""
    return WorldUnits(*("".join(get_text(dataset.GetFieldData(), f"{name}_unit")[:1]) for name in _BASE_UNITS))


def get_text(container: Any, name: str) -> list[str]:
    """The lines of a string array. There are none if it is missing."""
    array = container.GetAbstractArray(name)
    return [array.GetValue(n) for n in range(array.GetNumberOfValues())] if isinstance(array, vtkStringArray) else []


def add_json(container: Any, name: str, value: Any) -> None:
    """Add a value as one string of JSON."""
    add_text(container, name, [json.dumps(value)])


def get_json(container: Any, name: str) -> Any:
    """The value that `add_json` added, or None."""
    return next(map(json.loads, get_text(container, name)), None)


def vector_name(container: Any, wanted: str | None) -> str | None:
    """The name of the array of three components to use: `wanted`, "velocity", the active vectors, or the only one."""
    arrays = (container.GetArray(n) for n in range(container.GetNumberOfArrays()))
    names = [array.GetName() for array in arrays if array is not None and array.GetNumberOfComponents() == 3]
    active = container.GetVectors().GetName() if container.GetVectors() else None
    choices = [wanted] if wanted else ["velocity", active, *(names if len(names) == 1 else [])]
    return next((name for name in choices if name in names), None)


def lengths(vectors: np.ndarray) -> np.ndarray:
    """The (n,) lengths of (n, 3) vectors."""
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def add_points(data: Any, positions: np.ndarray) -> None:
    """Copy (n, 3) positions into a data set's points, as float64."""
    points = vtkPoints()
    points.SetData(numpy_to_vtk(np.ascontiguousarray(positions, float), deep=True))
    data.SetPoints(points)


def get_points(data: Any) -> np.ndarray:
    """A view of a data set's (n, 3) points, of which there may be none."""
    return vtk_to_numpy(data.GetPoints().GetData()) if data.GetNumberOfPoints() else np.empty((0, 3))


def cells(bounds: np.ndarray, points: np.ndarray | None = None) -> Any:
    """Cells of `points`, or else of consecutive ones, from the (cells + 1,) index at which each starts and all end."""
    array = vtkCellArray()
    array.SetData(*(id_array(numbers) for numbers in (bounds, np.arange(bounds[-1]) if points is None else points)))
    return array


def id_array(values: np.ndarray) -> Any:
    """A copy of (n,) integers, in VTK's type for ids."""
    return numpy_to_vtk(np.ascontiguousarray(values, np.int64), True, VTK_ID_TYPE)


def named_blocks(parts: Mapping[str, Any]) -> Any:
    """A vtkMultiBlockDataSet."""
    blocks = vtkMultiBlockDataSet()
    for n, (name, part) in enumerate(parts.items()):
        blocks.SetBlock(n, part)
        blocks.GetMetaData(n).Set(vtkCompositeDataSet.NAME(), name)
    return blocks
