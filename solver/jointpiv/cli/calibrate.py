"""jointpiv calibrate."""

from __future__ import annotations

import argparse
import sys

from jointpiv.campaign.calibrating import calibrate_into
from jointpiv.cli.main import UNRELIABLE, warn
from jointpiv.cli.progress_bar import progress_bar
from jointpiv.export.folder import REPORT
from jointpiv.export.summary import describe_calibration
from jointpiv.recording.formats import read_target
from jointpiv.recording.target import Target
from jointpiv.targets.calibrating import TargetCalibration
from jointpiv.targets.verdict import extent_of


def main(arguments: argparse.Namespace) -> int:
    """Write the markers, the cameras and the report. Returns the exit code."""
    target = read_target(arguments.target)
    with progress_bar("calibrating", arguments.quiet, first_run=False) as progress:
        result = calibrate_into(target, arguments.output, progress, warn)
    if not arguments.quiet:
        print(*_describe(target, result), sep="\n")
        print(f"Look at {arguments.output / REPORT}. An experiment's 'calibration' can be cameras/camera_K.json there.")
    for remark in result.remarks:
        print(f"jointpiv: {'note' if remark in result.notes else 'warning'}: {remark}", file=sys.stderr)
    return UNRELIABLE if result.failures else 0


def _describe(target: Target, result: TargetCalibration) -> list[str]:
    """A line on the markers, and one on each camera."""
    lines = [
        f"{target.path}: {len(result.points):,} markers in {len(result.shown)} photographs, {extent_of(result.points)}"
    ]
    for k, (calibration, held_out) in enumerate(zip(result.calibrations, result.held_out, strict=True)):
        kept = result.kept(k)
        lines.append(
            f"  camera {k + 1}: {describe_calibration(calibration)}"
            + (f" ({held_out:.3f} held out)" if held_out else "")
            + f", {kept.sum():,} markers, {(~kept).sum()} dropped"
        )
    return lines
