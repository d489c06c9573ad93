"""The cores and memory that this process may use. A container or a scheduler may grant less than the machine has."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")

# By version 2 and version 1 of Linux's control groups: the controller, the limit's file, and the key of what is held.
_MEMORY = (("", "memory.max", "anon"), ("memory", "memory.limit_in_bytes", "total_rss"))
# The same for the processor: the files that hold the time that may be used, and the period in which it may.
_PROCESSOR = (("", ("cpu.max",)), ("cpu", ("cpu.cfs_quota_us", "cpu.cfs_period_us")))


@functools.cache
def granted_cores() -> float:
    """The number of cores that this process may keep busy, or infinity. A quota leaves its affinity whole."""
    counts = [math.inf]
    for controller, names in _PROCESSOR:
        for folder in _groups(controller):
            with suppress(OSError, ValueError):  # no such group is shown, or its quota is "max"
                quota, period = (int(word) for name in names for word in (folder / name).read_text("utf-8").split())
                counts += [math.ceil(quota / period)] * (quota > 0)
    with suppress(KeyError, ValueError):
        counts.append(int(os.environ["SLURM_CPUS_PER_TASK"]))
    return max(min(counts), 1)


def memory_held() -> int:
    """Return the bytes that this process holds."""
    return int(psutil.Process().memory_info().rss)


def memory_left() -> int:
    """Return the bytes that the machine has available, or fewer under the limit of a container or of Slurm."""
    return max(min([psutil.virtual_memory().available, *granted_memory(memory_held())]), 0)


def granted_memory(held: int) -> Iterator[int]:
    """The bytes that each limit leaves to a process that has `held` so many. Cached files do not count."""
    for controller, limit, key in _MEMORY:
        for folder in _groups(controller):
            with suppress(OSError, ValueError, KeyError):  # no such group is shown, or its limit is "max"
                counts = dict(map(str.split, (folder / "memory.stat").read_text("utf-8").splitlines()))
                yield int((folder / limit).read_text("utf-8")) - int(counts[key])
    with suppress(KeyError, ValueError):
        if megabytes := int(os.environ["SLURM_MEM_PER_NODE"]):
            yield megabytes * 2**20 - held


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's own control group and of those above it, as any of them may set a limit."""
    lines = _OWN_GROUPS.read_text("utf-8").splitlines() if _OWN_GROUPS.is_file() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (_GROUPS / controller / group for group in (own, *own.parents))
