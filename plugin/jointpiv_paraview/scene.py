"""The standard picture of a result: streamlines, a slice and the particles."""

from __future__ import annotations

from typing import Any

from paraview import simple
from vtkmodules.vtkCommonCore import vtkVersion

BACKGROUND = [0.09, 0.1, 0.13]


def solve_and_show() -> None:
    """For the selected recording, or for a selected JointPIV Solve."""
    selected = simple.GetActiveSource()
    selected = getattr(selected, "Proxy", selected)
    kind = selected and selected.GetXMLName()
    if kind not in ("JointPIVReader", "JointPIVBody", "JointPIVCleaning", "JointPIVSelfCalibration", "JointPIVSolve"):
        print("Open an experiment file first, and select it in the Pipeline Browser.")
        return
    solve = selected if kind == "JointPIVSolve" else simple.JointPIVSolve(Input=selected)
    solve.UpdatePipeline(simple.GetTimeKeeper().Time)
    flow = simple.OutputPort(solve, 1)
    if flow.GetDataInformation().GetNumberOfPoints():  # or else the filter has said why not
        cut, lines = slice_and_streamlines(flow)
        simple.Hide(solve.Input, simple.GetActiveViewOrCreate("RenderView"))
        draw(solve, flow, cut, lines)
        simple.SetActiveSource(solve)


def slice_and_streamlines(flow: Any) -> tuple[Any, Any]:
    """A slice through the middle, and streamlines from a ball of seeds there."""
    flow.UpdatePipeline(simple.GetTimeKeeper().Time)
    bounds = flow.GetDataInformation().GetBounds()
    centre = [(bounds[n] + bounds[n + 1]) / 2 for n in (0, 2, 4)]
    sides = [bounds[n + 1] - bounds[n] for n in (0, 2, 4)]
    cut = simple.Slice(Input=flow, registrationName="Slice")
    cut.SliceType.Origin = centre
    cut.SliceType.Normal = [0, 0, 1]
    lines = simple.StreamTracer(Input=_traceable(flow), SeedType="Point Cloud", registrationName="Streamlines")
    lines.SeedType.Center = centre
    lines.SeedType.Radius = 0.36 * min(sides)
    lines.SeedType.NumberOfPoints = 80
    lines.MaximumStreamlineLength = 1.5 * max(sides)
    return cut, lines


def _traceable(flow: Any) -> Any:
    """Before VTK 9.4, Stream Tracer runs on through an image's blanked cells. Threshold leaves those out."""
    is_old = (vtkVersion.GetVTKMajorVersion(), vtkVersion.GetVTKMinorVersion()) < (9, 4)
    if not (is_old and flow.CellData.GetArray("vtkGhostType") and flow.PointData.GetArray("speed")):
        return flow
    fluid = simple.Threshold(
        Input=flow, Scalars=["POINTS", "speed"], LowerThreshold=0, UpperThreshold=1e30, registrationName="Fluid"
    )
    fluid.UpdatePipeline(simple.GetTimeKeeper().Time)  # Stream Tracer chooses its vectors from the data
    return fluid


def show(particles: Any, flow: Any, cut: Any, lines: Any) -> Any:
    """In a view that is set up for a picture, which is returned."""
    view = simple.GetActiveViewOrCreate("RenderView")
    view.ViewSize = [1200, 750]
    view.OrientationAxesVisibility = 0
    view.UseColorPaletteForBackground = 0
    view.Background = BACKGROUND
    draw(particles, flow, cut, lines)
    return view


def draw(particles: Any, flow: Any, cut: Any, lines: Any) -> None:
    """Show the flow's outline, the particles, a slice and streamlines in the active view."""
    view = simple.GetActiveViewOrCreate("RenderView")
    box = simple.Show(flow, view)
    box.SetRepresentationType("Outline")
    dots = simple.Show(particles, view)
    dots.ColorArrayName = ["POINTS", ""]
    dots.PointSize = 2
    dots.Opacity = 0.35
    for source in (cut, lines):
        display = simple.Show(source, view)
        simple.ColorBy(display, ("POINTS", "velocity", "Magnitude"))
    display.LineWidth = 2.5
    display.RenderLinesAsTubes = 1
    plane = simple.GetDisplayProperties(cut, view)
    plane.Opacity = 0.7
    plane.Ambient = 1
    plane.Diffuse = 0
    simple.GetColorTransferFunction("velocity").ApplyPreset("Viridis (matplotlib)", True)
    display.RescaleTransferFunctionToDataRange(False, True)
    display.SetScalarBarVisibility(view, True)
    look_at_all(view)


def look_at_all(view: Any) -> None:
    """Point the camera at everything that is shown, from the front and a little to the side."""
    view.InteractionMode = "3D"
    simple.Render(view)
    view.CameraFocalPoint = [0, 0, 0]
    view.CameraPosition = [0.62, 0.35, 1]
    view.CameraViewUp = [0, 1, 0]
    simple.ResetCamera(view)
    view.GetActiveCamera().Dolly(1.08)
