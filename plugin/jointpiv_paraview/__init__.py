"""jointpiv's ParaView plugin. In a script, call `load()`; with plain VTK, use `jointpiv_paraview.filters`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

__all__ = ["load"]


def load(namespace: dict[str, Any] | None = None) -> None:
    """Load the plugin. Its filters appear in `paraview.simple`, and in `namespace` or else the running script."""
    from paraview import servermanager, simple

    import __main__

    here = Path(__file__).parent
    installed = here.parent.parent / "plugin" / "JointPIV.py"
    if not hasattr(servermanager.filters, "JointPIVSolve"):
        simple.LoadPlugin(str(installed if installed.exists() else here / "JointPIV.py"), remote=False, ns=vars(simple))
    names = {name: getattr(simple, name) for name in dir(simple) if name.startswith("JointPIV")}
    (vars(__main__) if namespace is None else namespace).update(names)
