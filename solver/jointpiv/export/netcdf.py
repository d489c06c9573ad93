"""Results as netCDF-4 files under the CF conventions. Each is written one source file at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np

from jointpiv import __version__
from jointpiv.export.columns import Column
from jointpiv.export.variables import SPACE, FlowSeries, Variable, grid_variables, particle_rows, track_rows
from jointpiv.files.atomic import replacing

_ROWS_IN_CHUNK = 2**14  # of a table that grows: large enough to read quickly, and little to waste in a small file
_NO_ID = -1  # of a particle that was not tracked, among others that were


def write_flows(path: Path, flows: FlowSeries) -> None:
    """Each field is a variable over (time, z, y, x)."""
    with _new_file(path) as file:
        _add_whole(file, flows.coordinates)
        for name, field in flows.fields.items():
            _add(file, name, field._replace(dimensions=("time", *SPACE)))
        for step in range(len(flows.times)):
            for name, values in flows.at(step).items():
                file[name][step] = values


def write_grid(path: Path, source: Path) -> None:
    """Each array of a .vti file is a variable over (z, y, x)."""
    with _new_file(path) as file:
        _add_whole(file, grid_variables(source))


def write_particles(path: Path, files: dict[float, Path]) -> None:
    """CF points: one `obs` for each particle and pair."""
    with _new_file(path, featureType="point") as file:
        file.dimensions["obs"] = None
        for columns in particle_rows(files):
            _append(file, "obs", columns)


def write_tracks(path: Path, files: Sequence[Path]) -> None:
    """CF trajectories, as a contiguous ragged array: each has the next `row_size` of the `obs`."""
    with _new_file(path, featureType="trajectory") as file:
        file.dimensions["obs"] = None
        file.dimensions["trajectory"] = None
        for columns, lengths in track_rows(files):
            numbers = file.dimensions["trajectory"].size + np.arange(len(lengths))
            _append(file, "obs", columns)
            _append(file, "trajectory", {"trajectory": Column(numbers, "", ""), "row_size": Column(lengths, "", "")})
            _describe(file["trajectory"], cf_role="trajectory_id")
            _describe(file["row_size"], sample_dimension="obs")


@contextmanager
def _new_file(path: Path, **attributes: str) -> Iterator[Any]:
    """HDF5 writes through Python's own file, so that a full disk is an ordinary error."""
    with replacing(path) as draft, open(draft, "w+b") as stream, h5netcdf.File(stream, "w") as file:
        _describe(file, Conventions="CF-1.11", source=f"jointpiv {__version__}", **attributes)
        yield file


def _describe(target: Any, **attributes: str) -> None:
    """Write attributes as plain characters, since MATLAB and ParaView do not read netCDF's strings everywhere."""
    for name, text in attributes.items():
        target.attrs[name] = np.bytes_(text)


def _add(file: Any, name: str, variable: Variable, **options: Any) -> Any:
    added = file.create_variable(name, variable.dimensions, variable.values.dtype, **options)
    _describe(added, **variable.attributes)
    return added


def _add_whole(file: Any, variables: Mapping[str, Variable]) -> None:
    """No coordinate gets the attribute `axis`, by which ParaView would take it for a longitude or a latitude."""
    for name in (name for name in ("time", *SPACE) if name in variables):
        file.dimensions[name] = len(variables[name].values)
    for name, variable in variables.items():
        _add(file, name, variable)[...] = variable.values


def _append(file: Any, dimension: str, columns: Mapping[str, Column]) -> None:
    """Rows that lack a column have its fill value."""
    start = file.dimensions[dimension].size
    count = len(next(iter(columns.values())).values)
    file.resize_dimension(dimension, start + count)
    for name, column in columns.items() if count else ():
        if name not in file.variables:
            may_lack = _NO_ID if name == "id" and "pair" in columns else None
            fill = np.nan if column.values.dtype.kind == "f" else may_lack
            variable = Variable((dimension,), column.values, column.unit)
            added = _add(file, name, variable, fillvalue=fill, chunks=(_ROWS_IN_CHUNK,))
            if dimension == "obs" and column.array not in ("time", "position"):
                _describe(added, coordinates="time x y z")
        file[name][start:] = column.values
