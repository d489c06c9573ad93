"""How much memory this process holds, and how much more it may take. All sizes are in bytes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")

# By version 2 and version 1 of Linux's control groups: the controller, the limit's file, and the key of what is held.
_VERSIONS = (("", "memory.max", "anon"), ("memory", "memory.limit_in_bytes", "total_rss"))


def memory_held() -> int:
    """The resident size."""
    return int(psutil.Process().memory_info().rss)


def memory_left() -> int:
    """What the machine has available, or less under the limit of a container or of a scheduler such as Slurm."""
    return max(min([psutil.virtual_memory().available, *_left_in_groups()]), 0)


def _left_in_groups() -> Iterator[int]:
    """Any group above the process's own may set a limit. Cached files do not count, as they give way."""
    lines = _OWN_GROUPS.read_text("utf-8").splitlines() if _OWN_GROUPS.is_file() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        own = Path(path.lstrip("/"))
        for controller, limit, held in (each for each in _VERSIONS if each[0] in controllers.split(",")):
            for folder in (_GROUPS / controller / each for each in (own, *own.parents)):
                with suppress(OSError, ValueError, KeyError):  # no such group is shown, or its limit is "max"
                    counts = dict(map(str.split, (folder / "memory.stat").read_text("utf-8").splitlines()))
                    yield int((folder / limit).read_text("utf-8")) - int(counts[held])
