"""A filter's recent results, so that a second output port or an earlier time step costs no second solve."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from typing import Any

_MOST_KIBIBYTES = 1024**2


class Cache:
    """Keeps the most recently used outputs, by the content of the inputs, up to a gibibyte."""

    def __init__(self) -> None:
        self._kept: dict[bytes, Sequence[Any]] = {}

    def get_or_compute(
        self, inputs: Sequence[Any], settings: object, compute: Callable[[], Sequence[Any]]
    ) -> Sequence[Any]:
        """The outputs that were kept for inputs of this content and these settings, or else new ones."""
        digest = hashlib.sha1(repr(settings).encode(), usedforsecurity=False)
        for data in inputs:
            _add(digest, data)
        key = digest.digest()
        outputs = self._kept.pop(key, None) or compute()
        self._kept[key] = outputs
        while len(self._kept) > 1 and self._size() > _MOST_KIBIBYTES:
            del self._kept[next(iter(self._kept))]
        return outputs

    def _size(self) -> int:
        return sum(
            output.GetActualMemorySize() for outputs in self._kept.values() for output in outputs if output is not None
        )


def _add(digest: Any, data: Any) -> None:
    if data is None:
        return
    containers = [data.GetFieldData()]
    if data.IsA("vtkMultiBlockDataSet"):
        for n in range(data.GetNumberOfBlocks()):
            _add(digest, data.GetBlock(n))
    else:
        containers.append(data.GetPointData())
    arrays = [container.GetAbstractArray(n) for container in containers for n in range(container.GetNumberOfArrays())]
    if data.IsA("vtkPointSet") and data.GetPoints():
        arrays.append(data.GetPoints().GetData())
    for array in (array for array in arrays if array.GetNumberOfValues()):
        digest.update(repr(array.GetValue(0)).encode() if array.IsA("vtkStringArray") else memoryview(array))
