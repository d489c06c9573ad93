"""The toolbar's JointPIV Streamlines button."""

from __future__ import annotations

from typing import Any

from paraview import servermanager, simple
from vtkmodules.vtkCommonCore import vtkOutputWindow

from jointpiv_paraview import aborting, scene
from jointpiv_paraview.client import window
from jointpiv_paraview.client.proxies import outputs_behind, port_named
from jointpiv_paraview.verdict import ABORTED

_RESULTS = ("JointPIVSolve", "JointPIVComparison", "JointPIVResults")
_NOTHING = "Open an experiment file or a folder's results.jointpiv first, and select it in the Pipeline Browser."
_AGAIN = "Click JointPIV Streamlines to start again."


def press() -> None:
    """Draw the selected result, or the one that the selection comes from. A recording is solved first."""
    with window.restored():
        if (source := _selected()) is None:
            vtkOutputWindow.GetInstance().DisplayWarningText(f"JointPIV Streamlines: {_NOTHING}\n")
            return
        result = source if source.GetXMLName() in _RESULTS else _new_solve(source)
        if result is not None:
            _show(result)


def _selected() -> Any:
    active = simple.GetActiveSource()
    chain = [active.SMProxy, *(source for source, _ in outputs_behind(active.SMProxy))] if active else []
    found = (
        source for source in chain if source.GetXMLName() in _RESULTS or port_named(source, "Recording") is not None
    )
    return next(map(servermanager._getPyProxy, found), None)


def _new_solve(recording: Any) -> Any:
    """None if it is aborted, which leaves the pipeline as it was."""
    usual = aborting.remedy
    aborting.remedy = _AGAIN
    try:
        solve = simple.JointPIVSolve(Input=simple.OutputPort(recording, 0))
        solve.UpdatePipeline(simple.GetTimeKeeper().Time)
    finally:
        aborting.remedy = usual
    if not _was_aborted(solve):
        return solve
    simple.SetActiveSource(recording)
    simple.Delete(solve)
    return None


def _was_aborted(result: Any) -> bool:
    result.UpdatePropertyInformation()
    return str(result.GetPropertyValue("Estimated")).startswith(ABORTED)


def _show(result: Any) -> None:
    """If it has no flow, its verdict says why. The flow is left selected, for the next Slice or Contour."""
    if _was_aborted(result):
        result.SMProxy.InvokeCommand("RunAgain")
    result.UpdatePipeline(simple.GetTimeKeeper().Time)
    view = simple.GetActiveViewOrCreate("RenderView")
    simple.Show(simple.OutputPort(result, port_named(result.SMProxy, "Verdict")), view)
    flow = simple.OutputPort(result, 1)
    if flow.GetDataInformation().GetNumberOfPoints():
        is_stored = result.GetXMLName() == "JointPIVResults"
        for clutter in [simple.OutputPort(result, port) for port in (2, 3)] if is_stored else [result.Input]:
            simple.Hide(clutter, view)
        scene.draw(simple.OutputPort(result, 0), flow, *scene.slice_and_streamlines(flow))
        selection = result.SMProxy.GetSessionProxyManager().GetSelectionModel("ActiveSources")
        selection.SetCurrentProxy(result.SMProxy.GetOutputPort(1), selection.CLEAR_AND_SELECT)  # simple takes no port
    else:
        simple.SetActiveSource(result)
