"""Threads whose number never changes a result.

Work is cut into pieces by its size alone. Each piece owns its outputs, and partial sums come back
in the pieces' order.
"""

from __future__ import annotations

import functools
import importlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numba
import numpy as np
from threadpoolctl import ThreadpoolController

from jointpiv.compute.grants import granted_cores
from jointpiv.compute.spinning import spin_until

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

MOST_PIECES = 16  # fixed, so that sums do not depend on the threads; more would cost more to hand out
_PATIENCE = 10_000  # looks at a counter, a few milliseconds; longer would only take from a thread that shares the core
_local = threading.local()


def thread_count() -> int:
    """Return the threads of `with_threads`, or else numba's if the user has set them, or else all cores."""
    count = 1 if getattr(_local, "busy", False) else getattr(_local, "count", 0) or _numbas_count()
    return max(int(count() if callable(count) else count), 1)


def given_threads() -> int:
    """The `thread_count` if the user has set it, and else 0."""
    return thread_count() if getattr(_local, "count", None) or _is_numbas_set() else 0


def _is_numbas_set() -> bool:
    numbas: Any = numba.config
    return "NUMBA_NUM_THREADS" in os.environ or numba.get_num_threads() < numbas.NUMBA_NUM_THREADS


def _numbas_count() -> int:
    count = numba.get_num_threads()
    return count if count <= granted_cores() or _is_numbas_set() else int(granted_cores())


@contextmanager
def with_threads(count: int | Callable[[], int]) -> Iterator[None]:
    """Use so many, or as many as a function says each time.

    numba's own count cannot rise above the cores that the process had when it was imported.
    """
    before = getattr(_local, "count", 0)
    _local.count = count
    try:
        yield
    finally:
        _local.count = before


class _Helper:
    """A thread that runs one task at a time, and stays awake for a moment in case another follows."""

    def __init__(self) -> None:
        self._given = np.zeros(1, np.int64)
        self._done = np.zeros(1, np.int64)
        self._wake = threading.Semaphore(0)
        self._finished = threading.Semaphore(0)
        self._task: Callable[[], None] | None = None
        threading.Thread(target=self._serve, name="jointpiv", daemon=True).start()

    def start(self, task: Callable[[], None]) -> None:
        self._task = task
        self._wake.release()
        self._given[0] += 1

    def join(self) -> None:
        spin_until(self._done, int(self._given[0]), _PATIENCE)
        self._finished.acquire()

    def _serve(self) -> None:
        _local.busy = True
        while self._wake.acquire():
            if self._task is not None:
                self._task()
            self._task = None
            self._finished.release()
            self._done[0] += 1
            spin_until(self._given, int(self._done[0]) + 1, _PATIENCE)


@functools.cache
def _idle_helpers(process: int) -> list[_Helper]:
    """One list per process, because threads do not survive a fork."""
    return []


def _hire() -> _Helper:
    try:
        return _idle_helpers(os.getpid()).pop()
    except IndexError:
        return _Helper()


def thread_map(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """`[function(item) for item in items]` on all threads. Nested calls stay on their own thread."""
    work = list(items)
    threads = min(thread_count(), len(work))
    if threads <= 1:
        return [function(item) for item in work]
    outcomes: list[Any] = [None] * len(work)
    failures: dict[int, BaseException] = {}
    queue = iter(range(len(work)))

    def drain() -> None:
        for index in queue:
            try:
                outcomes[index] = function(work[index])
            except BaseException as error:
                failures[index] = error
                return

    helpers = [_hire() for _ in range(threads - 1)]
    _local.busy = True
    try:
        for helper in helpers:
            helper.start(drain)
        drain()
        for helper in helpers:
            helper.join()
    finally:
        _local.busy = False
    _idle_helpers(os.getpid()).extend(helpers)
    if failures:
        raise failures[min(failures)]
    return outcomes


def in_pieces(kernel: Callable[..., Outcome], count: int, *arguments: Any, grain: int = 8192) -> list[Outcome]:
    """Call `kernel(start, stop, *arguments)` on pieces of `range(count)` of about `grain` or more."""
    pieces = max(1, min(MOST_PIECES, count // grain))
    pieces += pieces % 2 if pieces > 1 else 0
    return thread_map(lambda n: kernel(count * n // pieces, count * (n + 1) // pieces, *arguments), range(pieces))


@functools.cache
def _libraries() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # it may bring a BLAS of its own, and only loaded ones are found
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: its sums depend on its thread count, and its idle threads spin."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield
