"""jointpiv demo."""

from __future__ import annotations

import argparse
import sys

from jointpiv.cli.main import FAILED
from jointpiv.cli.run import Run
from jointpiv.errors import InputError, JointPivError
from jointpiv.files.atomic import check_writable, write_text
from jointpiv.paraview_setup.programs import draw_result
from jointpiv.recording.recording import open_recording
from jointpiv.results.summary import describe_recording
from jointpiv.synthetic.case import Case
from jointpiv.synthetic.scoring import score

DEMO = Case(ppp=0.1, size=(288, 224, 224), flow="ring")
_MARK = ".jointpiv-demo"


def main(arguments: argparse.Namespace) -> int:
    folder = arguments.output
    check_writable(folder)
    if folder.exists() and any(folder.iterdir()) and not (folder / _MARK).exists():
        raise InputError(
            f"{folder}: the folder holds other files, which the demo might replace. Give an empty one with -o."
        )
    write_text(folder / _MARK, "Everything here was made by 'jointpiv demo', which may replace it.\n")
    recording = open_recording(DEMO.write(folder))
    run = Run(recording, recording.settings, folder / "result")
    run.say(*describe_recording(recording))
    result = run.solve(0)
    run.write(0, result)
    error = score(DEMO, result.particles, result.flow)
    run.say(
        f"Against the truth ({DEMO.tracks.shape[1]:,} particles in a vortex ring): precision {error.precision:.2f} %, "
        f"recall {error.recall:.2f} %,",
        f"  position error {error.position_error:.3f} voxels, flow error (AEE) {error.aee:.3f} voxels",
    )
    run.finish()
    try:
        draw_result(folder / "result", folder / "demo.png")
    except JointPivError as failure:
        print(f"jointpiv: no picture was drawn: {failure}", file=sys.stderr)
        return 0 if isinstance(failure, InputError) else FAILED  # having no ParaView is no failure
    run.say(f"ParaView drew {folder / 'demo.png'}")
    return run.status
