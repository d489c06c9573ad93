"""The processes that share a run. Without an MPI launcher there is one, and mpi4py is never loaded."""

from __future__ import annotations

import socket
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple, TypeVar

from jointpiv.campaign.launcher import launched_size, unjoined_remarks
from jointpiv.compute.cores import running_on, unbound_cores
from jointpiv.compute.grants import granted_cores
from jointpiv.compute.threads import given_threads
from jointpiv.errors import InputError
from jointpiv.export.vtk.pieces import runs_on_first_rank_only

Item = TypeVar("Item")

_NOT_SYMMETRIC = "pvbatch runs this script on its first rank only, so the others idle. Add --symmetric to use them."


def thread_share(own: frozenset[int], on_host: Sequence[frozenset[int]]) -> int:
    """Each core is divided among the ranks that may run on it."""
    return max(1, int(sum(1 / sum(core in allowed for allowed in on_host) for core in own) + 1e-6))


class _Place(NamedTuple):
    """Where a rank runs."""

    host: str
    cores: frozenset[int]


class Ranks:
    """The processes that share a run: an MPI communicator's, or else this one alone.

    `remarks` say why it is alone, if more were started.
    """

    def __init__(self, communicator: Any = None, remarks: Sequence[str] = ()) -> None:
        self._world = communicator
        self._places: list[_Place] = []
        self._given_threads = 0
        self.rank: int = communicator.rank if communicator else 0
        self.size: int = communicator.size if communicator else 1
        self.remarks = remarks

    @classmethod
    def launched(cls) -> Ranks:
        if (size := launched_size()) == 1:
            return cls(remarks=unjoined_remarks())
        if runs_on_first_rank_only():
            return cls(remarks=[_NOT_SYMMETRIC])
        remedy = "Load the MPI library that launched it, and run 'pip install mpi4py' for this Python."
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise InputError(f"{size} MPI ranks were started, but mpi4py does not load ({error}). {remedy}") from None
        if MPI.COMM_WORLD.size != size:
            raise InputError(f"{size} MPI ranks were started, but mpi4py sees {MPI.COMM_WORLD.size}. {remedy}")
        return cls(MPI.COMM_WORLD)

    @property
    def hosts(self) -> int:
        """How many machines they run on. It is known while they are sharing threads."""
        return max(len({place.host for place in self._places}), 1)

    @property
    def on_this_host(self) -> int:
        """How many run on this rank's machine. It is known while they are sharing threads."""
        return sum(place.host == self._places[self.rank].host for place in self._places)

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
        if first := failure or next((asked for asked, _ in gathered if asked), None):
            raise first
        return [allowed for _, allowed in gathered]

    def each(self, work: Callable[[], Item]) -> Item:
        """This rank's own outcome, which is not sent to the others. If one fails all do."""
        own: list[Item] = []
        self.together(lambda: own.append(work()))
        return own[0]

    def leading(self, work: Callable[[], Item]) -> Item:
        """The first rank does the work, and all get its outcome."""
        outcomes: list[Any] = self.together(lambda: None if self.rank else work())
        return outcomes[0]

    def team(self, tasks: int) -> tuple[int, list[int]]:
        """Return the number of this rank's task, and the ranks that share it. There are no more tasks than ranks."""
        task = self.rank * tasks // self.size
        return task, [rank for rank in range(self.size) if rank * tasks // self.size == task]

    @contextmanager
    def dealt(self, tasks: Sequence[Item]) -> Iterator[Sequence[Item]]:
        """This rank's tasks. If there are too few for all, a team's first rank gets one, and its idle mates' cores."""
        if not 0 < len(tasks) < self.size:
            yield tasks[self.rank :: self.size]
            return
        task, team = self.team(len(tasks))
        with self._on_cores_of(team if self.rank == team[0] else [self.rank]):
            yield [tasks[task]] if self.rank == team[0] else []

    @contextmanager
    def sharing_threads(self) -> Iterator[None]:
        """Each machine's cores are divided among its ranks. A thread count that the user has set holds for each."""
        self._places = self.together(lambda: _Place(socket.gethostname(), unbound_cores()))
        self._given_threads = given_threads()
        with self._on_cores_of([self.rank]):
            yield

    def _on_cores_of(self, team: Sequence[int]) -> AbstractContextManager[None]:
        """A context in which this rank has the cores and threads of those of a team that are on its machine."""
        host = self._places[self.rank].host
        on_host = [place.cores for place in self._places if place.host == host]
        lent = [self._places[rank].cores for rank in team if self._places[rank].host == host]
        cores = frozenset[int]().union(*lent)
        threads = sum(
            self._given_threads or int(min(thread_share(allowed, on_host), granted_cores())) for allowed in lent
        )
        return running_on(cores, min(threads, max(len(cores), self._given_threads)))
