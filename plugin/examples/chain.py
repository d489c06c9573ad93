"""The whole chain in ParaView: recording -> proposals -> joint solve -> projection -> slice and streamlines.

    pvbatch chain.py EXPERIMENT OUTPUT_FOLDER

It writes the first pair's particles, flow, slice and streamlines, a picture, and the pipeline as a state.
Under mpiexec each rank writes its piece, and files such as particles_0000.pvtp list those.
Without a screen, put `xvfb-run -a -s "-screen 0 1600x1000x24 -noreset"` in front.
"""

import sys
from pathlib import Path

from paraview import servermanager, simple

import jointpiv_paraview
from jointpiv_paraview import scene

if len(sys.argv) != 3:
    sys.exit(__doc__)
experiment = sys.argv[1]
folder = Path(sys.argv[2])

jointpiv_paraview.load()
recording = simple.JointPIVReader(FileName=experiment, registrationName="Recording")
proposals = simple.JointPIVProposals(Input=recording, registrationName="Proposals")
solve = simple.JointPIVSolve(Input=recording, StartingParticles=proposals, registrationName="Solve")
solve.UpdatePipeline()
if not solve.GetDataInformation().GetNumberOfPoints():
    sys.exit(1)  # the filter that failed has said why
flow = simple.JointPIVDivergenceFree(Input=simple.OutputPort(solve, 1), registrationName="Divergence-free flow")
cut, lines = scene.slice_and_streamlines(flow)
view = scene.show(solve, flow, cut, lines)

folder.mkdir(parents=True, exist_ok=True)
dot = ".p" if servermanager.ActiveConnection.GetNumberOfDataPartitions() > 1 else "."
for name, source in {
    "particles_0000.vtp": solve,
    "flow_0000.vti": flow,
    "slice.vtp": cut,
    "streamlines.vtp": lines,
}.items():
    simple.SaveData(str(folder / name.replace(".", dot)), proxy=source)
simple.SaveScreenshot(str(folder / "chain.png"), view, ImageResolution=view.ViewSize)
simple.SaveState(str(folder / "chain.pvsm"))
