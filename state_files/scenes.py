"""Run by pvbatch: scenes.py NAME EXPERIMENT STATE. It builds one of the scenes below, and saves it."""

import sys
from typing import Any

from paraview import simple

import jointpiv_paraview
from jointpiv_paraview import scene


def flow(recording: Any) -> None:
    """A slice, streamlines and vortex surfaces."""
    solve = simple.JointPIVSolve(Input=recording, registrationName="Solve")
    field = simple.OutputPort(solve, 1)
    view = scene.show(solve, field, *scene.slice_and_streamlines(field))
    simple.AssignViewToLayout(view, simple.GetLayout(view) or simple.CreateLayout("Flow"))
    simple.SetActiveSource(field)
    vortices = simple.Contour(Input=field, ContourBy=["POINTS", "q_criterion"], registrationName="Vortex surfaces")
    vortices.Isosurfaces = [0.1 * field.PointData["q_criterion"].GetRange()[1]]
    surface = simple.Show(vortices, view)
    surface.ColorArrayName = ["POINTS", ""]
    surface.DiffuseColor = [0.95, 0.55, 0.3]


def calibration(recording: Any) -> None:
    """The rig with its markers, a camera's residual image with the particles, and the convergence."""
    layout = simple.CreateLayout("Calibration")
    rig = simple.JointPIVRig(Input=recording, registrationName="Rig")
    view = _view(layout, 0)
    simple.Show(rig, view).ColorArrayName = ["CELLS", ""]
    markers = _coloured(simple.OutputPort(rig, 1), view, "marker_residual")
    markers.SetRepresentationType("Points")
    markers.PointSize = 6
    markers.RenderPointsAsSpheres = 1
    scene.look_at_all(view)
    view.GetActiveCamera().Dolly(0.62)

    layout.SplitHorizontal(0, 0.5)
    layout.SplitVertical(2, 0.62)
    solve = simple.JointPIVSolve(Input=recording, registrationName="Solve")
    images = simple.JointPIVImages(Input=solve, registrationName="Images")
    view = _view(layout, 5)
    colours = _coloured(images, view, "residual", "Cool to Warm").LookupTable
    colours.RescaleTransferFunction(-0.3, 0.3)
    legend = simple.GetScalarBar(colours, view)
    legend.TitleColor = [0, 0, 0]
    legend.LabelColor = [0, 0, 0]
    dots = simple.Show(simple.OutputPort(images, 1), view)
    dots.ColorArrayName = ["POINTS", ""]
    dots.DiffuseColor = [0, 0, 0]
    dots.AmbientColor = [0, 0, 0]
    dots.PointSize = 2
    view.InteractionMode = "2D"
    simple.Render(view)
    simple.ResetCamera(view)
    view.CameraParallelScale *= 0.15

    chart = simple.CreateView("XYChartView", LeftAxisLogScale=1, LeftAxisTitle="energy", BottomAxisTitle="iteration")
    simple.AssignViewToLayout(chart, layout, 6)
    curves = simple.Show(simple.JointPIVConvergence(Input=solve, registrationName="Convergence"), chart)
    curves.SeriesVisibility = ["total", "data", "sparsity", "coupling", "smoothness"]


def series(recording: Any) -> None:
    """Tracks over a slice of the pressure. The mean flow is there to be shown."""
    clock = simple.GetAnimationScene()
    clock.UpdateAnimationUsingDataTimeSteps()
    now = recording.TimestepValues[-3]
    clock.AnimationTime = now
    solve = simple.JointPIVSolve(Input=recording, registrationName="Solve")
    solve.UpdatePipeline(now)
    simple.SetActiveSource(field := simple.OutputPort(solve, 1))
    simple.JointPIVStatistics(Input=field, registrationName="Statistics")
    simple.SetActiveSource(field)
    pressure = simple.JointPIVPressure(Input=field, registrationName="Pressure")
    pressure.UpdatePipeline(now)
    cut = simple.Slice(Input=pressure, registrationName="Pressure slice")
    cut.SliceType.Normal = [0, 0, 1]
    view = _view(simple.CreateLayout("Series"), 0)
    simple.Show(field, view).SetRepresentationType("Outline")
    plane = _coloured(cut, view, "pressure", "Cool to Warm")
    plane.Ambient = 1
    plane.Diffuse = 0
    tracks = simple.JointPIVTracks(Input=recording, Trail=10, registrationName="Tracks")
    _coloured(tracks, view, "speed").LineWidth = 1.5
    scene.look_at_all(view)


def body(recording: Any) -> None:
    """A sphere of the pipeline as the body: its surface pressure, and a slice and streamlines that stop at it."""
    clock = simple.GetAnimationScene()
    clock.UpdateAnimationUsingDataTimeSteps()
    now = recording.TimestepValues[3]
    clock.AnimationTime = now
    sphere = simple.Sphere(Radius=1.6, ThetaResolution=64, PhiResolution=48, registrationName="Sphere")
    bounded = simple.JointPIVBody(Input=recording, Surface=sphere, Slip=1, registrationName="Body")
    solve = simple.JointPIVSolve(Input=bounded, registrationName="Solve")
    solve.UpdatePipeline(now)
    simple.SetActiveSource(field := simple.OutputPort(solve, 1))
    pressure = simple.JointPIVPressure(Input=field, Density=1e-3, registrationName="Pressure")
    loads = simple.JointPIVLoads(Input=pressure, Viscosity=1e-3, registrationName="Loads")
    loads.UpdatePipeline(now)
    cut, lines = scene.slice_and_streamlines(field)
    lines.SeedType.Center = [-4, 0, 0]
    lines.SeedType.Radius = 1.5
    lines.SeedType.NumberOfPoints = 40
    view = scene.show(solve, field, cut, lines)
    simple.AssignViewToLayout(view, simple.GetLayout(view) or simple.CreateLayout("Body"))
    simple.Hide(solve, view)
    _coloured(loads, view, "pressure", "Cool to Warm", "CELLS")


def _view(layout: Any, place: int) -> Any:
    view = simple.CreateView("RenderView", OrientationAxesVisibility=0, UseColorPaletteForBackground=0)
    view.Background = scene.BACKGROUND
    simple.AssignViewToLayout(view, layout, place)
    return view


def _coloured(source: Any, view: Any, name: str, preset: str | None = None, where: str = "POINTS") -> Any:
    display = simple.Show(source, view)
    simple.ColorBy(display, (where, name))
    if preset:
        display.LookupTable.ApplyPreset(preset, True)
    else:
        scene.apply_viridis(display.LookupTable)
    display.RescaleTransferFunctionToDataRange(False, True)
    display.SetScalarBarVisibility(view, True)
    return display


jointpiv_paraview.load()
build = {"flow": flow, "calibration": calibration, "series": series, "body": body}[sys.argv[1]]
build(simple.JointPIVReader(FileName=sys.argv[2], registrationName="Recording"))
simple.SaveState(sys.argv[3])
