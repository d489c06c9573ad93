"""How our outputs first appear in a view. A state's displays, and the user's changes, stay as they are."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

from paraview.modules.vtkRemotingServerManager import vtkSMPropertyHelper
from paraview.modules.vtkRemotingViews import vtkSMParaViewPipelineControllerWithRendering

from jointpiv_paraview.client import legends, looks, window
from jointpiv_paraview.client.proxies import is_ours, outputs_behind, port_named, registered


class Displays:
    """Watches one session, but only its sources until one of those is ours. It keeps no proxy, so all can be freed.

    Wherever something that comes from a result is shown, that result's verdict is shown too. If it has been hidden,
    only a doubt comes back, and only when more of the result is shown, as after a script's HideAll.
    """

    def __init__(self, manager: Any) -> None:
        self._seen: dict[str, set[int]] = defaultdict(set)
        self._placed: set[int] = set()
        self._judged: set[int] = set()
        self._is_used = False
        self._observers: dict[Any, Any] = {}
        self._observe(manager, "RegisterEvent", self._on_register)
        self._observe(manager, "UnRegisterEvent", self._on_register)
        self._observe(manager, "LoadStateEvent", self._on_state)

    def _observe(self, subject: Any, event: str, method: Any) -> None:
        subject.AddObserver(event, self._observers.setdefault(method, method))  # kept from the garbage collector

    def _on_register(self, manager: Any, _: str) -> None:
        window.remember()
        if not manager.GetInLoadXMLState():
            for display, source, port in self._meet_proxies(manager):
                looks.style(display, source, port)

    def _on_state(self, manager: Any, _: str) -> None:
        self._meet_proxies(manager)
        self._placed |= self._seen["representations"]

    def _on_shown(self, displays: Any, _: str) -> None:
        view = displays.GetParent()
        if not view.GetSessionProxyManager().GetInLoadXMLState():
            for display in _newly_visible(view, self._placed):
                looks.place_verdict(display, view)
                _make_way(display, view)

    def _on_visibility(self, visibility: Any, _: str) -> None:
        self._judged.discard(visibility.GetParent().GetGlobalID())

    def _on_render(self, view: Any, _: str) -> None:
        """No sooner: the GUI resets the camera only for a lone display, and a state is not solved while it loads."""
        for display in _newly_visible(view, self._judged):
            _show_verdicts(display, view)
        legends.name_units(view)

    def _meet_proxies(self, manager: Any) -> list[tuple[Any, Any, int]]:
        """Watch the new ones. Returns each new display of our outputs, with its source and port."""
        for source in filter(is_ours, self._new(manager, "sources")):
            self._is_used = True
            if source.GetProperty("Estimated"):
                source.AddObserver("UpdateDataEvent", _refresh)
        if not self._is_used:
            return []
        for view in (view for view in self._new(manager, "views") if view.IsA("vtkSMRenderViewProxy")):
            self._observe(view.GetProperty("Representations"), "ModifiedEvent", self._on_shown)
            self._observe(view, "StartEvent", self._on_render)
        for legend in self._new(manager, "scalar_bars"):
            legend.AddObserver("PropertyModifiedEvent", looks.hide_legend_of_colours)
        displays = self._new(manager, "representations")
        for visibility in filter(None, (display.GetProperty("Visibility") for display in displays)):
            self._observe(visibility, "ModifiedEvent", self._on_visibility)
        shown = ((display, next(outputs_behind(display), None)) for display in displays)
        return [(display, *output) for display, output in shown if output and is_ours(output[0])]

    def _new(self, manager: Any, group: str) -> list[Any]:
        before = self._seen[group]
        if manager.GetNumberOfProxies(group) == len(before) and not manager.GetInLoadXMLState():
            return []
        proxies = registered(manager, group)
        self._seen[group] = {proxy.GetGlobalID() for proxy in proxies}
        return [proxy for proxy in proxies if proxy.GetGlobalID() not in before]


def _newly_visible(view: Any, known: set[int]) -> list[Any]:
    """Its visible displays that are not among the `known`, to which they are added."""
    new = (
        display
        for display in looks.displays_in(view)
        if display.GetGlobalID() not in known and display.GetProperty("Input")
    )
    visible = [display for display in new if vtkSMPropertyHelper(display, "Visibility", True).GetAsInt()]
    known.update(display.GetGlobalID() for display in visible)
    return visible


def _show_verdicts(display: Any, view: Any) -> None:
    for source, _ in outputs_behind(display):
        if (port := port_named(source, "Verdict")) is None:
            continue
        source.UpdatePipeline(vtkSMPropertyHelper(view, "ViewTime").GetAsDouble())
        if not (view.FindRepresentation(source, port) and looks.is_reliable(source)):
            vtkSMParaViewPipelineControllerWithRendering().Show(source, port, view)


def _make_way(display: Any, view: Any) -> None:
    """An overview takes the place of its recording's outlines, and gives way to any result, which is far smaller."""
    behind = list(outputs_behind(display))
    name = behind and is_ours(behind[0][0]) and behind[0][0].GetOutputPortName(behind[0][1])
    if name == "Overview":
        vtkSMParaViewPipelineControllerWithRendering().Hide(behind[0][0], 0, view)
    for source, port in behind[1:] if name != "Recording" else ():
        if (overview := port_named(source, "Overview")) not in (None, port):
            vtkSMParaViewPipelineControllerWithRendering().Hide(source, overview, view)


def _refresh(source: Any, _: str) -> None:
    """ParaView itself reads `Estimated` only when a filter is selected, and never a live source's new time steps."""
    source.UpdatePropertyInformation()
    if source.GetHints() and source.GetHints().FindNestedElementByName("LiveSource"):
        source.InvokeEvent("UpdateInformationEvent")
    for consumer in map(source.GetConsumerProxy, range(source.GetNumberOfConsumers())):
        if consumer and consumer.GetXMLName() == looks.TEXT:
            looks.colour_verdict(consumer, source)
