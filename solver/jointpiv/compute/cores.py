"""The processor cores that this process may run on."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jointpiv.compute.threads import with_threads

# Open MPI sets one of these if the user, or the site, has asked for a placement. Version 5 has the second prefix.
_PLACEMENTS = ("binding_policy", "mapping_policy", "cpu_list", "cpu_set", "cpus_per_rank", "rankfile", "rank_file")
_OPEN_MPI = ("OMPI_MCA_", "PRTE_MCA_")
_OF_A_RANK = "OMPI_COMM_WORLD_RANK"


def allowed_cores() -> frozenset[int]:
    """Their numbers. Only Linux confines a process to some."""
    affinity = getattr(os, "sched_getaffinity", None)
    return frozenset(affinity(0) if affinity else range(os.cpu_count() or 1))


def unbound_cores() -> frozenset[int]:
    """The allowed cores, or mpiexec's own if Open MPI has bound this rank to fewer without being asked.

    It gives each of one or two ranks a single core, which suits programs without threads. More get a socket each.
    """
    asked = any(name.startswith(_OPEN_MPI) and any(map(name.endswith, _PLACEMENTS)) for name in os.environ)
    if os.environ.get("OMPI_COMM_WORLD_SIZE") not in ("1", "2") or asked:
        return allowed_cores()
    with suppress(OSError, AttributeError):
        launcher = os.getppid()
        while f"{_OF_A_RANK}=".encode() in Path(f"/proc/{launcher}/environ").read_bytes():  # a wrapper script
            launcher = int(Path(f"/proc/{launcher}/stat").read_bytes().rpartition(b")")[2].split()[1])
        if b"-bind-to" not in Path(f"/proc/{launcher}/cmdline").read_bytes():
            return allowed_cores() | os.sched_getaffinity(launcher)
    return allowed_cores()


@contextmanager
def running_on(cores: Iterable[int], threads: int) -> Iterator[None]:
    """Work on these cores with so many threads. If the system grants only a part of them, with that part."""
    before = allowed_cores()
    wanted = frozenset(cores)
    if wanted != before:
        _confine(wanted)
    try:
        with with_threads(max(threads * len(allowed_cores()) // len(wanted), 1)):
            yield
    finally:
        if wanted != before:
            _confine(before)


def _confine(cores: frozenset[int]) -> None:
    """Each thread has cores of its own."""
    for thread in threading.enumerate():
        with suppress(OSError, AttributeError):
            os.sched_setaffinity(thread.native_id or 0, cores)
