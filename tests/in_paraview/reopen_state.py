"""Run by pvbatch: reopen_state.py [EXPERIMENT]. It saves a scene or else loads that, and then can solve nothing."""

import json
import sys

from paraview import simple

import jointpiv
from jointpiv_paraview import button


def shown():
    simple.Render(view := simple.GetRenderViews()[0])
    legends = (each for each in view.Representations if each.GetXMLName() == "ScalarBarWidgetRepresentation")
    particles = simple.FindSource("JointPIVSolve1").GetDataInformation().GetNumberOfPoints()
    return particles, sorted(each.Title for each in legends if each.Visibility)


if sys.argv[1:]:
    simple.OpenDataFile(sys.argv[1])
    button.press()
    simple.SaveState("reopened.pvsm")
else:
    sys.modules[jointpiv.solve.__module__].solve_pair = None
    simple.LoadState("reopened.pvsm")
facts = {"shown": shown()}
view = simple.GetRenderViews()[0]
display = simple.Show(simple.FindSource("JointPIVSolve1"), view)
simple.ColorBy(display, ("POINTS", "uncertainty"))
display.SetScalarBarVisibility(view, True)
simple.GetScalarBar(simple.GetColorTransferFunction("speed"), view).Title = "|u|"
facts["recoloured"] = shown()[1]
print(json.dumps(facts))
