"""Rebuilds the states in this folder, on the demo's recordings. Run it with jointpiv's own Python.

Use the oldest ParaView that should open them, with the plugin installed.
"""

import tempfile
from pathlib import Path

from jointpiv.cli.demo import BODY_FILE, SERIES_FILE, write_demo
from jointpiv.files.atomic import write_text
from jointpiv.paraview_setup.programs import ParaView

here = Path(__file__).resolve().parent
paraview = ParaView.find()
with tempfile.TemporaryDirectory() as name:
    scratch = Path(name).resolve()
    ring = write_demo(scratch / "demo")
    series = scratch / "demo" / SERIES_FILE
    body = scratch / "demo" / BODY_FILE
    paraview.run("pvbatch", here.parent / "plugin" / "examples" / "chain.py", ring, scratch, draws=True)
    for scene, experiment in {"flow": ring, "calibration": ring, "series": series, "body": body}.items():
        paraview.run("pvbatch", here / "scenes.py", scene, experiment, scratch / f"{scene}.pvsm", draws=True)
    for state in scratch.glob("*.pvsm"):
        write_text(here / state.name, state.read_text("utf-8").replace(f"{scratch}/", ""))
