"""A vector field on any vtkImageData: ours, or another tool's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from vtkmodules.vtkCommonDataModel import vtkImageData

from jointpiv.analysis.pressure import NO_ACCELERATION
from jointpiv.errors import InputError
from jointpiv.export.vtk.arrays import (
    add_array,
    add_units,
    blank,
    blanked_cells,
    flattened,
    get_array,
    get_json,
    get_units,
    is_reliable,
    lengths,
    mark_unreliable,
    unflattened,
    vector_name,
)
from jointpiv.export.vtk.surfaces import get_walls
from jointpiv.outputs import Grid
from jointpiv.walls.cells import lies_on_face

_NEGLIGIBLE = 1e-3  # of the largest speed: a smaller change leaves the derived arrays true


class VectorField:
    """One vector array of an image, on its points or its cells, as a grid along the image's own axes."""

    def __init__(self, image: Any, name: str | None = None, on_cells: bool | None = None) -> None:
        on_points = vector_name(image.GetPointData(), name)
        self.image = vtkImageData()
        self.on_cells = on_points is None if on_cells is None else on_cells
        self.image.ShallowCopy(image)  # a pipeline reuses its own object for the next time step
        self.name = vector_name(self._container(image), name)
        if self.name is None:
            raise InputError(
                f"the image has no array {f'{name!r} ' if name else ''}of 3 components. Choose a vector array."
            )
        self._axes = np.array([image.GetDirectionMatrix().GetElement(*at) for at in np.ndindex(3, 3)]).reshape(3, 3)

    def grid(self, along_axes: bool = True) -> Grid:
        """With the `support` and the blanking; and beside a `velocity`, with its own further arrays and its walls."""
        shape = tuple(max(count - self.on_cells, 1) for count in self.image.GetDimensions())

        def values(name: str | None, components: tuple[int, ...]) -> Any:
            found = get_array(self._container(self.image), name) if name else None
            if found is None or found.shape[1:] != components:
                return None
            turned = components and along_axes and not np.array_equal(self._axes, np.eye(3))
            return unflattened(found @ np.linalg.inv(self._axes).T if turned else found, shape)

        grid = Grid(
            values(self.name, (3,)), np.array(self.image.GetOrigin()), np.array(self.image.GetSpacing()),
            values("support", ()), acceleration=values("acceleration" if self.name == "velocity" else None, (3,)),
            reliable=self.is_reliable(), units=get_units(self.image),
        )  # fmt: skip
        if self.on_cells:
            return grid
        grid = replace(grid, blanked=blanked_cells(self.image))
        walls = get_walls(self.image.GetFieldData()) if self.name == "velocity" else ()
        if not walls or (distances := values("wall_distance", ())) is None:
            return grid
        # A filter may have cut a face off the grid.
        walls = tuple(wall for wall in walls if wall.surface or lies_on_face(wall, distances, grid.spacing))
        origin = np.array(self.image.GetPoint(0))
        grid = replace(grid, origin=origin, uncertainty=values("uncertainty", ()), walls=walls, wall_distance=distances)
        return replace(grid, wall_gaps=get_json(self.image.GetFieldData(), "wall_gaps") or {})

    def pressure(self) -> Grid | None:
        """The image's point array of that name, if it has one."""
        found = None if self.on_cells else get_array(self.image.GetPointData(), "pressure")
        return None if found is None else replace(self.grid(), values=unflattened(found, self.image.GetDimensions()))

    def needs_neighbours(self) -> bool:
        """Whether its acceleration must come from other time steps. Raises if it is known that they cannot give it."""
        if self.is_double_frame():
            raise InputError(NO_ACCELERATION)
        return self.grid().acceleration is None

    def is_double_frame(self) -> bool:
        """Whether a solve of ours has said that the next flow does not continue this one."""
        return get_array(self.image.GetFieldData(), "double_frame") is not None

    def is_reliable(self) -> bool:
        """False if a solve of ours has said that its images do not support it."""
        return is_reliable(self.image)

    def with_pressure(self, pressure: Grid, with_own: bool = True) -> Any:
        """Return this grid with the array pressure, and with the mark of an unreliable one."""
        image = self.image_of({"pressure": pressure.values}, with_own)
        if not pressure.reliable:
            mark_unreliable(image)
        return add_units(image, pressure.units)

    def replaced(self, grid: Grid) -> Any:
        """A shallow copy of the image, with this array replaced and active."""
        image = self.image_of({}, with_own=True)
        container = self._container(image)
        values = flattened(grid.values)
        values = values if np.array_equal(self._axes, np.eye(3)) else values @ self._axes.T
        speed = get_array(container, "speed")
        before = np.asarray(get_array(container, str(self.name)), float)
        if speed is not None and speed.ndim == 1 and np.allclose(speed, lengths(before), 1e-4, 0):
            add_array(container, "speed", lengths(values))  # it is this array's, and must not go stale
        if self.name == "velocity" and np.abs(values - before).max() > _NEGLIGIBLE * np.abs(before).max():
            container.RemoveArray("q_criterion")  # it would be the old field's. A projection keeps the vorticity.
        add_array(container, str(self.name), values)
        container.SetActiveVectors(self.name)
        return image

    def image_of(self, arrays: Mapping[str, np.ndarray], with_own: bool = False) -> Any:
        """Return this grid with these (nx, ny, nz, ...) arrays. The first scalars and vectors are active."""
        image = vtkImageData()
        (image.ShallowCopy if with_own else image.CopyStructure)(self.image)
        if not with_own:
            blank(image, blanked_cells(self.image))
            add_units(image, get_units(self.image))
        for name, values in reversed(list(arrays.items())):
            add_array(container := self._container(image), name, flattened(values))
            if values.shape[3:] in ((), (3,)):
                (container.SetActiveVectors if values.ndim == 4 else container.SetActiveScalars)(name)
        return image

    def _container(self, image: Any) -> Any:
        return image.GetCellData() if self.on_cells else image.GetPointData()
