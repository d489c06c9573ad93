"""jointpiv assimilate."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path

from jointpiv.campaign.assimilating import AssimilationRun
from jointpiv.campaign.ranks import Ranks
from jointpiv.cli.main import FAILED, UNRELIABLE, overrides
from jointpiv.cli.printer import Printer
from jointpiv.errors import JointPivError
from jointpiv.export.folder import OPENER
from jointpiv.export.vtk.files import read_surface
from jointpiv.importing import open_tracks
from jointpiv.settings import Settings
from jointpiv.volume import Volume
from jointpiv.walls.wall import Wall


def main(arguments: argparse.Namespace) -> int:
    """Fit the flow to another program's tracks, on all ranks. Returns the exit code."""
    ranks = Ranks.launched()
    try:
        return _assimilate(arguments, ranks)
    except JointPivError:
        if ranks.rank:  # the first rank has the same error, and tells it
            return FAILED
        raise


def _assimilate(arguments: argparse.Namespace, ranks: Ranks) -> int:
    settings = replace(Settings(), **overrides(arguments))
    printer = Printer(settings, arguments.quiet, "frame")
    runs = []

    def prepare() -> None:
        volume = Volume(arguments.volume[:3], arguments.volume[3:]) if arguments.volume else None
        walls = [Wall(surface=read_surface(each)) if Path(each).suffix else Wall(face=each) for each in arguments.wall]
        source = open_tracks(arguments.tracks, arguments.dt)
        runs.append(AssimilationRun(source, arguments.output, settings, volume, walls, arguments.format, printer))

    ranks.together(prepare)
    reports = runs[0].complete(ranks)
    doubtful = sum(not each.reliable for each in reports if each)
    if not ranks.rank and any(reports):
        if doubtful > printer.doubtful:
            printer.notice(f"{doubtful} of the frames in {arguments.output} are unreliable. Their warnings say why.")
        printer.say(f"Open {arguments.output / OPENER} in ParaView.")
    return FAILED if not all(reports) else UNRELIABLE if doubtful else 0
