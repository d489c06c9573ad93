"""xarray data sets, whose flows are read only when their values are asked for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from jointpiv.export.variables import SPACE, FlowSeries, Variable


class _Field(BackendArray):
    """One field over (time, z, y, x), as xarray's guide for backends has it."""

    def __init__(self, flows: FlowSeries, name: str) -> None:
        self.shape = (len(flows.times), *flows.fields[name].values.shape)
        self.dtype = flows.fields[name].values.dtype
        self._flows = flows
        self._name = name

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self._part)

    def __deepcopy__(self, memo: object) -> _Field:
        return self  # it cannot be changed

    def _part(self, key: tuple[Any, ...]) -> np.ndarray:
        """Each time is cut down as it is read, so a probe through a long series takes little memory."""
        steps = np.arange(self.shape[0])[key[0]]
        like = _cut(self._flows.fields[self._name].values, key[1:])
        part = np.empty((*np.shape(steps), *like.shape), self.dtype)
        for place, step in np.ndenumerate(steps):
            part[place] = _cut(self._flows.at(int(step))[self._name], key[1:])
        return part


def dataset_of(variables: Mapping[str, Variable]) -> xarray.Dataset:
    """One whose values are in memory."""
    return xarray.Dataset(
        {name: (variable.dimensions, variable.values, variable.attributes) for name, variable in variables.items()}
    )


def lazy_flows(flows: FlowSeries) -> xarray.Dataset:
    """All fields over (time, z, y, x), and the verdicts over time."""
    fields = {
        name: xarray.Variable(("time", *SPACE), indexing.LazilyIndexedArray(_Field(flows, name)), field.attributes)
        for name, field in flows.fields.items()
    }
    return dataset_of(flows.coordinates).assign(fields)


def _cut(values: np.ndarray, key: tuple[Any, ...]) -> np.ndarray:
    """Each axis is indexed by itself, as xarray means it."""
    for axis in reversed(range(len(key))):
        values = values[(*[slice(None)] * axis, key[axis])]
    return np.asarray(values)
