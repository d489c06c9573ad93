"""What the plugin does where the user is: in the GUI or in a script, whether the filters run there or on a server.

Python's garbage collector empties an observer that only VTK refers to, and VTK then crashes on it. So every observer
here is a module's function, or is kept in a module's variable.
"""

from __future__ import annotations

import functools
from typing import Any

from paraview.modules.vtkRemotingCore import vtkProcessModule

from jointpiv_paraview.client.displays import Displays
from jointpiv_paraview.client.server import load_on_server

_AFTER_THE_GUI = -1.0  # an observer's priority; the GUI must know of a server before that gets a plugin
_by_session: dict[int, Displays] = {}


@functools.cache
def watch_sessions() -> None:
    """Look after the present sessions, and each later one. A server has nothing to do here."""
    process = vtkProcessModule.GetProcessModule()
    if process and process.GetProcessType() in (process.PROCESS_CLIENT, process.PROCESS_BATCH):
        process.AddObserver("ConnectionCreatedEvent", _meet_sessions, _AFTER_THE_GUI)
        _meet_sessions(process, "")


def _meet_sessions(process: Any, _: str) -> None:
    sessions = process.NewSessionIterator()
    sessions.UnRegister(None)  # its maker's reference; Python holds its own
    sessions.InitTraversal()
    while not sessions.IsDoneWithTraversal():
        manager = sessions.GetCurrentSession().GetSessionProxyManager()  # only the rank that runs a script has one
        if manager and (number := sessions.GetCurrentSessionId()) not in _by_session:
            _by_session[number] = Displays(manager)
            if problem := load_on_server(sessions.GetCurrentSession()):
                print(f"jointpiv: {problem}")
        sessions.GoToNextItem()
