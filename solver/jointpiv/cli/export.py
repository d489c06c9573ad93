"""jointpiv export."""

from __future__ import annotations

import argparse

from jointpiv.campaign.exporting import export
from jointpiv.cli.main import UNRELIABLE
from jointpiv.cli.printer import Printer
from jointpiv.settings import Settings


def main(arguments: argparse.Namespace) -> int:
    """Convert a folder of results. Returns the exit code."""
    printer = Printer(Settings(), arguments.quiet)
    count, unreliable = export(arguments.results, arguments.output, arguments.format, printer)
    if unreliable:
        printer.notice(f"{unreliable} of the {count} results are unreliable. Their `reliable` is 0.")
    printer.say(f"The files are in {arguments.output or arguments.results}.")
    return UNRELIABLE if unreliable else 0
