"""open_state.py STATE DATA_FOLDER: prints the recording's file, and the size of every output. It loads no plugin.

With a body, it adds how close the slice and the streamlines come to the origin.
"""

import json
import math
import sys

from paraview import servermanager, simple

simple.LoadState(sys.argv[1], data_directory=sys.argv[2], restrict_to_data_directory=True)
simple.RenderAllViews()
sizes = {}
for (name, _), source in simple.GetSources().items():
    source.UpdatePipeline(simple.GetTimeKeeper().Time)
    ports = (port for port in range(source.GetNumberOfOutputPorts()) if source.GetOutputPortName(port) != "Verdict")
    facts = list(map(source.SMProxy.GetDataInformation, ports))
    sizes[name] = min(each.GetNumberOfPoints() or each.GetNumberOfRows() for each in facts)
innermost = {}
for name in ("Slice", "Streamlines") if "Body" in sizes else ():
    data = servermanager.Fetch(simple.FindSource(name))
    innermost[name] = min(math.hypot(*data.GetPoint(n)) for n in range(data.GetNumberOfPoints()))
print(json.dumps({"file": simple.FindSource("Recording").FileName, "sizes": sizes, "innermost": innermost}))
