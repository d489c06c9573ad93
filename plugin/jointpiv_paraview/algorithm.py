"""What all filters share: properties, progress, aborts, and errors that reach the user as one message."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

from vtkmodules.vtkCommonDataModel import vtkDataObject

from jointpiv.errors import Cancelled, JointPivError
from jointpiv.settings import Settings
from jointpiv_paraview import aborting
from jointpiv_paraview.executive import Announcement, Executive, Outcome
from jointpiv_paraview.messages import Messages, cause_first, for_panel
from jointpiv_paraview.properties import AUTOMATIC, Property
from jointpiv_paraview.upstream import Upstream, is_empty, step_at
from jointpiv_paraview.verdict import VERDICT, Verdict

_STEPS_TO_TRY = 5  # for a grid's layout, if the current step has failed
_ALL: weakref.WeakSet[Algorithm] = weakref.WeakSet()


class Algorithm(Executive):
    """A subclass declares its ports and properties, and implements `execute`, and `layout` if it makes a grid.

    `estimates` names the arrays in its outputs' field data that the Properties panel shows, after any `facts`. If its
    last output is VERDICT, that is filled for it. One that `makes_time_steps` has `GetTimestepValues`. A reader
    `opens` a kind of file, with some endings or names. One that `is_live` has `GetNeedsUpdate`, which the GUI polls.
    """

    label: ClassVar[str]
    properties: ClassVar[tuple[Property, ...]] = ()
    estimates: ClassVar[tuple[str, ...]] = ()
    chooses_vectors: ClassVar[bool] = False
    can_be_aborted: ClassVar[bool] = True
    makes_time_steps: ClassVar[bool] = False
    is_live: ClassVar[bool] = False
    opens: ClassVar[tuple[str, str, str]]
    GetTimestepValues: Callable[..., list[float] | None]

    def __init_subclass__(cls) -> None:
        for declared in cls.properties:
            setattr(cls, f"Set{declared.name}", _setter(declared))
            setattr(cls, f"Get{declared.name}", lambda self, name=declared.name: self.values[name])

    def __init__(self) -> None:
        self._aborted: object = None
        super().__init__()
        self.values: dict[str, Any] = {declared.name: declared.default for declared in self.properties}
        self.messages = Messages(self.label)
        self._settings = Settings()
        _ALL.add(self)

    @classmethod
    def has_summary(cls) -> bool:
        """Whether the Properties panel shows `GetEstimated`."""
        return bool(cls.estimates) or cls.facts is not Algorithm.facts

    def execute(self, inputs: list[Any], time: float | None) -> Sequence[Any]:
        """One data object, or None, for each output but the verdict."""
        raise NotImplementedError

    def layout(self, source: Any) -> Any:
        """The `shape`, `origin` and `spacing` of the grid that `execute` will make from such a first input."""
        return None

    def facts(self, outputs: Sequence[Any]) -> list[str]:
        """Lines on what `execute` has returned."""
        return []

    def accepts(self, data: Any) -> bool:
        """An empty input has failed, and has said why."""
        return not is_empty(data)

    def GetEstimated(self) -> str:
        """The last execution's verdict and estimates, one to a line."""
        return self.outcome.summary

    def Modified(self) -> None:
        self._aborted = None
        super().Modified()

    def RunAgain(self) -> None:
        """Every filter that was aborted runs again when it is next asked."""
        for aborted in (running for running in _ALL if running.outcome.aborted):
            aborted.Modified()

    def settings(self, base: Settings) -> Settings:
        changed = (
            declared
            for declared in self.properties
            if declared.setting and self.values[declared.name] != declared.default
        )
        self._settings = replace(base, **{str(declared.setting): self.values[declared.name] for declared in changed})
        return self._settings

    def vectors(self) -> tuple[str | None, bool | None]:
        """The name of the array that was chosen, if any, and whether it is on cells."""
        chosen = self.GetInputArrayInformation(0)
        name = chosen.Get(vtkDataObject.FIELD_NAME()) if chosen.Has(vtkDataObject.FIELD_NAME()) else None
        if not name or name == AUTOMATIC:
            return None, None
        return name, chosen.Get(vtkDataObject.FIELD_ASSOCIATION()) == vtkDataObject.FIELD_ASSOCIATION_CELLS

    def report_progress(self, share: float, message: str) -> bool:
        self.SetProgressText(f"jointpiv: {message}" + " (hold Esc to abort)" * aborting.is_offered())
        self.UpdateProgress(share)
        return not (self.GetAbortExecute() or aborting.is_asked())

    def judged(self, outputs: Sequence[Any]) -> Sequence[Any]:
        """The outputs, after the user has been warned of what their field data say."""
        from jointpiv.export.vtk.captions import verdict_of

        self.messages.judge(*verdict_of(outputs))
        return outputs

    def guarded(self, work: Callable[[], Any]) -> Any:
        """The work's result or, after telling the user why not, None."""
        try:
            return work()
        except Cancelled:
            aborting.count += 1
            self.messages.warn(f"aborted. {aborting.remedy}")
        except JointPivError as error:
            self.messages.complain(str(error))
        except MemoryError:
            self.messages.complain("there is not enough memory. Give a smaller volume.")
        return None

    def announce(self) -> Announcement:
        """VTK must know a grid's extent before it is made, and ours follows from the data: so those are fetched now."""
        grid = None
        if type(self).layout is not Algorithm.layout:
            layout = self.guarded(self._first_layout)
            grid = (layout.shape, layout.origin.tolist(), layout.spacing.tolist()) if layout else ()
        return Announcement(grid, (self.GetTimestepValues() or ()) if self.makes_time_steps else None)

    def produce(self, inputs: list[Any], time: float | None) -> Outcome:
        from jointpiv.pipeline import on_all_cores

        self.SetAbortExecute(0)  # not every version of VTK forgets an abort
        if inputs and not self.accepts(inputs[0]):
            return self._described(None, Verdict.of_failure(""))
        with on_all_cores():
            results = self._unless_aborted(inputs, time)
        if self._aborted:
            return self._described(None, Verdict.of_abort())._replace(aborted=True)
        if results is None or all(result is None for result in results):
            return self._described(None, Verdict.of_failure(cause_first(self.messages.complaint)))
        self.messages.complaint = ""
        return self._described(results)

    def _first_layout(self) -> Any:
        if not self.inputs:
            return self.layout(None)
        with (upstream := Upstream(self)).visiting():
            sources = map(upstream.at, [None, *upstream.times[:_STEPS_TO_TRY]])
            return next((self.layout(source) for source in sources if source is not None), None)

    def _unless_aborted(self, data: list[Any], time: float | None) -> Any:
        """ParaView asks again and again for an output that is empty. An abort holds until something changes."""
        upstream = Upstream(self) if data else None
        step = time if self.makes_time_steps or not upstream else step_at(upstream.times, time)
        task = (upstream.version, step) if upstream else self.GetMTime()
        before = aborting.count
        if task and task == self._aborted:
            aborting.count += 1
            return None
        results = self.guarded(lambda: self.execute(data, time))
        self._aborted = task if aborting.count != before else None
        return results

    def _described(self, results: Sequence[Any] | None, verdict: Verdict | None = None) -> Outcome:
        from jointpiv.export.vtk.captions import caption_to_vtk, estimates_of, verdict_of

        has_verdict = VERDICT in self.outputs
        outputs = list(results or [None] * (len(self.outputs) - has_verdict))
        given = [name for name, value in vars(self._settings).items() if value is not None]
        lines = [*self.facts(results), *estimates_of(results, self.estimates, given)] if results else []
        if has_verdict:
            verdict = verdict or Verdict.of_result(*verdict_of(outputs))
            outputs.append(caption_to_vtk(verdict.paragraphs))
            lines = [verdict.line, *lines, *map(for_panel, verdict.details)]
        return Outcome(outputs, "\n".join(lines))


def _setter(declared: Property) -> Callable[[Algorithm, Any], None]:
    def set_value(self: Algorithm, value: Any) -> None:
        value = declared.default if value is None else type(declared.default)(value)
        if value != self.values[declared.name]:  # a solve is too costly to repeat for nothing
            self.values[declared.name] = value
            self.messages.complaint = ""
            self.Modified()

    set_value.__doc__ = declared.tooltip
    return set_value
