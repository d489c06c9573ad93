"""A filter's input at other times than the one that the pipeline asks for."""

from __future__ import annotations

import bisect
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline

from jointpiv.errors import Cancelled
from jointpiv_paraview import aborting
from jointpiv_paraview.ranks import Ranks

_ROUNDING = 1e-6  # of a time; states and the GUI keep few digits


def step_at(times: Sequence[float], time: float | None) -> int:
    """The last step that is not after `time`, or else the first."""
    return 0 if time is None else max(bisect.bisect_right(times, time + _ROUNDING * abs(time)) - 1, 0)


def is_empty(data: Any) -> bool:
    """Whether a data object is missing or has no points, as after a failure."""
    return data is None or not data.GetNumberOfPoints()


def ask_for_piece(info: Any, ranks: Ranks) -> None:
    """Ask an output for this rank's share of all that it has."""
    info.Set(Pipeline.UPDATE_PIECE_NUMBER(), ranks.rank)
    info.Set(Pipeline.UPDATE_NUMBER_OF_PIECES(), ranks.size)
    info.Set(Pipeline.UPDATE_NUMBER_OF_GHOST_LEVELS(), 0)
    if info.Has(Pipeline.WHOLE_EXTENT()):
        info.Set(Pipeline.UPDATE_EXTENT(), info.Get(Pipeline.WHOLE_EXTENT()), 6)


class Upstream:
    """The output that is connected to one of an algorithm's inputs, or that lies some `hops` before that.

    Call `at` only inside `visiting`, and only while the algorithm is at work.
    """

    def __init__(self, algorithm: Any, port: int = 0, hops: int = 0) -> None:
        connection = algorithm.GetInputConnection(port, 0)
        for _ in range(hops):
            connection = connection.GetProducer().GetInputConnection(0, 0)
        self.producer = connection.GetProducer()
        self._algorithm = weakref.ref(algorithm)  # which may keep this
        self._ranks: Ranks = algorithm.ranks
        self._path = port, hops
        self._port = connection.GetIndex()
        self._info = self.producer.GetOutputInformation(self._port)
        self.times: list[float] = list(self._info.Get(Pipeline.TIME_STEPS()) or ())

    @property
    def version(self) -> tuple[object, ...]:
        """It changes whenever anything upstream does, but not with the time."""
        return (
            self.producer.GetAddressAsString("vtkObject"),
            self._port,
            self.producer.GetExecutive().GetPipelineMTime(),
        )

    @property
    def data(self) -> Any:
        """This rank's piece as it is now. It is a copy, since the pipeline reuses its own for the next time step."""
        own = self.producer.GetOutputDataObject(self._port)
        (copy := own.NewInstance()).ShallowCopy(own)
        return copy

    def further(self) -> Upstream | None:
        port, hops = self._path
        return Upstream(self._algorithm(), port, hops + 1) if self.producer.GetTotalNumberOfInputConnections() else None

    def at(self, time: float | None) -> Any:
        """The whole of it, or None if that step has failed, which it has told the user itself."""
        before = aborting.count
        data = self.update(time)
        if aborting.count != before:
            raise Cancelled
        return None if is_empty(data) else data

    def update(self, time: float | None) -> Any:
        """On all ranks together. The first gets the whole."""
        ranks = self._ranks
        ranks.order(*self._path, time)
        ask_for_piece(self._info, ranks)
        if time is not None:
            self._info.Set(Pipeline.UPDATE_TIME_STEP(), time)
        self.producer.Update(self._port)
        return ranks.gathered(self.data)

    @contextmanager
    def visiting(self) -> Iterator[None]:
        """Afterwards the input is at its own time again, for others that share it."""
        time = self._asked()
        try:
            yield
        finally:
            if self._asked() != time:
                self.update(self.times[0] if time is None and self.times else time)

    def _asked(self) -> float | None:
        return self._info.Get(Pipeline.UPDATE_TIME_STEP()) if self._info.Has(Pipeline.UPDATE_TIME_STEP()) else None
