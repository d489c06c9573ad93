"""The processes that share a run. Without an MPI launcher there is one, and mpi4py is never loaded."""

from __future__ import annotations

import os
import socket
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numba

from jointpiv.errors import InputError

Item = TypeVar("Item")

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")


def launched_size() -> int:
    """How many processes mpiexec, or srun with PMI or PMIx, says that it has started."""
    names = (*_SIZES, "SLURM_STEP_NUM_TASKS") if "PMIX_RANK" in os.environ else _SIZES
    return int(next(filter(None, map(os.environ.get, names)), 1))


def thread_share(own: set[int], on_host: Sequence[set[int]]) -> int:
    """Each core is divided among the ranks that may run on it."""
    return max(1, int(sum(1 / sum(core in each for each in on_host) for core in own) + 1e-6))


class Ranks:
    """The processes that share a run: an MPI communicator's, or else this one alone."""

    def __init__(self, communicator: Any = None) -> None:
        self._world = communicator
        self.rank: int = communicator.rank if communicator else 0
        self.size: int = communicator.size if communicator else 1

    @classmethod
    def launched(cls) -> Ranks:
        if (size := launched_size()) == 1:
            return cls()
        remedy = "Load the MPI library that launched it, and run 'pip install mpi4py' for this Python."
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise InputError(f"{size} MPI ranks were started, but mpi4py does not load ({error}). {remedy}") from None
        if MPI.COMM_WORLD.size != size:
            raise InputError(f"{size} MPI ranks were started, but mpi4py sees {MPI.COMM_WORLD.size}. {remedy}")
        return cls(MPI.COMM_WORLD)

    def own(self, items: Sequence[Item]) -> Sequence[Item]:
        return items[self.rank :: self.size]

    def together(self, work: Callable[[], Item]) -> list[Item]:
        """Every rank's outcome. If one fails all do, so none is left waiting."""
        if self._world is None:
            return [work()]
        failure = None
        outcome = None
        try:
            outcome = work()
        except Exception as error:
            failure = error
        waiting = self._world.Ibarrier()
        while not waiting.Test():  # MPI's own wait would spin on a core that other ranks could use
            time.sleep(0.02)
        gathered = self._world.allgather((failure, outcome))
        if first := failure or next((each for each, _ in gathered if each), None):
            raise first
        return [each for _, each in gathered]

    def leading(self, work: Callable[[], Item]) -> Item:
        """The first rank does the work, and all get its outcome."""
        outcomes: list[Any] = self.together(lambda: None if self.rank else work())
        return outcomes[0]

    @contextmanager
    def sharing_threads(self) -> Iterator[None]:
        """NUMBA_NUM_THREADS, if it is set, holds for each rank."""
        affinity = getattr(os, "sched_getaffinity", None)
        before = numba.get_num_threads()
        host = socket.gethostname()
        cores = set(affinity(0) if affinity else range(os.cpu_count() or 1))
        on_host = [others for place, others in self.together(lambda: (host, cores)) if place == host]
        if self.size > 1 and "NUMBA_NUM_THREADS" not in os.environ:
            numba.set_num_threads(min(before, thread_share(cores, on_host)))
        try:
            yield
        finally:
            numba.set_num_threads(before)
