"""jointpiv doctor."""

from __future__ import annotations

import argparse

from jointpiv.cli.main import FAILED
from jointpiv.paraview_setup.diagnosis import diagnose


def main(arguments: argparse.Namespace) -> int:
    """Print the findings. Returns the exit code."""
    problems = 0
    for finding in diagnose(arguments.paraview):
        print(f"{finding.kind + ':':9}{finding.text}", flush=True)
        problems += finding.kind == "problem"
    return FAILED if problems else 0
