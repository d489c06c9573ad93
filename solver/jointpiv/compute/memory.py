"""How much memory this process holds, and how much more it may take. All sizes are in bytes."""

from __future__ import annotations

import psutil

from jointpiv.compute.grants import granted_memory


def memory_held() -> int:
    """The resident size."""
    return int(psutil.Process().memory_info().rss)


def memory_left() -> int:
    """What the machine has available, or less under the limit of a container or of a scheduler such as Slurm."""
    return max(min([psutil.virtual_memory().available, *granted_memory(memory_held())]), 0)
