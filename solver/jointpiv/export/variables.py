"""A folder's results as named variables, read one file at a time. netCDF files and `open_results` are made of these."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jointpiv.errors import InputError
from jointpiv.export.columns import Column, axes_of, columns_of
from jointpiv.export.folder import number_of
from jointpiv.export.stored_results import StoredResults
from jointpiv.export.vtk.arrays import get_array, get_text, get_units, is_reliable
from jointpiv.export.vtk.files import point_array_names, read_field_data, read_image_data, read_poly_data

SPACE = ("z", "y", "x")
_FIGURES = ("ghost_share", "missed_share", "explained")


class Variable(NamedTuple):
    """Values along some named `dimensions`. The `unit` is empty if there is none, or if it is not known."""

    dimensions: tuple[str, ...]
    values: np.ndarray
    unit: str = ""

    @property
    def attributes(self) -> dict[str, str]:
        """The variable's attributes, as the CF conventions name them."""
        return {"units": self.unit} if self.unit else {}


def verdicts_of(files: dict[float, Path]) -> tuple[dict[str, Variable], list[str]]:
    """The time, the pair, the verdict and its figures of each file; and each one's warnings, as one text."""
    rows = []
    warnings = []
    for path in files.values():
        dataset = read_field_data(path)
        figures = (get_array(dataset.GetFieldData(), name) for name in _FIGURES)
        rows.append([is_reliable(dataset), *(np.nan if figure is None else figure[0] for figure in figures)])
        warnings.append(" ".join(get_text(dataset.GetFieldData(), "warnings")))
    reliable, *others = np.array(rows, float).T
    values = {
        "pair": np.array([number_of(path.name) for path in files.values()]),
        "reliable": reliable.astype(np.uint8),
    }
    variables = {
        name: Variable(("time",), series)
        for name, series in (values | dict(zip(_FIGURES, others, strict=True))).items()
    }
    return {"time": Variable(("time",), np.array(list(files)), get_units(dataset).time), **variables}, warnings


def grid_variables(path: Path) -> dict[str, Variable]:
    """The coordinates and the (nz, ny, nx) arrays of one .vti file. `blanked` is always among them."""
    image = read_image_data(path)
    shape = image.GetDimensions()[::-1]
    unit = get_units(image).length
    variables = {name: Variable((name,), values, unit) for name, values in zip("xyz", axes_of(image), strict=True)}
    for name, column in columns_of(image, with_positions=False).items():
        if name != "reliable":
            variables[name] = Variable(SPACE, column.values.reshape(shape), column.unit)
    return variables | {"blanked": variables.get("blanked", Variable(SPACE, np.zeros(shape, np.uint8)))}


class FlowSeries:
    """All flows of a folder, with any pressure.

    `coordinates` are the variables along one dimension. `fields` has one time's (nz, ny, nx) values of each other one.
    """

    def __init__(self, results: StoredResults) -> None:
        self._flows = results.files("flow")
        self._pressures = results.files("pressure")
        self.times = list(self._flows)
        self.at = functools.lru_cache(1)(self._read)
        self.fields: dict[str, Variable] = {}
        self.coordinates = verdicts_of(self._flows)[0]
        seen = set[str]()
        for path in (*self._flows.values(), *list(self._pressures.values())[:1]):
            if not seen.issuperset(names := point_array_names(path)):  # a pair solved by itself has no acceleration
                seen.update(names)
                for name, variable in grid_variables(path).items():
                    (self.fields if variable.dimensions == SPACE else self.coordinates).setdefault(name, variable)
        if self._pressures:
            sure = [
                time in self._pressures and is_reliable(read_field_data(self._pressures[time])) for time in self.times
            ]
            self.coordinates["pressure_reliable"] = Variable(("time",), np.array(sure, np.uint8))

    def _read(self, step: int) -> dict[str, np.ndarray]:
        """Every field at one time. One that it lacks is NaN or, if it is a flag, 0."""
        time = self.times[step]
        found: dict[str, Variable] = {}
        for path in filter(None, (self._pressures.get(time), self._flows[time])):
            found |= grid_variables(path)
            if not all(np.array_equal(found[axis].values, self.coordinates[axis].values) for axis in SPACE):
                raise InputError(f"{path}: it lies on another grid than the first flow. Run 'jointpiv run' again.")
        return {
            name: found[name].values if name in found else _lacking(variable.values)
            for name, variable in self.fields.items()
        }


def particle_rows(files: dict[float, Path]) -> Iterator[dict[str, Column]]:
    """The columns of each file of particles, with their `pair` and `time`, and whether they are `reliable`."""
    for time, path in files.items():
        cloud = read_poly_data(path)
        count = cloud.GetNumberOfPoints()
        pairs = Column(np.full(count, number_of(path.name), np.int32), "", "pair")
        yield {"pair": pairs, "time": Column(np.full(count, time), get_units(cloud).time, "time"), **_judged(cloud)}


def track_rows(files: Sequence[Path]) -> Iterator[tuple[dict[str, Column], np.ndarray]]:
    """The columns of each file of tracks, and the number of rows in each of its unbroken lines."""
    for lines in map(read_poly_data, files):
        if lines.GetNumberOfPoints():
            yield _judged(lines), np.asarray(get_array(lines.GetCellData(), "length"))


def _judged(dataset: Any) -> dict[str, Column]:
    columns = columns_of(dataset)
    columns.setdefault("reliable", Column(np.ones(dataset.GetNumberOfPoints(), np.uint8), "", "reliable"))
    return columns


def _lacking(like: np.ndarray) -> np.ndarray:
    return np.full_like(like, np.nan if like.dtype.kind == "f" else 0)
