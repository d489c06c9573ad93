"""Finding one's way among ParaView's proxies."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from paraview.modules.vtkRemotingServerManager import vtkSMPropertyHelper, vtkSMProxyIterator


def registered(manager: Any, group: str) -> list[Any]:
    """A session's proxies of one group."""
    proxies = vtkSMProxyIterator()
    proxies.SetSessionProxyManager(manager)
    proxies.SetModeToOneGroup()
    proxies.Begin(group)
    found = []
    while not proxies.IsAtEnd():
        found.append(proxies.GetProxy())
        proxies.Next()
    return found


def is_ours(source: Any) -> bool:
    """Whether a source is one of the plugin's."""
    return bool(source.GetXMLName().startswith("JointPIV"))


def port_named(source: Any, name: str) -> int | None:
    """The number of one of our sources' outputs, or None."""
    ports = range(source.GetNumberOfOutputPorts() if is_ours(source) else 0)
    return next((port for port in ports if source.GetOutputPortName(port) == name), None)


def outputs_behind(consumer: Any) -> Iterator[tuple[Any, int]]:
    """The source and port of each output that a display or a filter depends on, the nearest first."""
    if (found := consumer.GetProperty("Input")) is None or not found.IsA("vtkSMInputProperty"):
        return
    for n in range(found.GetNumberOfProxies()):
        if source := found.GetProxy(n):
            yield source, found.GetOutputPortForConnection(n)
            yield from outputs_behind(source)


def set_properties(proxy: Any, **values: Any) -> None:
    """By their XML names. Those that this version of ParaView lacks are left out."""
    for name, value in values.items():
        if proxy.GetProperty(name):
            for n, entry in enumerate(value if isinstance(value, tuple) else (value,)):
                vtkSMPropertyHelper(proxy, name).Set(n, entry)
    proxy.UpdateVTKObjects()
