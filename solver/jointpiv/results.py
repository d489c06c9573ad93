"""A folder of results in Python: grids as xarray data sets, and particles and tracks as pandas tables."""

from __future__ import annotations

import importlib.util
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from jointpiv import limits
from jointpiv.errors import InputError, JointPivError
from jointpiv.export.columns import Column
from jointpiv.export.folder import number_of
from jointpiv.export.stored_results import StoredResults
from jointpiv.export.variables import FlowSeries, grid_variables, particle_rows, track_rows, verdicts_of

if TYPE_CHECKING:
    import pandas
    import xarray


def open_results(folder: str | Path) -> ResultsFolder:
    """Open a folder that `jointpiv run` or `jointpiv assimilate` has filled, of this or of any earlier version."""
    if not all(map(importlib.util.find_spec, ("pandas", "xarray"))):
        raise JointPivError(
            "open_results needs pandas and xarray, which this Python lacks. Use the Python that jointpiv was installed "
            "with; in ParaView, open results.jointpiv."
        )
    return ResultsFolder(folder)


class ResultsFolder:
    """What `open_results` gives. Each part is read when it is first asked for, and is None if the folder lacks it.

    Where the units are known, a variable has the attribute "units", and a table has them by column in
    `attrs["units"]`. `reliable` is 0 in what is not to be trusted, and `blanked` is 1 where nothing was measured.
    """

    def __init__(self, folder: str | Path) -> None:
        self._stored = StoredResults(Path(folder))

    @cached_property
    def flows(self) -> xarray.Dataset | None:
        """u, v, w and the other fields over (time, z, y, x), with any pressure. Only what is used is read."""
        from jointpiv.export.lazy_arrays import lazy_flows

        return lazy_flows(FlowSeries(self._stored)) if self._stored.files("flow") else None

    @cached_property
    def statistics(self) -> xarray.Dataset | None:
        """The mean flow, the Reynolds stresses uu to uw, and the number of samples, over (z, y, x)."""
        from jointpiv.export.lazy_arrays import dataset_of

        return dataset_of(grid_variables(path)) if (path := self._stored.statistics_file) else None

    @cached_property
    def verdicts(self) -> pandas.DataFrame:
        """One row for each pair: its time, whether it is reliable, the estimated shares, and its warnings."""
        variables, warnings = verdicts_of(self._stored.files("particles"))
        table = _table(
            [{name: Column(variable.values, variable.unit, name) for name, variable in variables.items()}], ""
        )
        return table.assign(warnings=warnings)

    @cached_property
    def particles(self) -> pandas.DataFrame:
        """One row for each particle of each pair."""
        return _table(particle_rows(self._stored.files("particles")), "Take some pairs at a time, with particles_of.")

    def particles_of(self, pairs: int | Iterable[int]) -> pandas.DataFrame:
        """Return a table of the particles of one pair or some, by their numbers."""
        wanted = set(pairs) if isinstance(pairs, Iterable) else {pairs}
        files = {time: path for time, path in self._stored.files("particles").items() if number_of(path.name) in wanted}
        if lacking := wanted - {number_of(path.name) for path in files.values()}:
            raise InputError(f"{self._stored.folder}: it has no pair {min(lacking)}. The verdicts list those it has.")
        return _table(particle_rows(files), "Take fewer pairs at a time.")

    @cached_property
    def tracks(self) -> pandas.DataFrame | None:
        """One row for each point of each track, by id and then by time within each of the folder's files of tracks."""
        rows = (columns for columns, _ in track_rows(self._stored.track_files))
        remedy = "Take the particles of some pairs at a time, with particles_of; they have the tracks' ids."
        return _table(rows, remedy) if self._stored.track_files else None


def _table(parts: Iterable[dict[str, Column]], remedy: str) -> pandas.DataFrame:
    import pandas

    tables = []
    units: dict[str, str] = {}
    rows = 0
    for columns in parts:
        tables.append(pandas.DataFrame({name: column.values for name, column in columns.items()}))
        units |= {name: column.unit for name, column in columns.items() if column.unit}
        rows += len(tables[-1])
        limits.refuse_above(rows, limits.MOST_TRACK_POINTS, "rows", remedy)
    table = pandas.concat(tables, ignore_index=True) if tables else pandas.DataFrame()
    table.attrs["units"] = units
    return table
