"""jointpiv run."""

from __future__ import annotations

import argparse
from dataclasses import replace

from jointpiv.campaign.job import Job
from jointpiv.campaign.ranks import Ranks
from jointpiv.campaign.running import Run
from jointpiv.cli.main import FAILED, UNRELIABLE, overrides
from jointpiv.cli.printer import Printer
from jointpiv.errors import JointPivError
from jointpiv.export.summary import describe_recording
from jointpiv.opening import open_recording
from jointpiv.outputs import Report
from jointpiv.settings import PAPER


def main(arguments: argparse.Namespace) -> int:
    """Solve the recording on all ranks. Returns the exit code."""
    ranks = Ranks.launched()
    jobs = []

    def prepare() -> None:
        recording = open_recording(arguments.experiment)
        settings = replace(recording.settings, **{**(PAPER if arguments.paper else {}), **overrides(arguments)})
        jobs.append(Job(recording, arguments.output, settings, arguments.pairs, arguments.format))

    try:
        ranks.together(prepare)
        return run_aloud(jobs[0], ranks, arguments.quiet)
    except JointPivError:
        if ranks.rank:  # the first rank has the same error, and tells it
            return FAILED
        raise


def run_aloud(job: Job, ranks: Ranks, quiet: bool = False) -> int:
    """Returns the exit code."""
    printer = Printer(job.settings, quiet)
    if not ranks.rank:
        printer.say("\n".join(describe_recording(job.recording)))
    outcomes = Run(job, ranks, printer).complete()
    reports = [each for each in outcomes.values() if isinstance(each, Report)]
    doubtful = sum(not each.reliable for each in reports)
    if doubtful > printer.doubtful and not ranks.rank:
        printer.notice(f"{doubtful} of the pairs in {job.folder} are unreliable. The report says why.")
    return FAILED if len(reports) < len(outcomes) else UNRELIABLE if doubtful else 0
