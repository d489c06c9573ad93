"""What a run says in the shell."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jointpiv.campaign.listener import Listener
from jointpiv.campaign.runner import Outcomes
from jointpiv.cli.main import FAILED, UNRELIABLE, complain
from jointpiv.cli.progress_bar import progress_bar
from jointpiv.errors import JointPivError
from jointpiv.export.summary import describe_result
from jointpiv.outputs import Report, Result
from jointpiv.progress import ProgressCallback
from jointpiv.settings import Settings


class Printer(Listener):
    """A remark or an error that repeats is printed once. `step` is what the numbers of the results count."""

    def __init__(self, settings: Settings, quiet: bool, step: str = "pair") -> None:
        self._step = step
        self.settings = settings
        self._quiet = quiet
        self._said = set[str]()
        self._doubtful = 0

    @contextmanager
    def working(self, task: str) -> Iterator[ProgressCallback]:
        with progress_bar(task, self._quiet) as progress:
            yield progress

    def say(self, line: str) -> None:
        if not self._quiet:
            print(line, flush=True)

    def notice(self, line: str) -> None:
        if self._is_news(line):
            print(f"jointpiv: warning: {line}", file=sys.stderr)

    def solved(self, pair: int, result: Result) -> None:
        self.say(f"{self._step} {pair}: " + "\n".join(describe_result(result, self.settings)))
        self._doubtful += not result.report.reliable
        for warning in result.report.warnings:
            if self._is_news(warning) or not result.report.reliable:
                self.notice(f"{self._step} {pair}: {warning}")

    def skipped(self, pair: int, error: JointPivError) -> None:
        complain(
            f"{self._step} {pair} was skipped"
            + (f": {error}" if self._is_news(str(error)) else ", for the same cause.")
        )

    def exit_code(self, outcomes: Outcomes, folder: Path, tells: bool = True) -> int:
        """Return a finished run's exit code. It `tells` of unreliable results that this rank has not just solved."""
        reports = [outcome for outcome in outcomes.values() if isinstance(outcome, Report)]
        doubtful = sum(not report.reliable for report in reports)
        if doubtful > self._doubtful and tells:
            self.notice(f"{doubtful} of the {self._step}s in {folder} are unreliable. Their warnings say why.")
        return FAILED if len(reports) < len(outcomes) else UNRELIABLE if doubtful else 0

    def _is_news(self, message: str) -> bool:
        known = message in self._said
        self._said.add(message)
        return not known
