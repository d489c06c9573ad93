"""The command line's grammar, and its one place for reporting errors."""

from __future__ import annotations

import argparse
import gc
import importlib
import re
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import fields
from pathlib import Path
from typing import Any

from jointpiv import __version__
from jointpiv.cli.log import logging_to_stderr
from jointpiv.compute.heap import reuse_freed_memory
from jointpiv.errors import JointPivError
from jointpiv.limits import MOST_THREADS
from jointpiv.settings import Settings
from jointpiv.world_units import KINEMATIC_VISCOSITY, NO_UNITS, WorldUnits, number_or_text

# Exit codes; 2 is argparse's.
FAILED = 1
UNRELIABLE = 3
INTERRUPTED = 130
_FLOW_SETTINGS = ("grid_spacing", "smoothness", "divergence", "prior")
_DENSITY = "water, air, a number with its unit such as '998 kg/m^3', or a plain mass per cubic world unit"
_VISCOSITY = "the dynamic one: water, air, a number with its unit such as '1 mPa s', or a plain one in world units"


def command() -> int:
    """The program. Its imports make many lasting objects, which the garbage collector need not look at."""
    gc.set_threshold(100_000, 20, 20)
    reuse_freed_memory()
    try:
        return main()
    finally:
        gc.freeze()


def main(words: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit code. Errors become one message each."""
    parser = build_parser()
    joined = re.sub(
        r"(^|\0)--pairs\0(?=-\d)", r"\1--pairs=", "\0".join(sys.argv[1:] if words is None else words)
    )  # --pairs -2:
    arguments = parser.parse_args(joined.split("\0") if joined else ["--help"])
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        module = importlib.import_module(f"jointpiv.cli.{arguments.command.replace('-', '_')}")
        with logging_to_stderr(getattr(arguments, "verbose", False)), _on_threads(getattr(arguments, "threads", None)):
            return int(module.main(arguments) or 0)
    except JointPivError as error:
        complain(error)
    except MemoryError:
        complain("there is not enough memory for this job. Give a smaller volume or a larger grid_spacing.")
    except OSError as error:
        complain(f"{error.filename or 'a file'}: {error.strerror}. Check the name, the permissions and the free space.")
    except KeyboardInterrupt:
        complain("interrupted. The files written so far are whole.")
        return INTERRUPTED
    return FAILED


def _on_threads(count: int | None) -> AbstractContextManager[None]:
    return importlib.import_module("jointpiv.compute.threads").with_threads(count) if count else nullcontext()


def complain(message: object) -> None:
    """Print an error."""
    print(f"jointpiv: error: {message}", file=sys.stderr)


def warn(message: str) -> None:
    """Tell the user, on the error output."""
    print(f"jointpiv: warning: {message}", file=sys.stderr)


def overrides(arguments: argparse.Namespace, units: WorldUnits = NO_UNITS) -> dict[str, Any]:
    """The settings that were given as flags, in these units."""
    given = {
        setting.name: value
        for setting in fields(Settings)
        if (value := getattr(arguments, setting.name, None)) is not None
    }
    if "kinematic_viscosity" in given:
        given["kinematic_viscosity"] = units.value(given["kinematic_viscosity"], KINEMATIC_VISCOSITY)
    return given


def build_parser() -> argparse.ArgumentParser:
    """The parser of all commands and flags."""
    parser = argparse.ArgumentParser(
        "jointpiv", description="Particles and a divergence-free 3D flow, from camera images."
    )
    parser.add_argument("--version", action="version", version=f"jointpiv {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def subcommand(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    experiment = "an experiment file, an OpenPTV folder, OpenLPT's config.txt or MyPTV's params_file.yml"
    run = subcommand("run", "Solve a recording: particles, flow, tracks and a report. Run it again to resume.")
    run.add_argument("experiment", type=Path, help=experiment)
    _add_results(run)
    run.add_argument(
        "--pairs", type=_slice, default=slice(None), help="which pairs, as a Python slice such as 0:10 or ::5"
    )
    run.add_argument("--watch", action="store_true", help="go on solving new images while the cameras store them")
    run.add_argument(
        "--stop-after", type=float, metavar="SECONDS", help="end --watch once no image has come for so long"
    )
    run.add_argument(
        "--paper", action="store_true", help="use the terms of Lasinger et al.: L0, |grad u|^2 and a rigid tie"
    )
    _add_settings(run, [setting.name for setting in fields(Settings)])

    check = subcommand("check", "Say within seconds whether an experiment will work, and what to mend.")
    check.add_argument("experiment", type=Path, help=experiment)
    for subparser in (run, check):
        subparser.add_argument(
            "-v", "--verbose", action="store_true", help="log the inside of the solve, round by round"
        )

    calibrate = subcommand("calibrate", "Fit the cameras to photographs of a target: markers, cameras and a report.")
    calibrate.add_argument("target", type=Path, help="a target file, or an experiment file with a [target]")
    calibrate.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("jointpiv-calibration"),
        help="the folder to write to (default: %(default)s)",
    )
    calibrate.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")

    init = subcommand(
        "init", "Draft an experiment file from the images, calibrations or target photographs in a folder."
    )
    init.add_argument("folder", type=Path)

    grid = subcommand("grid", "Fit a divergence-free flow to your own particles with velocities.")
    grid.add_argument("particles", type=Path, help="a .vtp or .vtu file, or a table with the columns x y z u v w")
    grid.add_argument("-o", "--output", type=Path, required=True, help="a .vti, .csv or .dat (Tecplot) file")
    _add_settings(grid, _FLOW_SETTINGS)

    assimilate = subcommand("assimilate", "Fit the flow to your own tracks, under the Navier-Stokes equations.")
    assimilate.add_argument(
        "tracks",
        type=Path,
        nargs="+",
        help="files or a folder of DaVis, OpenPTV, OpenLPT, MyPTV or proPTV; a table of id, x, y, z and frame or time; "
        "or a .vtp file with id and time",
    )
    _add_results(assimilate)
    assimilate.add_argument("--dt", type=float, help="the time between frames (default: the file's, or else 1)")
    assimilate.add_argument("--length-unit", default="", help="that of the tracks' positions, such as mm")
    assimilate.add_argument("--time-unit", default="", help="that of --dt or of the tracks' times, such as s")
    assimilate.add_argument(
        "--wall", action="append", default=[], help="a face such as y_min, or a body's surface file; may be repeated"
    )
    assimilate.add_argument("-v", "--verbose", action="store_true", help="log the search for the weights")
    _add_settings(assimilate, ("grid_spacing", "kinematic_viscosity", "assimilation", "chunk_length"))
    for subparser in (grid, assimilate):
        subparser.add_argument(
            "--volume",
            type=float,
            nargs=6,
            metavar=("X0", "Y0", "Z0", "X1", "Y1", "Z1"),
            help="default: the particles' bounds",
        )

    pressure = subcommand("pressure", "Add the pressure to the results of a time-resolved recording.")
    pressure.add_argument("results", type=Path, help="a folder that 'jointpiv run' wrote")
    pressure.add_argument("--density", type=number_or_text, default=1.0, help=f"{_DENSITY} (default: 1)")
    pressure.add_argument("--viscosity", type=number_or_text, default=0.0, help=f"{_VISCOSITY} (default: 0)")

    loads = subcommand("loads", "Add the shear stress on the walls to results; for a series, also pressure and force.")
    loads.add_argument("results", type=Path, help="a folder that 'jointpiv run' wrote, of an experiment with walls")
    loads.add_argument("--viscosity", type=number_or_text, required=True, help=_VISCOSITY)
    loads.add_argument("--density", type=number_or_text, help=f"{_DENSITY}; the pressure needs it")

    export = subcommand("export", "Convert a folder of results to netCDF, CSV or Tecplot files. Nothing is solved.")
    export.add_argument("results", type=Path, help="a folder that 'jointpiv run' or 'jointpiv assimilate' wrote")
    export.add_argument(
        "--format", action="append", required=True, type=str.lower, choices=("netcdf", "csv", "tecplot"),
        help="may be repeated",
    )  # fmt: skip
    export.add_argument("-o", "--output", type=Path, help="the folder to write to (default: that of the results)")
    export.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")

    demo = subcommand("demo", "Make a small experiment of a vortex ring, solve it, score it and draw it.")
    demo.add_argument(
        "-o", "--output", type=Path, default=Path("demo"), help="the folder to write to (default: %(default)s)"
    )

    benchmark = subcommand(
        "benchmark", "Rebuild the paper's tables on synthetic recordings, with all methods side by side."
    )
    benchmark.add_argument(
        "-o", "--output", type=Path, default=Path("benchmark"), help="the folder to write to (default: %(default)s)"
    )
    benchmark.add_argument(
        "--size", choices=("tiny", "small", "full"), default="small", help="of the volume; full is the paper's"
    )
    benchmark.add_argument("--table", action="append", help="only this table; may be repeated")
    benchmark.add_argument("--seed", type=int, default=0)

    for subparser in (run, check, calibrate, grid, assimilate, pressure, loads, demo):
        subparser.add_argument(
            "--threads",
            type=_thread_count,
            metavar="N",
            help="how many to compute with, on each MPI rank; it never changes a result (default: one per core)",
        )

    install = subcommand(
        "install-paraview", "Make the plugin load in your ParaView. ParaView's own files are not touched."
    )
    doctor = subcommand("doctor", "Say what is wrong with the ParaView set-up, and how to mend it.")
    for subparser in (install, doctor):
        subparser.add_argument(
            "--paraview", type=Path, help="ParaView's folder or one of its programs (default: the one on PATH)"
        )
    install.add_argument("--remove", action="store_true", help="undo it")
    return parser


def _add_results(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("jointpiv-results"),
        help="the folder to write to (default: %(default)s)",
    )
    parser.add_argument(
        "--format",
        action="append",
        default=[],
        type=str.lower,
        choices=("csv", "tecplot"),
        help="also write this; may be repeated",
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _add_settings(parser: argparse.ArgumentParser, names: Sequence[str]) -> None:
    group = parser.add_argument_group("settings (none is needed; numbers are estimated from the data)")
    for setting in (setting for setting in fields(Settings) if setting.name in names):
        choices = setting.metadata.get("choices")
        kind, placeholder = (str.lower, None) if choices else (setting.metadata["kind"], "N")
        group.add_argument(
            f"--{setting.name.replace('_', '-')}",
            type=number_or_text if setting.name == "kinematic_viscosity" else kind,
            choices=choices,
            metavar=placeholder,
            help=setting.metadata["help"],
        )


def _thread_count(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= MOST_THREADS):
        raise argparse.ArgumentTypeError(f"{text!r} is no number of threads. Give one from 1 to {MOST_THREADS}.")
    return int(text)


def _slice(text: str) -> slice:
    try:
        bounds = [int(part) if part.strip() else None for part in text.split(":")]
        chosen = slice(int(text), int(text) + 1 or None) if len(bounds) == 1 else slice(*bounds)
        chosen.indices(1)
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a slice. Write it as START:STOP or START:STOP:STEP."
        ) from None
    return chosen
