"""Solving independent pairs side by side, while the next ones are read and the last ones are written.

One pair cannot keep many cores busy, as part of its work is serial. The first goes alone: it teaches the others the
optics, and shows how much memory a pair takes. The chunks of a series are tracked in the same way.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

from jointpiv.compute.grants import memory_held, memory_left
from jointpiv.compute.threads import serial_blas, with_threads
from jointpiv.progress import Progress, ProgressCallback

Outcome = TypeVar("Outcome")
Solve = Callable[[ProgressCallback | None], Outcome]
"""The rest of a pair's work, once it has been read."""

_MOST_AT_ONCE = 8  # Python runs one thread at a time between the kernels, so more would only wait for their turn
_MARGIN = 1.5  # on what the process held for the first pair: that is only sampled, and others may need more
_GLANCE = 0.05  # seconds between those samples; a round's peak lasts far longer
_BUDGET = 0.8  # of the memory that is left; the rest is for the results on their way, and for other programs


def pairs_that_fit(needed: int, left: int) -> int:
    """How many may be solved at once, if one has `needed` so many bytes and so many are `left`."""
    return max(min(_MOST_AT_ONCE, int(_BUDGET * left / (_MARGIN * max(needed, 1)))), 1)


@contextmanager
def solved_in_order(
    pairs: Sequence[int], read: Callable[[int], Solve[Outcome]], threads: int, processes: int = 1
) -> Iterator[Iterator[Solve[Outcome]]]:
    """For each pair, a function that waits for its result, and meanwhile passes its progress to the caller's thread.

    Each must be called before the next is asked for. `processes` such as this one share the machine's memory.
    """
    if min(threads, len(pairs)) <= 1:
        yield (partial(lambda pair, callback: read(pair)(callback), pair) for pair in pairs)
        return
    with serial_blas(), ThreadPoolExecutor(_MOST_AT_ONCE + 1, "jointpiv-pair") as executor:
        queue = _Queue(executor, read, threads, processes)
        try:
            yield queue.results(pairs)
        finally:
            queue.stop()


class _Task(Generic[Outcome]):
    """One pair on its way. Its `reports` are its progress, and end with None. `most_held` is in bytes."""

    def __init__(self, executor: ThreadPoolExecutor, work: Callable[[Any], Outcome]) -> None:
        self.reports: SimpleQueue[tuple[float, str] | None] = SimpleQueue()
        self.turn = threading.Event()
        self.most_held = memory_held()
        self.future = executor.submit(work, self)
        self.future.add_done_callback(lambda _: self.reports.put(None))

    def result(self, callback: ProgressCallback | None) -> Outcome:
        progress = Progress(callback)
        while True:
            self.most_held = max(self.most_held, memory_held())
            with suppress(Empty):
                if (report := self.reports.get(timeout=_GLANCE)) is None:
                    return self.future.result()
                progress(*report)


class _Queue(Generic[Outcome]):
    """Pairs get their turns in order. The threads are divided anew among those at work, so a last one gets all."""

    def __init__(
        self, executor: ThreadPoolExecutor, read: Callable[[int], Solve[Outcome]], threads: int, processes: int
    ) -> None:
        self._executor = executor
        self._read = read
        self._threads = threads
        self._processes = processes
        self._lock = threading.Lock()
        self._waiting: deque[_Task[Outcome]] = deque()
        self._solving = 0
        self._unsolved = 0
        self._fitting = 0  # the pairs that the memory has room for; 0 until one has been solved
        self._stopped = False

    def results(self, pairs: Sequence[int]) -> Iterator[Solve[Outcome]]:
        started: deque[_Task[Outcome]] = deque()
        todo = deque(pairs)
        self._unsolved = len(pairs)
        while started or todo:
            while todo and len(started) <= max(self._at_once, 2):
                started.append(self._start(todo.popleft()))
            yield started.popleft().result

    def stop(self) -> None:
        """Make the running tasks end at their next report of progress."""
        with self._lock:
            self._stopped = True
            for task in self._waiting:
                task.turn.set()

    @property
    def _at_once(self) -> int:
        """One for each thread. The last few go together, as they would otherwise leave threads idle."""
        wanted = self._unsolved if self._unsolved < 2 * self._threads else self._threads
        return max(min(wanted, self._fitting), 1)

    def _start(self, pair: int) -> _Task[Outcome]:
        with self._lock:
            task = _Task(self._executor, lambda own: self._work(own, pair))
            self._waiting.append(task)
            self._give_turns()
        return task

    def _give_turns(self) -> None:
        while self._waiting and self._solving < self._at_once:
            self._solving += 1
            self._waiting.popleft().turn.set()

    def _work(self, task: _Task[Outcome], pair: int) -> Outcome:
        def report(share: float, message: str) -> bool:
            task.reports.put((share, message))
            return not self._stopped

        try:
            try:
                with with_threads(1):
                    solve = self._read(pair)
            finally:
                task.turn.wait()
            with with_threads(lambda: self._threads // max(self._solving, 1)):
                result = solve(report)
            self._fitting = self._fitting or pairs_that_fit(task.most_held, memory_left() // self._processes)
            return result
        finally:
            with self._lock:
                self._solving -= 1
                self._unsolved -= 1
                self._give_turns()
