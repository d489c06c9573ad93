"""The ranks of a pvserver or of pvbatch.

The first rank computes, and each passes on its own piece of the result. An input may lie on all of them, and the
filters that make it may need all to take part. So the others follow: they run each update that the first asks for.
"""

from __future__ import annotations

import pickle
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from vtkmodules.vtkCommonCore import vtkUnsignedCharArray

Outcome = TypeVar("Outcome")

_NOTICE = 48151  # tags of MPI messages, far from ParaView's own
_PIECE = 48152
_NAP = 0.005  # seconds
_LONGEST = 2**30  # bytes in one broadcast, as MPI counts them in 31 bits


class Ranks:
    """The ranks of a vtkMultiProcessController, or else this process alone."""

    def __init__(self, controller: Any = None) -> None:
        self._controller = controller
        self.rank: int = controller.GetLocalProcessId() if controller else 0
        self.size: int = controller.GetNumberOfProcesses() if controller else 1

    @classmethod
    def of_paraview(cls) -> Ranks:
        from vtkmodules.vtkParallelCore import vtkMultiProcessController

        with suppress(ImportError):  # without it, the controller lacks its methods for MPI
            import vtkmodules.vtkParallelMPI  # noqa: F401
        return cls(vtkMultiProcessController.GetGlobalController())

    def leading(self, work: Callable[[], Outcome], follow: Callable[..., object]) -> Outcome | None:
        """The first rank does the work, and all get its outcome; if it raises, the others get None.

        Meanwhile they `follow` each of its orders.
        """
        if self.rank:
            while True:
                is_order, content = self._broadcast(None)
                if not is_order:
                    return content
                follow(*content)
        outcome = None
        try:
            outcome = work()
        finally:
            self._broadcast((False, outcome))
        return outcome

    def order(self, *words: object) -> None:
        """From within the first rank's work."""
        if not self.rank:
            self._broadcast((True, words))

    def gathered(self, data: Any) -> Any:
        """On the first rank, the whole of which each rank has given its piece. The others get their own back."""
        if self.size == 1 or data is None:
            return data
        from jointpiv.export.vtk.pieces import from_bytes, joined, to_bytes

        if self.rank:
            self._controller.Send(_array_of(to_bytes(data) if data.GetNumberOfPoints() else b""), 0, _PIECE)
            return data
        others = []
        for rank in range(1, self.size):
            self._controller.Receive(array := vtkUnsignedCharArray(), rank, _PIECE)
            others += [from_bytes(message)] if (message := _bytes_of(array)) else []
        if others and data.IsA("vtkCompositeDataSet") and data.GetNumberOfPoints():
            data = from_bytes(to_bytes(data))
        return joined([data] * bool(data.GetNumberOfPoints()) + others) if others else data

    def _broadcast(self, value: Any) -> Any:
        """The first rank's value. It tells the others how many parts to expect."""
        if self.size == 1:
            return value
        if self.rank:
            arrived = [0]
            while self._controller.Iprobe(0, _NOTICE, arrived, [0]) and not arrived[0]:
                time.sleep(_NAP)  # MPI's own wait would spin on a core that the solve could use
            self._controller.Receive(notice := vtkUnsignedCharArray(), 0, _NOTICE)
            parts = [vtkUnsignedCharArray() for _ in range(int(_bytes_of(notice)))]
        else:
            message = pickle.dumps(value)
            parts = [_array_of(message[start : start + _LONGEST]) for start in range(0, len(message), _LONGEST)]
            for rank in range(1, self.size):
                self._controller.Send(_array_of(b"%d" % len(parts)), rank, _NOTICE)
        for part in parts:
            self._controller.Broadcast(part, 0)
        return pickle.loads(b"".join(map(_bytes_of, parts))) if self.rank else value


def _array_of(message: bytes) -> Any:
    (array := vtkUnsignedCharArray()).SetNumberOfValues(len(message))
    if message:
        memoryview(array).cast("B")[:] = message
    return array


def _bytes_of(array: Any) -> bytes:
    return bytes(memoryview(array)) if array.GetNumberOfValues() else b""
