"""load_state.py STATE DATA_FOLDER OUTPUT_FOLDER"""

import sys
from pathlib import Path

from paraview import simple

import jointpiv_paraview

jointpiv_paraview.load()
simple.LoadState(sys.argv[1], data_directory=sys.argv[2], restrict_to_data_directory=True)
print(simple.FindSource("Recording").FileName)
Path(sys.argv[3]).mkdir()
files = {
    "Solve": "particles_0000.vtp",
    "Divergence-free flow": "flow_0000.vti",
    "Slice": "slice.vtp",
    "Streamlines": "streamlines.vtp",
}
for source, name in files.items():
    simple.SaveData(str(Path(sys.argv[3]) / name), proxy=simple.FindSource(source))
