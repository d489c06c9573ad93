"""jointpiv run."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from jointpiv.campaign.job import Job
from jointpiv.campaign.listener import Listener
from jointpiv.campaign.ranks import Ranks
from jointpiv.campaign.running import Run
from jointpiv.cli.main import FAILED, UNRELIABLE, complain, overrides
from jointpiv.cli.progress_bar import progress_bar
from jointpiv.errors import JointPivError
from jointpiv.export.summary import describe_recording, describe_result
from jointpiv.opening import open_recording
from jointpiv.outputs import Report, Result
from jointpiv.progress import ProgressCallback
from jointpiv.settings import PAPER, Settings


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
    printer = _Printer(job.settings, quiet)
    if not ranks.rank:
        printer.say("\n".join(describe_recording(job.recording)))
    outcomes = Run(job, ranks, printer).complete()
    reports = [each for each in outcomes.values() if isinstance(each, Report)]
    doubtful = sum(not each.reliable for each in reports)
    if doubtful > printer.doubtful and not ranks.rank:
        printer.notice(f"{doubtful} of the pairs in {job.folder} are unreliable. The report says why.")
    return FAILED if len(reports) < len(outcomes) else UNRELIABLE if doubtful else 0


class _Printer(Listener):
    """A remark or an error that repeats is printed once."""

    def __init__(self, settings: Settings, quiet: bool) -> None:
        self._settings = settings
        self._quiet = quiet
        self._said = set[str]()
        self.doubtful = 0

    @contextmanager
    def working(self, task: str) -> Iterator[ProgressCallback]:
        with progress_bar(task, self._quiet) as progress:
            yield progress

    def say(self, line: str) -> None:
        if not self._quiet:
            print(line, flush=True)

    def notice(self, line: str) -> None:
        print(f"jointpiv: warning: {line}", file=sys.stderr)

    def solved(self, pair: int, result: Result) -> None:
        self.say(f"pair {pair}: " + "\n".join(describe_result(result, self._settings)))
        self.doubtful += not result.report.reliable
        for warning in result.report.warnings:
            if self._is_news(warning) or not result.report.reliable:
                self.notice(f"pair {pair}: {warning}")

    def skipped(self, pair: int, error: JointPivError) -> None:
        complain(f"pair {pair} was skipped" + (f": {error}" if self._is_news(str(error)) else ", for the same cause."))

    def _is_news(self, message: str) -> bool:
        known = message in self._said
        self._said.add(message)
        return not known
