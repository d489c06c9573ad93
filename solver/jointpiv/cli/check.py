"""jointpiv check."""

from __future__ import annotations

import argparse

from jointpiv.campaign.checking import check_recording
from jointpiv.cli.main import FAILED
from jointpiv.cli.progress_bar import progress_bar
from jointpiv.export.summary import describe_recording
from jointpiv.opening import open_recording


def main(arguments: argparse.Namespace) -> int:
    """Print the findings. Returns the exit code."""
    recording = open_recording(arguments.experiment)
    print(*describe_recording(recording), sep="\n", flush=True)
    with progress_bar("checking") as progress:
        findings = check_recording(recording, progress)
    print(
        *findings.facts,
        *(f"note: {note}" for note in findings.notes),
        *(f"to mend: {fault}" for fault in findings.faults),
        sep="\n",
    )
    print("This experiment is unlikely to work as it is." if findings.faults else "This experiment should work.")
    return FAILED if findings.faults else 0
