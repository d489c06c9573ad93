"""Aborting from the keyboard.

Before 6.1, ParaView's own abort button is off while a filter runs, and its window takes no events. So the state of
the Esc key is read from the system. It must be held, so that a tap in another program aborts nothing.
"""

from __future__ import annotations

import ctypes
import ctypes.util
import functools
import sys
import time
from collections.abc import Callable
from pathlib import Path

_HOLD = 0.5  # seconds
_X11_ESCAPE = 0xFF1B
_WINDOWS_ESCAPE = 0x1B
_MAC_ESCAPE = 53

count = 0  # of aborted executions, by which a filter tells an aborted input from a failed one
remedy = "Its output stays empty until you press Run Again, or change a property."


def is_offered() -> bool:
    """Only in ParaView's window, and only where the keyboard can be read."""
    if "paraview" not in sys.modules:
        return False
    from paraview.modules.vtkRemotingCore import vtkProcessModule

    process = vtkProcessModule.GetProcessModule()
    return bool(process and Path(process.GetProgramPath()).name.startswith("paraview") and _escape_reader())


def is_asked() -> bool:
    """Whether the user is holding Esc."""
    is_down = _escape_reader() if is_offered() else None
    deadline = time.monotonic() + _HOLD
    while is_down and is_down():
        if time.monotonic() > deadline:
            return True
        time.sleep(0.02)
    return False


@functools.cache
def _escape_reader() -> Callable[[], bool] | None:
    try:
        if sys.platform == "win32":
            return lambda: bool(ctypes.windll.user32.GetAsyncKeyState(_WINDOWS_ESCAPE) & 0x8000)
        return _mac_reader() if sys.platform == "darwin" else _x11_reader()
    except (OSError, AttributeError):
        return None


def _mac_reader() -> Callable[[], bool]:
    key_state = ctypes.CDLL(ctypes.util.find_library("ApplicationServices")).CGEventSourceKeyState
    key_state.restype = ctypes.c_bool
    return lambda: bool(key_state(0, _MAC_ESCAPE))


def _x11_reader() -> Callable[[], bool] | None:
    x11 = ctypes.CDLL("libX11.so.6")
    keys = (ctypes.c_ubyte * 32)()
    x11.XOpenDisplay.restype = ctypes.c_void_p
    x11.XKeysymToKeycode.restype = ctypes.c_ubyte
    if not (display := ctypes.c_void_p(x11.XOpenDisplay(None))):
        return None
    byte, bit = divmod(x11.XKeysymToKeycode(display, ctypes.c_ulong(_X11_ESCAPE)), 8)

    def is_down() -> bool:
        x11.XQueryKeymap(display, keys)
        return bool(keys[byte] >> bit & 1)

    return is_down
