"""show_verdicts.py DOUBTFUL SOUND OLD_STATE: draws only a slice of each flow, and the first again from two states.

It prints how an overview is shown, whether it still is beside a result, and the vectors that a filter takes.
"""

import os
import sys

from paraview import simple


def picture(name, view):
    simple.SaveScreenshot(f"{name}.png", view, ImageResolution=view.ViewSize)


for name, experiment in zip(("doubtful", "sound"), sys.argv[1:3], strict=True):
    view = simple.CreateView("RenderView", ViewSize=[800, 500])
    simple.AssignViewToLayout(view, simple.CreateLayout(name))
    reader = simple.OpenDataFile(experiment)
    overview = simple.Show(simple.OutputPort(reader, 1), view)
    solve = simple.JointPIVSolve(Input=reader)
    flow = simple.OutputPort(solve, 1)
    cut = simple.Slice(Input=flow)
    simple.Show(cut, view)
    picture(name, view)
    if name == "doubtful":
        simple.SaveState("doubtful.pvsm")
        simple.HideAll(view)
        simple.Show(cut, view)
        picture("again", view)
        simple.Hide(simple.OutputPort(solve, 2), view)
        picture("hidden", view)

simple.Sphere().UpdatePipeline()  # it is now the active source, and has Normals
projected = simple.JointPIVDivergenceFree(Input=flow)
projected.UpdatePipeline()
print(overview.GetPropertyValue("Representation").GetData(), overview.Visibility, projected.Vectors[1])
simple.LoadState("doubtful.pvsm")
picture("state", simple.GetRenderViews()[-1])
simple.LoadState(sys.argv[3], data_directory=os.path.dirname(sys.argv[1]), restrict_to_data_directory=True)
picture("old", simple.GetRenderViews()[-1])
