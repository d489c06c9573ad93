"""in_parallel.py EXPERIMENT SERIES RESULTS FOLDER [PORT]: saves what each kind of filter gives, as a table.

With a port, it first connects to a pvserver there. The paths are the server's.
"""

import sys

from paraview import simple

import jointpiv_paraview
from jointpiv_paraview import scene

experiment, series, results, folder, *port = sys.argv[1:]
if port:
    simple.Connect("127.0.0.1", int(port[0]))
jointpiv_paraview.load()


def save(name, source, time=0.0, **options):
    simple.CreateWriter(f"{folder}/{name}.csv", source, Precision=17, **options).UpdatePipeline(time)


reader = simple.OpenDataFile(experiment)
view = simple.CreateView("RenderView", ViewSize=[300, 200], RemoteRenderThreshold=0)
for output in (0, 1):
    simple.Show(simple.OutputPort(reader, output), view).Opacity = 0.9  # ranks must then share out its blocks
    simple.Render(view)
solve = simple.JointPIVSolve(Input=reader)
flow = simple.OutputPort(solve, 1)
save("particles", solve)
save("projected", simple.JointPIVDivergenceFree(Input=flow))
save("regridded", simple.JointPIVFlowFromParticles(Input=solve))
save("images", simple.OutputPort(simple.JointPIVImages(Input=solve), 1))
cut, lines = scene.slice_and_streamlines(flow)
scene.draw(solve, flow, cut, lines)
save("slice", cut)
save("streamlines", lines)

# Other filters' pieces, which only all ranks together can make.
resampled = simple.ResampleToImage(Input=flow, SamplingDimensions=[9, 8, 7])
save("resampled", simple.JointPIVDivergenceFree(Input=resampled))
sphere = simple.Sphere(Radius=0.3, ThetaResolution=12, PhiResolution=12)
body = simple.JointPIVBody(Input=solve.Input, Surface=sphere)
body.UpdatePipeline()

# Other time steps than the one that is asked for.
recording = simple.JointPIVReader(FileName=series)
save("tracked", simple.JointPIVSolve(Input=recording), recording.TimestepValues[1])
stored = simple.JointPIVResults(FileName=results)
save("tracks", simple.OutputPort(stored, 2))
save("statistics", simple.JointPIVStatistics(Input=simple.OutputPort(stored, 1)))
solve.UpdatePropertyInformation()
print(solve.GetPropertyValue("Estimated"))
