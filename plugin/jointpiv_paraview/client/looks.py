"""The first look of our outputs, where ParaView's own would be useless."""

from __future__ import annotations

from typing import Any

from paraview.modules.vtkRemotingServerManager import vtkSMPropertyHelper

from jointpiv_paraview.client.proxies import is_ours, outputs_behind, set_properties
from jointpiv_paraview.verdict import RELIABLE

TEXT = "TextSourceRepresentation"
_COLOURS = "target_colour"  # the array of RGB values in an overview
_ALARM = (0.7, 0.05, 0.05, 0.95)
_CALM = (0.15, 0.15, 0.15, 0.6)
_ALWAYS = 1
_CORNERS = (4, 3, 5, 1)  # upper left, lower centre, upper right and lower left; a legend takes the lower right


def _point_size(count: float) -> float:
    """In pixels, so that `count` particles cover about a tenth of a view, and each is still to be seen."""
    return float(min(max(round((45_000 / count) ** 0.5), 2), 10))


def style(display: Any, source: Any, port: int) -> None:
    """Set up a new display of one of our outputs."""
    name = source.GetOutputPortName(port)
    data = source.GetDataInformation(port)
    if display.GetXMLName() == TEXT:
        set_properties(display, Color=(1.0, 1.0, 1.0), FontSize=14, Justification=0)
        set_properties(display, ShowBorder=_ALWAYS, BorderThickness=0.0, Padding=4, BackgroundColor=_CALM)
        colour_verdict(display, source)
    elif not display.GetProperty("MapScalars"):
        return
    elif name == "Overview" or data.GetPointDataInformation().GetArrayInformation(_COLOURS):
        _colour_by(display, data, _COLOURS)
        set_properties(display, Representation="Surface", MapScalars=0, PointSize=2.0, Ambient=1.0, Diffuse=0.0)
    elif name == "Recording":  # without an array, the GUI would add a legend of block colours
        _colour_by(display, data, "first_exposure")
    elif name == "Particles" and source.GetXMLName() != "JointPIVImages" and data.GetNumberOfPoints():
        size = _point_size(data.GetNumberOfPoints())
        set_properties(display, PointSize=size, RenderPointsAsSpheres=int(size > 3))


def _colour_by(display: Any, data: Any, name: str) -> None:
    if data.GetPointDataInformation().GetArrayInformation(name):
        vtkSMPropertyHelper(display, "ColorArrayName").SetInputArrayToProcess(0, name)
        display.UpdateVTKObjects()


def is_reliable(source: Any) -> bool:
    """Whether a source's last verdict, if it has had one, says so."""
    source.UpdatePropertyInformation()
    return bool((vtkSMPropertyHelper(source, "Estimated").GetAsString() or RELIABLE).startswith(RELIABLE))


def colour_verdict(display: Any, source: Any) -> None:
    """Red unless the result is reliable. A colour that the user has chosen stays."""
    wanted, other = (_CALM, _ALARM) if is_reliable(source) else (_ALARM, _CALM)
    background = vtkSMPropertyHelper(display, "BackgroundColor")
    if tuple(round(background.GetAsDouble(n), 2) for n in range(4)) == other:
        set_properties(display, BackgroundColor=wanted)


def displays_in(view: Any) -> list[Any]:
    """Hidden ones too."""
    listed = view.GetProperty("Representations")
    return list(filter(None, map(listed.GetProxy, range(listed.GetNumberOfProxies()))))


def place_verdict(display: Any, view: Any) -> None:
    """If it is one, in a corner that has no other text."""
    if display.GetXMLName() == TEXT and is_ours(next(outputs_behind(display))[0]):
        texts = (other for other in displays_in(view) if other.GetXMLName() == TEXT and other is not display)
        taken = {vtkSMPropertyHelper(text, "WindowLocation").GetAsInt() for text in texts}
        set_properties(
            display, WindowLocation=next((corner for corner in _CORNERS if corner not in taken), _CORNERS[0])
        )


def hide_legend_of_colours(legend: Any, _: str) -> None:
    """The GUI shows a legend after Apply, and that of RGB values means nothing."""
    visibility = vtkSMPropertyHelper(legend, "Visibility")
    if visibility.GetAsInt() and vtkSMPropertyHelper(legend, "Title").GetAsString() == _COLOURS:
        visibility.Set(0)
