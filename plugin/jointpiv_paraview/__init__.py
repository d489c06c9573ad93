"""jointpiv's ParaView plugin. In a script, call `load()`; with plain VTK, use `jointpiv_paraview.filters`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

__all__ = ["load"]


def load(namespace: dict[str, Any] | None = None) -> None:
    """Load the plugin, also on the server if one is connected.

    Its filters appear in `paraview.simple`, and in `namespace` or else the running script.
    """
    import sys

    from paraview import servermanager, simple

    import __main__

    if "JointPIV" not in sys.modules:
        simple.LoadPlugin(_plugin_file(), remote=False, ns=vars(simple))
    if servermanager.ActiveConnection and servermanager.ActiveConnection.IsRemote():
        from jointpiv.errors import JointPivError
        from jointpiv_paraview.client.server import load_on_server

        problem = load_on_server(servermanager.ActiveConnection.Session)
        if not hasattr(servermanager.filters, "JointPIVSolve"):
            raise JointPivError(problem)
    if not hasattr(simple, "JointPIVSolve"):
        simple.LoadPlugins(ns=vars(simple))  # with none, it only brings the names up to date
    names = {name: getattr(simple, name) for name in dir(simple) if name.startswith("JointPIV")}
    (vars(__main__) if namespace is None else namespace).update(names)


def _plugin_file() -> str:
    here = Path(__file__).parent
    installed = here.parent.parent / "plugin" / "JointPIV.py"
    return str(installed if installed.exists() else here / "JointPIV.py")
