"""imported_tracks.py TRACKS DT VISCOSITY: saves the pressure at the sixth frame, and prints the time steps."""

import json
import sys

from paraview import simple

tracks = simple.JointPIVTrackReader(FileName=sys.argv[1], FrameInterval=float(sys.argv[2]))
flow = simple.JointPIVFlowFromTracks(Input=tracks, KinematicViscosity=float(sys.argv[3]))
flow.UpdatePipelineInformation()
times = list(flow.TimestepValues)
flow.UpdatePipeline(times[5])
simple.SetActiveSource(flow)
pressure = simple.JointPIVPressure(Input=flow)
simple.CreateWriter("imported.vti", pressure).UpdatePipeline(times[5])
print(json.dumps({"times": times, "clock": list(simple.GetTimeKeeper().TimestepValues)}))
