"""Answering VTK's pipeline: ports, extents, time steps and pieces, on one rank or on several."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from vtkmodules.util.vtkAlgorithm import VTKPythonAlgorithmBase
from vtkmodules.vtkCommonDataModel import vtkDataObject
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline

from jointpiv_paraview.properties import Port
from jointpiv_paraview.ranks import Ranks
from jointpiv_paraview.upstream import Upstream, ask_for_piece


class Announcement(NamedTuple):
    """What is known before the data are made.

    grid   the dimensions, origin and spacing of the image outputs; () if they will be empty, None for the input's
    times  the time steps; () for none, None for the input's
    """

    grid: Sequence[Sequence[float]] | None = None
    times: Sequence[float] | None = None


class Outcome(NamedTuple):
    """One data object or None for each output, a text for the Properties panel, and whether the work was aborted."""

    outputs: Sequence[Any]
    summary: str = ""
    aborted: bool = False


class Executive(VTKPythonAlgorithmBase):
    """A subclass declares its ports, and implements `announce` and `produce`. Both run on the first rank only."""

    inputs: ClassVar[tuple[Port, ...]] = ()
    outputs: ClassVar[tuple[Port, ...]] = ()
    ranks: ClassVar[Ranks] = Ranks()

    def __init__(self) -> None:
        self.outcome = Outcome(())
        self._task: object = None
        super().__init__(nInputPorts=len(self.inputs), nOutputPorts=len(self.outputs))

    def announce(self) -> Announcement:
        raise NotImplementedError

    def produce(self, inputs: list[Any], time: float | None) -> Outcome:
        """From the whole of each input, the whole of each output."""
        raise NotImplementedError

    def FillInputPortInformation(self, port: int, info: Any) -> int:
        info.Set(self.INPUT_REQUIRED_DATA_TYPE(), self.inputs[port].data_type)
        info.Set(self.INPUT_IS_OPTIONAL(), self.inputs[port].optional)
        return 1

    def FillOutputPortInformation(self, port: int, info: Any) -> int:
        info.Set(vtkDataObject.DATA_TYPE_NAME(), self.outputs[port].data_type)
        return 1

    def RequestDataObject(self, request: Any, inputs: Any, outputs: Any) -> int:
        return 1  # the pipeline makes them from the ports' types

    def RequestInformation(self, request: Any, inputs: Any, outputs: Any) -> int:
        grid, times = self.ranks.leading(self.announce, self._follow) or Announcement((), ())
        for port, declared in enumerate(self.outputs):
            info = outputs.GetInformationObject(port)
            info.Set(self.CAN_HANDLE_PIECE_REQUEST(), 1)
            if grid is not None and declared.data_type == "vtkImageData":
                _announce_grid(info, grid)
            if times is not None:
                _announce_times(info, times)
        return 1

    def RequestUpdateExtent(self, request: Any, inputs: Any, outputs: Any) -> int:
        """Every stage needs the whole of its input, so the ranks together ask for all of it."""
        for info in (port.GetInformationObject(0) for port in inputs if port.GetNumberOfInformationObjects()):
            ask_for_piece(info, self.ranks)
        return 1

    def RequestData(self, request: Any, inputs: Any, outputs: Any) -> int:
        data = [vtkDataObject.GetData(port) if port.GetNumberOfInformationObjects() else None for port in inputs]
        asked = outputs.GetInformationObject(max(request.Get(Pipeline.FROM_OUTPUT_PORT()), 0))
        time = asked.Get(Pipeline.UPDATE_TIME_STEP()) if asked.Has(Pipeline.UPDATE_TIME_STEP()) else None
        if self.ranks.size == 1:
            self.outcome = self.produce(data, time)
        # A single rank may be asked again, as for more ghost cells. It must then not wait for the others.
        elif self._task != (task := (self.GetExecutive().GetPipelineMTime(), time)):
            self._task = task
            self._produce_together(data, time)
        for port in range(len(self.outputs)):
            whole = self.outcome.outputs[port] if self.outcome.outputs else None
            _fill(outputs.GetInformationObject(port), whole, asked)
        return 1

    def _produce_together(self, pieces: list[Any], time: float | None) -> None:
        from jointpiv.export.vtk.pieces import for_other_ranks, from_first_rank

        data = list(map(self.ranks.gathered, pieces))
        self.outcome = Outcome(())

        def work() -> tuple[Outcome, bool]:
            before = self.GetMTime()
            self.outcome = self.produce(data, time)
            shared = self.outcome._replace(outputs=list(map(for_other_ranks, self.outcome.outputs)))
            return shared, self.GetMTime() != before

        if (told := self.ranks.leading(work, self._follow)) and self.ranks.rank:
            outcome, was_modified = told
            if was_modified:  # an abort does that, and all ranks must agree on what is out of date
                self.Modified()
            self.outcome = outcome._replace(outputs=list(map(from_first_rank, outcome.outputs)))

    def _follow(self, port: int, hops: int, time: float | None) -> None:
        Upstream(self, port, hops).update(time)


def _fill(info: Any, whole: Any, asked: Any) -> None:
    """Give an output the piece that was asked for."""
    output = info.Get(vtkDataObject.DATA_OBJECT())
    piece = asked.Get(Pipeline.UPDATE_PIECE_NUMBER())
    count = asked.Get(Pipeline.UPDATE_NUMBER_OF_PIECES())
    if count > 1:
        from jointpiv.export.vtk.pieces import piece_of

        whole = piece_of(whole, piece, count, asked.Get(Pipeline.UPDATE_NUMBER_OF_GHOST_LEVELS()))
    if whole is None:
        output.Initialize()
    else:
        output.ShallowCopy(whole)
    if count > 1 and output.IsA("vtkImageData") and info.Has(Pipeline.WHOLE_EXTENT()):
        output.GetInformation().Set(vtkDataObject.ALL_PIECES_EXTENT(), info.Get(Pipeline.WHOLE_EXTENT()), 6)


def _announce_grid(info: Any, grid: Sequence[Sequence[float]]) -> None:
    shape, origin, spacing = grid or ((0, 0, 0), (0, 0, 0), (1, 1, 1))
    info.Set(Pipeline.WHOLE_EXTENT(), [bound for count in shape for bound in (0, int(count) - 1)], 6)
    info.Set(vtkDataObject.ORIGIN(), list(map(float, origin)), 3)
    info.Set(vtkDataObject.SPACING(), list(map(float, spacing)), 3)


def _announce_times(info: Any, times: Sequence[float]) -> None:
    info.Remove(Pipeline.TIME_STEPS())
    info.Remove(Pipeline.TIME_RANGE())
    if times:
        info.Set(Pipeline.TIME_STEPS(), times, len(times))
        info.Set(Pipeline.TIME_RANGE(), [times[0], times[-1]], 2)
