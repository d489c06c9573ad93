"""The standard picture of a result: streamlines, a slice and the particles. It also serves without the plugin."""

from __future__ import annotations

import math
from typing import Any

from paraview import servermanager, simple
from vtkmodules.vtkCommonCore import vtkDoubleArray, vtkVersion
from vtkmodules.vtkParallelCore import vtkCommunicator, vtkMultiProcessController

BACKGROUND = [0.09, 0.1, 0.13]
_VIRIDIS = ("Viridis (matplotlib)", "Viridis")  # its name up to ParaView 6.0, and from 6.1
_SEEDS = 80
_LEAST_SUPPORT = 0.2  # of the usual number of particles nearby
_FEW = 2000  # particles; up to here each is drawn as a ball in the colour of its own speed


def slice_and_streamlines(flow: Any) -> tuple[Any, Any]:
    """A slice through the middle, and streamlines from a ball of seeds there. Both keep to where particles are."""
    flow.UpdatePipeline(simple.GetTimeKeeper().Time)
    box = math.prod(_sides(flow)[1])
    cells = _total(flow.GetDataInformation().GetNumberOfCells())
    measured = _measured(flow)
    centre, sides = _sides(measured)
    filled = _total(measured.GetDataInformation().GetNumberOfCells()) / max(cells, 1)
    cut = simple.Slice(Input=measured, registrationName="Slice")
    cut.SliceType.Origin = centre
    cut.SliceType.Normal = [0, 0, 1]
    lines = simple.StreamTracer(Input=measured, SeedType="Point Cloud", registrationName="Streamlines")
    if _total(bool(measured.PointData.GetArray("velocity"))):
        lines.Vectors = ["POINTS", "velocity"]
    lines.SeedType.Center = centre
    lines.SeedType.Radius = 0.36 * min(sides)
    lines.SeedType.NumberOfPoints = _SEEDS
    if 0 < filled < 0.8:  # the middle may be empty, so the ball takes in all, and as many seeds fall on the flow
        radius = math.hypot(*sides) / 2
        lines.SeedType.Radius = radius
        lines.SeedType.NumberOfPoints = min(round(_SEEDS * 4 / 3 * math.pi * radius**3 / (filled * box)), 100_000)
    lines.MaximumStreamlineLength = 1.5 * max(sides)
    return cut, lines


def _measured(flow: Any) -> Any:
    """Without the cells that no particles support. Before VTK 9.4, Stream Tracer also runs on through blanked ones."""
    support = flow.PointData.GetArray("support")
    is_old = (vtkVersion.GetVTKMajorVersion(), vtkVersion.GetVTKMinorVersion()) < (9, 4)
    has_gaps = _total(bool(support and support.GetRange()[0] == 0))
    if not (
        has_gaps or _total(bool(is_old and flow.CellData.GetArray("vtkGhostType") and flow.PointData.GetArray("speed")))
    ):
        return flow
    name, least = ("support", _LEAST_SUPPORT) if has_gaps else ("speed", 0)
    part = simple.Threshold(
        Input=flow, Scalars=["POINTS", name], LowerThreshold=least, UpperThreshold=1e30, registrationName="Measured"
    )
    part.AllScalars = 0
    part.UpdatePipeline(simple.GetTimeKeeper().Time)
    return part


def _sides(source: Any) -> tuple[list[float], list[float]]:
    """The centre and the sides of its bounds."""
    bounds = source.GetDataInformation().GetBounds()
    limits = [_limits([bounds[n : n + 2]]) for n in (0, 2, 4)]
    return [(low + high) / 2 for low, high in limits], [high - low for low, high in limits]


def _limits(ranges: list[Any]) -> tuple[float, float]:
    """The lowest and the highest of some pairs."""
    low = min((extremes[0] for extremes in ranges), default=math.inf)
    high = max((extremes[1] for extremes in ranges), default=-math.inf)
    return _total(low, vtkCommunicator.MIN_OP), _total(high, vtkCommunicator.MAX_OP)


def _total(value: float, operation: int = vtkCommunicator.SUM_OP) -> float:
    """Under pvbatch --symmetric each rank knows only its own piece, and all must build the same pipeline."""
    if not servermanager.vtkProcessModule.GetSymmetricMPIMode():
        return value
    (own := vtkDoubleArray()).InsertNextValue(value)
    vtkMultiProcessController.GetGlobalController().AllReduce(own, total := vtkDoubleArray(), operation)
    return float(total.GetValue(0))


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
    """Show the flow's outline, the particles, a slice and streamlines in the active view, with one legend."""
    view = simple.GetActiveViewOrCreate("RenderView")
    box = simple.Show(flow, view)
    box.SetRepresentationType("Outline")
    box.ColorArrayName = ["POINTS", ""]
    # A new Slice takes the flow's speed by itself, and then shares this legend.
    array = (
        ("POINTS", "speed") if _total(bool(flow.PointData.GetArray("speed"))) else ("POINTS", "velocity", "Magnitude")
    )
    for source in (cut, lines):
        display = simple.Show(source, view)
        simple.ColorBy(display, array)
    display.LineWidth = 2.5
    display.RenderLinesAsTubes = 1
    plane = simple.GetDisplayProperties(cut, view)
    plane.Opacity = 0.7
    plane.Ambient = 1
    plane.Diffuse = 0
    colours = display.LookupTable
    apply_viridis(colours)
    dots = simple.Show(particles, view)
    count = _total(particles.GetDataInformation().GetNumberOfPoints())
    coloured = [cut, lines] if count > _FEW else [cut, lines, particles]
    if count > _FEW:
        dots.ColorArrayName = ["POINTS", ""]
        dots.PointSize = 2
        dots.RenderPointsAsSpheres = 0
        dots.Opacity = 0.35 if count > 3 * _FEW else 0.8
    else:
        dots.ColorArrayName = ["POINTS", "velocity"]
        dots.LookupTable = colours
        dots.PointSize = 10 if count < _FEW / 4 else 7
        dots.RenderPointsAsSpheres = 1
        dots.Ambient = 0.4
        display.LineWidth = 1.5
        plane.Opacity = 0.3
    ranges = [array.GetRange(-1) for source in coloured if (array := source.PointData.GetArray("velocity"))]
    if (limits := _limits(ranges))[0] < limits[1]:
        colours.RescaleTransferFunction(*limits)
    simple.HideUnusedScalarBars(view)
    display.SetScalarBarVisibility(view, True)
    look_at_all(view)


def apply_viridis(colours: Any) -> None:
    """Give a colour transfer function that preset, by the name that this version of ParaView has for it."""
    presets = servermanager.vtkSMTransferFunctionPresets.GetInstance()
    colours.ApplyPreset(next(filter(presets.HasPreset, _VIRIDIS)), True)


def look_at_all(view: Any) -> None:
    """Point the camera at everything that is shown, from the front and a little to the side."""
    view.InteractionMode = "3D"
    simple.Render(view)
    view.CameraFocalPoint = [0, 0, 0]
    view.CameraPosition = [0.62, 0.35, 1]
    view.CameraViewUp = [0, 1, 0]
    simple.ResetCamera(view)
    view.GetActiveCamera().Dolly(1.08)
