"""How our outputs first appear in a view. A state's displays, and the user's changes, stay as they are."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from paraview.modules.vtkRemotingServerManager import vtkSMPropertyHelper
from paraview.modules.vtkRemotingViews import vtkSMParaViewPipelineControllerWithRendering

from jointpiv_paraview.client import looks, window
from jointpiv_paraview.client.proxies import is_ours, outputs_behind, port_named, registered


class Displays:
    """Watches one session. It keeps no proxy, so that all can be freed.

    Wherever something that comes from a result is shown, that result's verdict is shown too, once.
    """

    def __init__(self, manager: Any) -> None:
        self._seen: set[int] = set()
        self._placed: set[int] = set()
        self._observers = {"RegisterEvent": self._on_register, "LoadStateEvent": self._on_state}
        self._view_observer = self._on_shown
        for event, observer in self._observers.items():
            manager.AddObserver(event, observer)
        self._on_register(manager, "", is_stored=True)

    def _new(self, manager: Any, group: str) -> Iterator[Any]:
        for proxy in registered(manager, group):
            if proxy.GetGlobalID() not in self._seen:
                self._seen.add(proxy.GetGlobalID())
                yield proxy

    def _on_register(self, manager: Any, _: str, is_stored: bool = False) -> None:
        window.remember()
        for source in self._new(manager, "sources"):
            if is_ours(source) and source.GetProperty("Estimated"):
                source.AddObserver("UpdateDataEvent", _refresh)
        for view in self._new(manager, "views"):
            if view.IsA("vtkSMRenderViewProxy"):
                view.GetProperty("Representations").AddObserver("ModifiedEvent", self._view_observer)
        for legend in self._new(manager, "scalar_bars"):
            legend.AddObserver("PropertyModifiedEvent", looks.hide_legend_of_colours)
        for display in self._new(manager, "representations"):
            source, port = next(outputs_behind(display), (None, 0))
            if source and is_ours(source) and not (is_stored or manager.GetInLoadXMLState()):
                looks.style(display, source, port)

    def _on_state(self, manager: Any, _: str) -> None:
        """States of earlier versions have no verdicts."""
        for view in (each for each in registered(manager, "views") if each.IsA("vtkSMRenderViewProxy")):
            self._complete(view, is_stored=True)

    def _on_shown(self, displays: Any, _: str) -> None:
        view = displays.GetParent()
        if not view.GetSessionProxyManager().GetInLoadXMLState():
            self._complete(view)

    def _complete(self, view: Any, is_stored: bool = False) -> None:
        listed = view.GetProperty("Representations")
        for display in [listed.GetProxy(n) for n in range(listed.GetNumberOfProxies())]:
            if display is None or display.GetGlobalID() in self._placed:
                continue
            self._placed.add(display.GetGlobalID())
            behind = list(outputs_behind(display))
            if not behind or not vtkSMPropertyHelper(display, "Visibility").GetAsInt():
                continue
            if not is_stored and behind[0][1] == port_named(behind[0][0], "Verdict"):
                looks.place_verdict(display, view)
            for source, _ in behind:
                if (port := port_named(source, "Verdict")) is not None and not view.FindRepresentation(source, port):
                    vtkSMParaViewPipelineControllerWithRendering().Show(source, port, view)
            for source, port in behind[1:] if not is_stored else ():
                if port != (overview := port_named(source, "Overview")) and overview is not None:
                    vtkSMParaViewPipelineControllerWithRendering().Hide(source, overview, view)


def _refresh(source: Any, _: str) -> None:
    """ParaView itself reads `Estimated` only when a filter is selected."""
    source.UpdatePropertyInformation()
    port = port_named(source, "Verdict")
    for consumer in map(source.GetConsumerProxy, range(source.GetNumberOfConsumers() if port is not None else 0)):
        if consumer and consumer.GetXMLName() == "TextSourceRepresentation":
            looks.colour_verdict(consumer, source)
