"""numpy arrays and text in VTK's containers. VTK's grids run fastest along x, and ours along z."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkStringArray


def add_array(container: Any, name: str, values: np.ndarray) -> None:
    """Copy (n,) or (n, components) values into point, cell or field data."""
    array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    container.AddArray(array)


def get_array(container: Any, name: str) -> np.ndarray | None:
    array = container.GetArray(name)
    return None if array is None else vtk_to_numpy(array)


def flattened(grid: np.ndarray) -> np.ndarray:
    """(nx, ny, nz, ...) -> (points, ...)."""
    return grid.swapaxes(0, 2).reshape(-1, *grid.shape[3:])


def unflattened(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return values.reshape(*shape[::-1], *values.shape[1:]).swapaxes(0, 2)


def add_text(container: Any, name: str, lines: list[str]) -> None:
    array = vtkStringArray()
    array.SetName(name)
    for line in lines:
        array.InsertNextValue(line)
    container.AddArray(array)


def add_json(container: Any, name: str, value: Any) -> None:
    add_text(container, name, [json.dumps(value)])


def get_json(container: Any, name: str) -> Any:
    array = container.GetAbstractArray(name)
    return json.loads(array.GetValue(0)) if isinstance(array, vtkStringArray) and array.GetNumberOfValues() else None
