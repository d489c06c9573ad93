"""Loading the plugin on a pvserver, whose files the client cannot open."""

from __future__ import annotations

import sys
from typing import Any

from paraview.modules.vtkRemotingCore import vtkPVEnvironmentInformation, vtkPVFileInformation, vtkPVPythonInformation
from paraview.modules.vtkRemotingServerManager import vtkSMProxyManager

import jointpiv
import jointpiv_paraview
from jointpiv_paraview.client.proxies import set_properties

_MISSING = "the server lacks this plugin. On its machine, run 'jointpiv install-paraview', and start pvserver again."


def load_on_server(session: Any) -> str:
    """Load the server's own installation, unless the session has the filters. Returns what is wrong, or ""."""
    manager = session.GetSessionProxyManager()
    if not session.IsA("vtkSMSessionClient") or manager.HasDefinition("filters", "JointPIVSolve"):
        return ""
    plugins = vtkSMProxyManager.GetProxyManager().GetPluginManager()
    if not ((path := _plugin_file(session)) and plugins.LoadRemotePlugin(path, session)):
        return _MISSING
    loaded = plugins.GetRemoteInformation(session)
    names = (loaded.GetPluginName(n) for n in range(loaded.GetNumberOfPlugins()))
    versions = {loaded.GetPluginVersion(n) for n, name in enumerate(names) if name == "JointPIV"} - {"", None}
    if versions and jointpiv.__version__ not in versions:
        return f"the server has version {min(versions)}, and this machine {jointpiv.__version__}. Install the same."
    return ""


def _plugin_file(session: Any) -> str:
    """Where the installer puts it there; or else ours, if the server shares that folder and our Python's version.

    A client connects only to its own release of ParaView, but the last figure of the version may differ.
    """
    session.GatherInformation(session.DATA_SERVER_ROOT, python := vtkPVPythonInformation(), 0)
    if not python.GetPythonSupport():
        return ""
    theirs = ".".join(python.GetPythonVersion().split(".")[:2])
    release = f"paraview-{vtkSMProxyManager.GetVersionMajor()}.{vtkSMProxyManager.GetVersionMinor()}."
    exact = f"{release}{vtkSMProxyManager.GetVersionPatch()}-"
    home = _variable(session, "HOME")
    for data in filter(
        None, (_variable(session, "XDG_DATA_HOME"), f"{home}/.local/share", _variable(session, "LOCALAPPDATA"))
    ):
        names = _listing(session, f"{data}/jointpiv")
        if fitting := [name for name in names if name.startswith(release) and name.endswith(f"-python-{theirs}")]:
            return f"{data}/jointpiv/{max(fitting, key=lambda name: (name.startswith(exact), name))}/plugin/JointPIV.py"
    own = jointpiv_paraview._plugin_file()
    is_shared = "JointPIV.py" in _listing(session, own.removesuffix("JointPIV.py"))
    return own if is_shared and theirs == "{}.{}".format(*sys.version_info) else ""


def _variable(session: Any, name: str) -> str:
    return (
        _ask(session, "EnvironmentInformationHelper", vtkPVEnvironmentInformation(), Variable=name).GetVariable() or ""
    )


def _listing(session: Any, folder: str) -> list[str]:
    asked = {"Path": folder, "DirectoryListing": 1, "GroupFileSequences": 0}
    entries = _ask(session, "FileInformationHelper", vtkPVFileInformation(), **asked).GetContents()
    return [entries.GetItemAsObject(n).GetName() for n in range(entries.GetNumberOfItems())]


def _ask(session: Any, kind: str, answer: Any, **question: Any) -> Any:
    """Ask the server about its files, as the file dialog does."""
    helper = session.GetSessionProxyManager().NewProxy("misc", kind)
    helper.UnRegister(None)  # its maker's reference; Python holds its own
    helper.SetLocation(session.DATA_SERVER_ROOT)
    set_properties(helper, **question)
    helper.GatherInformation(answer)
    return answer
