"""The GUI's Output Messages window. A macro runs with a stand-in for it, which turns warnings into plain text."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from vtkmodules.vtkCommonCore import vtkOutputWindow

_STAND_IN = "pqPythonManagerOutputWindow"
_own: list[Any] = []


def remember() -> None:
    """Note the present window, unless a macro is running."""
    if not (window := vtkOutputWindow.GetInstance()).IsA(_STAND_IN):
        _own[:] = [window]


@contextmanager
def restored() -> Iterator[None]:
    """Within a macro, messages go where they would without it."""
    before = vtkOutputWindow.GetInstance()
    if before.IsA(_STAND_IN) and _own:
        vtkOutputWindow.SetInstance(_own[0])
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(before)
