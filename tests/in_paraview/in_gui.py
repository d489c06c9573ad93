"""Run by the GUI as a macro is, after a line that sets `experiment`. It presses the button, and writes gui.json."""

import json
from pathlib import Path

from paraview import servermanager, simple
from vtkmodules.vtkCommonCore import vtkOutputWindow

from jointpiv_paraview import button
from jointpiv_paraview.client import window

warnings = []


def note(*_):
    warnings.append(1)


with window.restored():
    vtkOutputWindow.GetInstance().AddObserver("WarningEvent", note)
simple.OpenDataFile(experiment)  # noqa: F821
button.press()
simple.SaveScreenshot("gui.png", simple.GetActiveView())
facts = {"remote": servermanager.ActiveConnection.IsRemote(), "selected": simple.GetActiveSource().Port}
Path("gui.json").write_text(json.dumps(facts | {"warned": bool(warnings)}))
