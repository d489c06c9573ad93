"""Run by pvbatch: draw_result.py RESULT_FOLDER PICTURE. It reads the result files, so it needs no plugin."""

import runpy
import sys
from pathlib import Path

from paraview import simple

scene = runpy.run_path(str(Path(__file__).resolve().parent.parent / "scene.py"))
particles, flow = (simple.OpenDataFile(str(Path(sys.argv[1]) / f"{name}.pvd")) for name in ("particles", "flow"))
view = scene["show"](particles, flow, *scene["slice_and_streamlines"](flow))
simple.SaveScreenshot(sys.argv[2], view, ImageResolution=view.ViewSize)
