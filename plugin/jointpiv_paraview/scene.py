"""The standard picture of a result: streamlines, a slice and the particles."""

from __future__ import annotations

from typing import Any

from paraview import simple


def slice_and_streamlines(flow: Any) -> tuple[Any, Any]:
    """A slice through the middle, and streamlines from a ball of seeds there."""
    flow.UpdatePipeline()
    bounds = flow.GetDataInformation().GetBounds()
    centre = [(bounds[n] + bounds[n + 1]) / 2 for n in (0, 2, 4)]
    sides = [bounds[n + 1] - bounds[n] for n in (0, 2, 4)]
    cut = simple.Slice(Input=flow, registrationName="Slice")
    cut.SliceType.Origin, cut.SliceType.Normal = centre, [0, 0, 1]
    lines = simple.StreamTracer(Input=flow, SeedType="Point Cloud", registrationName="Streamlines")
    lines.SeedType.Center, lines.SeedType.Radius, lines.SeedType.NumberOfPoints = centre, 0.36 * min(sides), 80
    lines.MaximumStreamlineLength = 1.5 * max(sides)
    return cut, lines


def show(particles: Any, flow: Any, cut: Any, lines: Any) -> Any:
    """Returns the view."""
    view = simple.GetActiveViewOrCreate("RenderView")
    view.ViewSize, view.OrientationAxesVisibility = [1200, 750], 0
    view.UseColorPaletteForBackground, view.Background = 0, [0.09, 0.1, 0.13]
    box = simple.Show(flow, view)
    box.SetRepresentationType("Outline")
    dots = simple.Show(particles, view)
    dots.ColorArrayName, dots.PointSize, dots.Opacity = ["POINTS", ""], 2, 0.35
    for source in (cut, lines):
        display = simple.Show(source, view)
        simple.ColorBy(display, ("POINTS", "velocity", "Magnitude"))
    display.LineWidth, display.RenderLinesAsTubes = 2.5, 1
    plane = simple.GetDisplayProperties(cut, view)
    plane.Opacity, plane.Ambient, plane.Diffuse = 0.7, 1, 0
    simple.GetColorTransferFunction("velocity").ApplyPreset("Viridis (matplotlib)", True)
    display.RescaleTransferFunctionToDataRange(False, True)
    display.SetScalarBarVisibility(view, True)
    simple.Render(view)
    view.CameraFocalPoint, view.CameraPosition, view.CameraViewUp = [0, 0, 0], [0.62, 0.35, 1], [0, 1, 0]
    simple.ResetCamera(view)
    simple.GetActiveCamera().Dolly(1.08)
    return view
