"""imported_tracks.py TRACKS DT VISCOSITY FILES...: saves the pressure at the sixth frame.

It prints the time steps, and which reader opens each of the further files.
"""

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
facts = {"times": times, "clock": list(simple.GetTimeKeeper().TimestepValues)}
print(json.dumps(facts | {"readers": [simple.OpenDataFile(name).GetXMLName() for name in sys.argv[4:]]}))
