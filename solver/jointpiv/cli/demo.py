"""jointpiv demo."""

from __future__ import annotations

import argparse
import shutil
import sys
from pathlib import Path

from jointpiv.campaign.job import Job
from jointpiv.campaign.ranks import Ranks
from jointpiv.campaign.running import run_job
from jointpiv.cli.main import FAILED
from jointpiv.cli.printer import Printer
from jointpiv.errors import InputError, JointPivError
from jointpiv.export.folder import result_path
from jointpiv.export.summary import describe_recording
from jointpiv.export.vtk.files import read_flow, read_points
from jointpiv.files.atomic import check_writable, write_text
from jointpiv.opening import open_recording
from jointpiv.paraview_setup.programs import draw_result
from jointpiv.synthetic.case import Case
from jointpiv.synthetic.photographs import Scene
from jointpiv.synthetic.plates import Plate
from jointpiv.synthetic.scoring import score
from jointpiv.synthetic.time_series import TimeSeries

DEMO = Case(ppp=0.1, size=(288, 224, 224), flow="ring")
SERIES = TimeSeries(ppp=0.05, size=(224, 160, 128), flow="vortices", exposures=16)
SERIES_FILE = Path("series", "series.toml")  # a name of its own, as ParaView finds a state's moved files by name
BODY = TimeSeries(ppp=0.05, size=(224, 160, 160), flow="sphere", exposures=8)
BODY_FILE = Path("body", "body.toml")
TARGET = Scene(Plate(spacing=1.2, counts=(13, 11)), depths=(-5.6, -2.8, 0.0, 2.8, 5.6))
_MARK = ".jointpiv-demo"


def main(arguments: argparse.Namespace) -> int:
    """Write, solve, score and draw the demo. Returns the exit code."""
    folder = arguments.output
    check_writable(folder)
    if folder.exists() and any(folder.iterdir()) and not (folder / _MARK).exists():
        raise InputError(
            f"{folder}: the folder holds other files, which the demo might replace. Give an empty one with -o."
        )
    write_text(folder / _MARK, "Everything here was made by 'jointpiv demo', which may replace it.\n")
    results = folder / "result"
    shutil.rmtree(results, ignore_errors=True)
    recording = open_recording(write_demo(folder))
    printer = Printer(recording.settings, quiet=False)
    printer.say("\n".join(describe_recording(recording)))
    outcomes = run_job(Job(recording, results, recording.settings, slice(None)), Ranks(), printer)
    status = printer.exit_code(outcomes, results)
    error = score(DEMO, read_points(result_path(results, "particles", 0)), read_flow(result_path(results, "flow", 0)))
    print(
        f"Against the truth ({DEMO.tracks.shape[1]:,} particles in a vortex ring): precision {error.precision:.2f} %, "
        f"recall {error.recall:.2f} %,\n"
        f"  position error {error.position_error:.3f} voxels, flow error (AEE) {error.aee:.3f} voxels\n"
        f"A time series to try is {folder / SERIES_FILE}, and one around a sphere {folder / BODY_FILE}\n"
        f"To calibrate the ring's cameras from photographs: jointpiv calibrate {folder / 'target.toml'}"
    )
    try:
        draw_result(results, folder / "demo.png")
    except JointPivError as failure:
        print(f"jointpiv: no picture was drawn: {failure}", file=sys.stderr)
        return 0 if isinstance(failure, InputError) else FAILED  # having no ParaView is no failure
    print(f"ParaView drew {folder / 'demo.png'}")
    return status


def write_demo(folder: Path) -> Path:
    """All three recordings, and photographs of a target in the vortex ring's cameras. Its experiment is returned."""
    TARGET.write(folder, DEMO.views)
    SERIES.write((folder / SERIES_FILE).parent, SERIES_FILE.name)
    BODY.write((folder / BODY_FILE).parent, BODY_FILE.name)
    return DEMO.write(folder)
