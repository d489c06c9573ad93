"""jointpiv run."""

from __future__ import annotations

import argparse
import math
from dataclasses import replace

from jointpiv.campaign.job import Job
from jointpiv.campaign.ranks import Ranks
from jointpiv.campaign.running import run_job
from jointpiv.campaign.watching import watch
from jointpiv.cli.main import FAILED, overrides
from jointpiv.cli.printer import Printer
from jointpiv.errors import InputError, JointPivError
from jointpiv.export.summary import describe_recording
from jointpiv.opening import open_recording
from jointpiv.recording.recording import Recording
from jointpiv.settings import PAPER, Settings


def main(arguments: argparse.Namespace) -> int:
    """Solve the recording on all ranks. Returns the exit code."""
    ranks = Ranks.launched()
    printer = Printer(Settings(), arguments.quiet)

    def job_of(recording: Recording) -> Job:
        given = {**(PAPER if arguments.paper else {}), **overrides(arguments, recording.units)}
        printer.settings = replace(recording.settings, **given)
        job = Job(recording, arguments.output, printer.settings, arguments.pairs, arguments.format)
        if not ranks.rank:
            printer.say("\n".join(describe_recording(recording)))
        return job

    try:
        if arguments.watch:
            stop_after = math.inf if arguments.stop_after is None else arguments.stop_after
            outcomes = watch(arguments.experiment, arguments.output, job_of, ranks, printer, stop_after)
        elif arguments.stop_after is not None:
            raise InputError("--stop-after ends a run that follows its recording. Give --watch too.")
        else:
            outcomes = run_job(ranks.each(lambda: job_of(open_recording(arguments.experiment))), ranks, printer)
    except JointPivError:
        if ranks.rank:  # the first rank has the same error, and tells it
            return FAILED
        raise
    return printer.exit_code(outcomes, arguments.output, tells=not ranks.rank)
