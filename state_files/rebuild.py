"""Rebuilds chain.pvsm from the example script, on the demo's experiment. Run it with jointpiv's own Python."""

import tempfile
from pathlib import Path

from jointpiv.cli.demo import DEMO
from jointpiv.files.atomic import write_text
from jointpiv.paraview_setup.programs import ParaView

here = Path(__file__).resolve().parent
with tempfile.TemporaryDirectory() as scratch:
    experiment = DEMO.write(Path(scratch) / "demo")
    ParaView.find().run("pvbatch", here.parent / "plugin" / "examples" / "chain.py", experiment, scratch, draws=True)
    state = (Path(scratch) / "chain.pvsm").read_text()
write_text(here / "chain.pvsm", state.replace(str(experiment), "demo/experiment.toml"))
