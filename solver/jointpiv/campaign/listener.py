"""What a run tells while it works. This listener passes on progress and logs notices; the command line's prints."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from jointpiv.errors import JointPivError
from jointpiv.outputs import Result
from jointpiv.progress import ProgressCallback

_log = logging.getLogger(__name__)


class Listener:
    """Passes progress on to a callback, logs notices as warnings, and ignores the rest."""

    def __init__(self, progress: ProgressCallback | None = None) -> None:
        self._progress = progress

    @contextmanager
    def working(self, task: str) -> Iterator[ProgressCallback | None]:
        """Each task's progress runs from 0 to 1."""
        progress = self._progress
        yield progress and (lambda share, message: progress(share, f"{task}: {message}"))

    def say(self, line: str) -> None:
        pass

    def notice(self, line: str) -> None:
        """Something that must not go unseen."""
        _log.warning("jointpiv: %s", line)

    def solved(self, pair: int, result: Result) -> None:
        pass

    def skipped(self, pair: int, error: JointPivError) -> None:
        pass
