"""default_filters.py EXPERIMENT [calculator]: prints how many points each filter gives with its default settings."""

import sys

from paraview import simple

import jointpiv_paraview


def on(source, stage, **properties):
    """As in the GUI: ParaView takes a new filter's defaults from the source that is selected."""
    source.UpdatePipeline()
    simple.SetActiveSource(source)
    return stage(Input=source, **properties)


jointpiv_paraview.load()
recording = simple.OpenDataFile(sys.argv[1])
solve = simple.JointPIVSolve(Input=recording)
solve.UpdatePipeline()
flow = simple.OutputPort(solve, 1)
foreign = simple.Calculator(Input=simple.Wavelet(), Function="coords*RTData")
stages = {
    "slice": on(flow, simple.Slice),
    "streamlines": on(flow, simple.StreamTracer),
    "arrows": on(flow, simple.Glyph),
    "particle_arrows": on(solve, simple.Glyph),
    "regridded": on(on(solve, simple.JointPIVFlowFromParticles), simple.Slice),
    "tomogram": on(on(recording, simple.JointPIVTomography), simple.Contour),
    "foreign": on(on(foreign, simple.JointPIVDivergenceFree), simple.StreamTracer),
}
if "calculator" in sys.argv:
    stages["calculator"] = on(flow, simple.PythonCalculator, Expression="mag(velocity)")
assert stages["arrows"].OrientationArray[1] == stages["particle_arrows"].OrientationArray[1] == "velocity"
for name, stage in stages.items():
    stage.UpdatePipeline()
    print(name, stage.GetDataInformation().GetNumberOfPoints())
