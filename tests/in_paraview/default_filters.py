"""default_filters.py EXPERIMENT: prints how many points each filter gives with its default settings."""

import sys

from paraview import simple

import jointpiv_paraview

jointpiv_paraview.load()
recording = simple.OpenDataFile(sys.argv[1])
solve = simple.JointPIVSolve(Input=recording)
solve.UpdatePipeline()
flow = simple.OutputPort(solve, 1)
foreign = simple.Calculator(Input=simple.Wavelet(), Function="coords*RTData")
stages = {
    "slice": simple.Slice(Input=flow),
    "streamlines": simple.StreamTracer(Input=flow),
    "arrows": simple.Glyph(Input=flow),
    "particle_arrows": simple.Glyph(Input=solve),
    "regridded": simple.Slice(Input=simple.JointPIVFlowFromParticles(Input=solve)),
    "tomogram": simple.Contour(Input=simple.JointPIVTomography(Input=recording)),
    "foreign": simple.StreamTracer(Input=simple.JointPIVDivergenceFree(Input=foreign)),
    "calculator": simple.PythonCalculator(Input=flow, Expression="mag(velocity)"),
}
assert stages["arrows"].OrientationArray[1] == stages["particle_arrows"].OrientationArray[1] == "velocity"
for name, stage in stages.items():
    stage.UpdatePipeline()
    print(name, stage.GetDataInformation().GetNumberOfPoints())
