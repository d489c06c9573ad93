"""Progress reports, through which the caller can also cancel."""

from __future__ import annotations

from collections.abc import Callable

from jointpiv.errors import Cancelled

ProgressCallback = Callable[[float, str], object]
"""Called with the share done, from 0 to 1, and a few words. Returning False cancels the work."""


class Progress:
    """Maps one task's share done onto its part of the whole, and never goes backwards."""

    def __init__(self, callback: ProgressCallback | None = None, start: float = 0.0, stop: float = 1.0) -> None:
        self._callback = callback
        self._start = start
        self._stop = stop
        self._done = 0.0

    def __call__(self, share: float, message: str) -> None:
        self._done = max(self._done, min(share, 1.0))
        if self._callback is not None:
            answer = self._callback(self._start + self._done * (self._stop - self._start), message)
            if answer is not None and not answer:
                raise Cancelled("Cancelled before the end.")

    def part(self, start: float, stop: float) -> Progress:
        return Progress(self, start, stop)
