"""Finding files from names that were typed on another machine."""

from __future__ import annotations

import fnmatch
import itertools
import os
import re
import unicodedata
from pathlib import Path, PurePosixPath

_NUMBER = re.compile(r"([0-9]+)")


def natural_key(path: Path | str) -> list[str | int]:
    """Sorts img2 before img10."""
    parts = _NUMBER.split(str(path).casefold())
    parts[1::2] = map(int, parts[1::2])
    return parts


def find_files(folder: Path, pattern: str, no_folders: bool = False) -> list[Path]:
    """The paths that match `pattern` from `folder`, in natural order.

    Either slash separates folders. Where nothing matches exactly, letter case and the form of accents are ignored.
    """
    parts = Path(os.path.expanduser(pattern.strip().replace("\\", "/"))).parts
    found = [folder]
    for n, part in enumerate(parts, 1):
        matches = [_matches(parent, part, no_folders and n == len(parts)) for parent in found]
        found = matches[0] if len(matches) == 1 else sorted(itertools.chain(*matches), key=natural_key)
    return found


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


def _matches(folder: Path, part: str, no_folders: bool) -> list[Path]:
    """In natural order. A folder may hold a whole recording, so no file is looked at by itself."""
    if os.path.exists(folder / part):
        return [] if no_folders and (folder / part).is_dir() else [folder / part]
    try:
        with os.scandir(folder) as entries:
            names = [entry.name for entry in entries if entry.name[0] != "." and not (no_folders and entry.is_dir())]
    except OSError:
        return []
    folded = {name: _folded(name) for name in names}
    for pattern in (part, part.replace("[", "[[]")):
        fits = re.compile(fnmatch.translate(_folded(pattern))).match
        if chosen := [name for name in names if fits(folded[name])]:
            # *.tif must not drop a lone frame.TIF, but a*.tif must not take A1.tif beside a1.tif.
            if len({folded[name] for name in chosen}) < len(chosen):
                chosen = [name for name in names if fnmatch.fnmatchcase(name, pattern)]
            return [folder / name for name in sorted(chosen, key=natural_key)]
    return []


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
