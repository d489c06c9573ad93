"""Digests of values and of files' contents. A file is read again only if the system says that it was touched."""

from __future__ import annotations

import hashlib
import json
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from jointpiv.files.cache import CacheItem

_DIGITS = 24  # hexadecimal ones: 96 bits, so that no two of any campaign's files agree by chance
_BLOCK = 2**20  # bytes
_CLOCK_STEP = 2.0  # seconds: the coarsest of any file system. A file that is younger may yet change unnoticed.


def digest(value: object) -> str:
    """A short text that differs if a JSON value does."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:_DIGITS]


def file_digest(path: Path) -> str:
    """Return the digest of a file's bytes. It is empty if the file cannot be read."""
    found = hashlib.sha256()
    try:
        with open(path, "rb") as file:
            while block := file.read(_BLOCK):
                found.update(block)
    except OSError:
        return ""
    return found.hexdigest()[:_DIGITS]


class Digests:
    """Remembers the digests that the work in one folder needs, in the user's cache.

    A digest holds while its file has the same path, size, inode and times. No program can set back the time of the
    last change of status, so a file that came out of an archive in another's place is noticed.
    """

    def __init__(self, folder: Path) -> None:
        self._item = CacheItem(f"digests-{digest(str(folder.resolve()))}")
        self._path = self._item.folder / "digests.txt"
        self._known: dict[str, str] = {}
        with suppress(OSError):
            rows = map(str.split, self._path.read_text("ascii", "replace").splitlines())
            self._known = {row[0]: row[1] for row in rows if [len(part) for part in row] == [_DIGITS] * 2}

    def of_file(self, path: Path) -> str:
        """Return the digest of a file's bytes. It is empty if the file cannot be read."""
        return self.of_part(path, None, lambda: (file_digest(path), True))

    def of_part(self, path: Path, part: object, compute: Callable[[], tuple[str, bool]]) -> str:
        """Return the digest of a `part` of a file. `compute` gives it, and whether it depends on this file alone."""
        try:
            status = path.stat()
        except OSError:
            return ""
        times = status.st_mtime_ns, status.st_ctime_ns
        key = digest([os.path.abspath(path), part, status.st_size, status.st_ino, times])
        if key in self._known:
            return self._known[key]
        is_old = time.time() - status.st_ctime > _CLOCK_STEP
        found, is_alone = compute()
        if found and is_alone and is_old:
            self._known[key] = found
            with suppress(OSError):  # without a cache, the file is read again next time
                if not self._path.exists():
                    self._item.make()
                with open(self._path, "a", encoding="ascii") as file:
                    file.write(f"{key} {found}\n")
        return found
