"""use_series.py EXPERIMENT MACRO: presses the button, steps through time, and prints what came of it."""

import json
import runpy
import sys

from paraview import servermanager, simple

from jointpiv.tracking import series


def offered(source, port=0):
    """As the Filters menu decides."""
    source.UpdatePipeline()
    names = []
    for name in (
        name for name in dir(simple) if name.startswith("JointPIV") and not name.endswith(("Reader", "Results"))
    ):
        slot = servermanager.ProxyManager().GetPrototypeProxy("filters", name).GetProperty("Input")
        slot.RemoveAllUncheckedProxies()
        slot.AddUncheckedInputConnection(source.SMProxy, port)
        names += [name.removeprefix("JointPIV")] * bool(slot.IsInDomains())
        slot.RemoveAllUncheckedProxies()
    return " ".join(names)


chunks = []
track = series.track_chunk
series.track_chunk = lambda *given: chunks.append(1) or track(*given)
recording = simple.OpenDataFile(sys.argv[1])
runpy.run_path(sys.argv[2])
solve = simple.FindSource("JointPIVSolve1")
facts = {"streamlines": simple.FindSource("Streamlines").GetDataInformation().GetNumberOfCells()}
facts["selected"] = simple.GetActiveSource().Port
facts["legends"] = sum(
    each.Visibility for each in simple.GetActiveView().Representations if "ScalarBar" in each.GetXMLName()
)
facts["estimated"] = solve.GetPropertyValue("Estimated")
facts["offered"] = [offered(recording), offered(solve), offered(solve, 1)]
facts["offered"] += [offered(simple.Wavelet()), offered(simple.GroupDatasets(Input=[simple.Wavelet()]))]

simple.SetActiveSource(solve)
paths = simple.TemporalParticlesToPathlines(Input=solve, MaskPoints=1, MaxStepDistance=[99] * 3)
tracks = simple.JointPIVTracks(Input=recording, Trail=3)
for time in recording.TimestepValues[:6]:
    for each in (paths, tracks):
        each.UpdatePipeline(time)
lines = servermanager.Fetch(paths)
cells = (lines.GetCell(n).GetPoints() for n in range(lines.GetNumberOfCells()))
facts["paths"] = [[each.GetPoint(n) for n in range(each.GetNumberOfPoints())] for each in cells]
print(json.dumps(facts | {"chunks": len(chunks)}))
