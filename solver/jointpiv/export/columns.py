"""The arrays of a result as named columns of numbers. Tables, netCDF files and `open_results` all give these."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jointpiv.export.vtk.arrays import blanked_cells, flattened, get_array, get_points, get_units, is_reliable
from jointpiv.walls.cells import shown_nodes

# The columns of each point array, in the order in which they are written. `speed` only repeats the velocity.
_COLUMNS = {
    "velocity": "u v w",
    "intensity": "intensity",
    "uncertainty": "uncertainty",
    "support": "support",
    "id": "id",
    "time": "time",
    "acceleration": "ax ay az",
    "unmatched": "unmatched",
    "blanked": "blanked",
    "reliable": "reliable",
    "vorticity": "vorticity_x vorticity_y vorticity_z",
    "q_criterion": "q_criterion",
    "wall_distance": "wall_distance",
    "pressure": "pressure",
    "reynolds_stress": "uu vv ww uv vw uw",
    "turbulent_kinetic_energy": "turbulent_kinetic_energy",
    "samples": "samples",
}
_FIRST = {"tracks": ("id", "time", "position"), "grid": ("position", "velocity", "support", "acceleration")}


class Column(NamedTuple):
    """(n,) `values` of the point `array` of that name. The `unit` is empty if there is none, or if it is not known."""

    values: np.ndarray
    unit: str
    array: str


def is_grid(dataset: Any) -> bool:
    """Whether a data set is an image, and not particles or tracks."""
    return bool(dataset.IsA("vtkImageData"))


def axes_of(image: Any) -> list[np.ndarray]:
    """The coordinates of an image's nodes along x, y and z."""
    along = zip(image.GetOrigin(), image.GetSpacing(), image.GetDimensions(), strict=True)
    return [start + step * np.arange(count) for start, step, count in along]


def columns_of(dataset: Any, with_positions: bool = True) -> dict[str, Column]:
    """One row for each point of a data set of ours. A grid's rows run fastest along x.

    A grid with blanked cells has the column `blanked`, and an unreliable result has `reliable`.
    """
    arrays = {name: get_array(dataset.GetPointData(), name) for name in _COLUMNS}
    if is_grid(dataset) and (cells := blanked_cells(dataset)) is not None:
        arrays["blanked"] = flattened(~shown_nodes(cells)).astype(np.uint8)
    if not is_reliable(dataset):
        arrays["reliable"] = np.zeros(dataset.GetNumberOfPoints(), np.uint8)
    if with_positions and is_grid(dataset):
        arrays["position"] = np.stack(np.meshgrid(*axes_of(dataset)[::-1], indexing="ij")[::-1], -1).reshape(-1, 3)
    elif with_positions:
        arrays["position"] = get_points(dataset)
    first = _FIRST.get("grid" if is_grid(dataset) else "tracks" if arrays["time"] is not None else "", ("position",))
    units = get_units(dataset)
    columns = {}
    for array in dict.fromkeys([*first, *_COLUMNS]):
        if (values := arrays.get(array)) is not None:
            like = array if array != "uncertainty" else "velocity" if is_grid(dataset) else "position"
            names = _COLUMNS.get(array, "x y z").split()
            for name, column in zip(names, values.reshape(len(values), len(names)).T, strict=True):
                columns[name] = Column(column, units.of(like), array)
    return columns
