"""Loading the plugin on a pvserver, whose files the client cannot see."""

from __future__ import annotations

import json
import sys
from typing import Any

from paraview.modules.vtkRemotingServerManager import vtkSMPropertyHelper, vtkSMProxyManager

import jointpiv
import jointpiv_paraview

_VTK_TABLE = 19

# It runs on the server. Its answer is an array's name, as the client is told those without fetching any data.
_QUESTION = """
import json, os, sys
from vtkmodules.vtkCommonCore import vtkIntArray
try:
    import jointpiv_paraview
    path = jointpiv_paraview._plugin_file()
except (ImportError, AttributeError):
    path = {own!a} if os.path.isfile({own!a}) and sys.version_info[:2] == {python} else ""
answer = vtkIntArray()
answer.SetName(json.dumps(path))
answer.InsertNextValue(1)
self.GetOutputDataObject(0).GetFieldData().AddArray(answer)
"""
_MISSING = "the server's ParaView lacks this plugin. On that machine, run 'jointpiv install-paraview', and start pvserver again."


def load_on_server(session: Any) -> str:
    """Load the server's own installation, unless the session has the filters. Returns what is wrong, or ""."""
    manager = session.GetSessionProxyManager()
    if not session.IsA("vtkSMSessionClient") or _has(manager, "filters", "JointPIVSolve"):
        return ""
    plugins = vtkSMProxyManager.GetProxyManager().GetPluginManager()
    if not ((path := _plugin_file(manager)) and plugins.LoadRemotePlugin(path, session)):
        return _MISSING
    loaded = plugins.GetRemoteInformation(session)
    names = (loaded.GetPluginName(n) for n in range(loaded.GetNumberOfPlugins()))
    versions = {loaded.GetPluginVersion(n) for n, name in enumerate(names) if name == "JointPIV"}
    if versions and jointpiv.__version__ not in versions:
        return f"the server has version {min(versions)}, and this machine {jointpiv.__version__}. Install the same."
    return ""


def _has(manager: Any, group: str, name: str) -> bool:
    return bool(manager.GetProxyDefinitionManager().HasDefinition(group, name))


def _plugin_file(manager: Any) -> str:
    """Its own, or else ours if it shares that folder and our Python's version."""
    if not _has(manager, "sources", "ProgrammableSource"):
        return ""
    source = manager.NewProxy("sources", "ProgrammableSource")
    source.UnRegister(None)  # NewProxy's reference; Python holds its own
    vtkSMPropertyHelper(source, "OutputDataSetType").Set(_VTK_TABLE)
    vtkSMPropertyHelper(source, "Script").Set(
        _QUESTION.format(own=jointpiv_paraview._plugin_file(), python=sys.version_info[:2])
    )
    source.UpdateVTKObjects()
    source.UpdatePipeline()
    arrays = source.GetDataInformation().GetFieldDataInformation()
    return str(json.loads(arrays.GetArrayInformation(0).GetName())) if arrays.GetNumberOfArrays() else ""
