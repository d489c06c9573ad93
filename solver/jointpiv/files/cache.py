"""The user's cache of work that can be done again, such as ParaView's solves. It keeps to a stated size.

Each item is a folder. Those that were used longest ago are removed first. The cache may be deleted at any time.
"""

from __future__ import annotations

import os
import shutil
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path

from jointpiv.errors import InputError

GIGABYTES = 10.0  # over a hundred flows of the paper's size, and thousands of usual ones
_IN_USE: weakref.WeakSet[CacheItem] = weakref.WeakSet()


def cache_root() -> Path:
    """The folder JOINTPIV_CACHE, or else one in the user's cache."""
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("JOINTPIV_CACHE") or base) / "jointpiv" / "work"


class CacheItem:
    """The `folder` of this name, which may not exist yet. This process does not remove it while the item is kept."""

    def __init__(self, name: str) -> None:
        self.folder = cache_root() / name
        _IN_USE.add(self)
        with suppress(OSError):
            os.utime(self.folder)

    def make(self) -> None:
        """Create the folder, where only this user can see it. Raises OSError if nothing can be written there."""
        self.folder.parent.mkdir(0o700, parents=True, exist_ok=True)
        self.folder.mkdir(exist_ok=True)
        tempfile.TemporaryFile(dir=self.folder).close()


def trim_cache() -> None:
    """Remove the oldest items, until the rest fit into JOINTPIV_CACHE_GB gigabytes, or else into the default."""
    given = os.environ.get("JOINTPIV_CACHE_GB") or GIGABYTES
    try:
        room = 1e9 * float(given)
    except ValueError:
        raise InputError(f"JOINTPIV_CACHE_GB is {given!r}. Give a number of gigabytes, such as 10.") from None
    in_use = {item.folder for item in _IN_USE}
    with suppress(OSError):  # there is no cache, or another process is trimming it
        for folder in sorted(cache_root().iterdir(), key=lambda each: (each not in in_use, -each.stat().st_mtime_ns)):
            room -= sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
            if room < 0 and folder not in in_use:
                shutil.rmtree(folder, ignore_errors=True)
