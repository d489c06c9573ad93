"""Finding files from names that were typed on another machine."""

from __future__ import annotations

import fnmatch
import os
import re
import unicodedata
from pathlib import Path, PurePosixPath


def natural_key(path: Path | str) -> list[str | int]:
    """Sorts img2 before img10."""
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"([0-9]+)", str(path).casefold()))]


def find_files(folder: Path, pattern: str) -> list[Path]:
    """The paths that match `pattern` from `folder`, in natural order.

    Either slash separates folders. Where nothing matches exactly, letter case and the form of accents are ignored.
    """
    parts = Path(os.path.expanduser(pattern.strip().replace("\\", "/"))).parts
    found = [folder]
    for part in parts:
        found = [match for each in found for match in _matches(each, part)]
    return sorted(found, key=natural_key)


def find_file(folder: Path, name: str) -> Path:
    """The file that `name` means. If there is none, the path where it should be."""
    found = find_files(folder, name)
    return found[0] if len(found) == 1 else folder / name.replace("\\", "/")


def find_moved(folder: Path, name: str) -> Path:
    """Like `find_file`, for a name that is relative to some parent of `folder`, or to a place that has moved."""
    parts = PurePosixPath(name.strip().replace("\\", "/")).parts
    for skipped in range(len(parts)):
        for base in (folder, *folder.resolve().parents[:5]):
            path = find_file(base, str(PurePosixPath(*parts[skipped:])))
            if path.exists():
                return path
    return find_file(folder, name)


def _matches(folder: Path, part: str) -> list[Path]:
    if os.path.exists(folder / part):
        return [folder / part]
    try:
        names = [name for name in os.listdir(folder) if not name.startswith(".")]
    except OSError:
        return []
    for pattern in (part, part.replace("[", "[[]")):
        exact = [name for name in names if fnmatch.fnmatchcase(name, pattern)]
        loose = [name for name in names if fnmatch.fnmatchcase(_folded(name), _folded(pattern))]
        # *.tif must not drop a lone frame.TIF, but a*.tif must not take A1.tif beside a1.tif.
        if loose:
            return [folder / name for name in (loose if len(set(map(_folded, loose))) == len(loose) else exact)]
    return []


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
