"""jointpiv assimilate."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path

from jointpiv.campaign.assimilating import AssimilationRun
from jointpiv.campaign.ranks import Ranks
from jointpiv.cli.main import FAILED, overrides
from jointpiv.cli.printer import Printer
from jointpiv.errors import JointPivError
from jointpiv.export.vtk.files import read_surface
from jointpiv.importing import open_tracks
from jointpiv.settings import Settings
from jointpiv.volume import Volume
from jointpiv.walls.wall import Wall
from jointpiv.world_units import WorldUnits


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
    printer = Printer(Settings(), arguments.quiet, "frame")

    def prepare() -> AssimilationRun:
        volume = Volume(arguments.volume[:3], arguments.volume[3:]) if arguments.volume else None
        walls = [Wall(surface=read_surface(name)) if Path(name).suffix else Wall(face=name) for name in arguments.wall]
        source = open_tracks(arguments.tracks, arguments.dt)
        source.units = WorldUnits(
            arguments.length_unit or source.units.length, arguments.time_unit or source.units.time
        )
        settings = replace(Settings(), **overrides(arguments, source.units))
        printer.settings = settings
        return AssimilationRun(source, arguments.output, settings, volume, walls, arguments.format, ranks, printer)

    for remark in ranks.remarks:
        printer.notice(remark)
    return printer.exit_code(ranks.each(prepare).complete(), arguments.output, tells=not ranks.rank)
