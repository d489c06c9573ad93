"""Other programs' track files. A format has `recognises`, `files_in` and `read`, and the first that fits is used."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType

from jointpiv.errors import InputError
from jointpiv.files.paths import find_files, natural_key
from jointpiv.files.text import read_bytes
from jointpiv.tracking.imported.formats import davis, flowtracks, openlpt, openptv, proptv, table
from jointpiv.tracking.imported.rows import Rows

FORMATS: tuple[ModuleType, ...] = (flowtracks, proptv, openptv, davis, openlpt, table)


def track_files(paths: Sequence[Path]) -> list[Path]:
    """The files that some files, patterns or folders mean, in natural order.

    A file that is one of a program's set, such as one frame's, means all of that set in its folder.
    """
    found: list[Path] = []
    for path in paths:
        matches = [path] if path.exists() else find_files(Path(), str(path)) or [path]
        for each in matches:
            found += _in_folder(each) if each.is_dir() else [each]
    if not found:
        raise InputError("no track file is given. Give one, or a folder of them.")
    if (
        len(found) == 1
        and not _is_vtk(found[0])
        and found[0] in (own := _format_of(found[0]).files_in(found[0].parent, found[0]))
    ):
        found = own
    return sorted({file.resolve(): file for file in found}.values(), key=natural_key)


def read_rows(files: Sequence[Path], numbered: bool) -> Iterator[Rows]:
    """All their rows, some at a time. With `numbered`, frame numbers are preferred to times."""
    kind = _format_of(files[0])
    if other := next((file for file in files[1:] if _format_of(file) is not kind), None):
        raise InputError(f"{other}: it is not of the same kind as {files[0].name}. Give the tracks of one recording.")
    return iter(kind.read(files, numbered))


def _is_vtk(path: Path) -> bool:
    """Whether it is one of VTK's files, which a later layer reads."""
    return path.suffix.lower() in (".vtp", ".vtu")


def _format_of(path: Path) -> ModuleType:
    read_bytes(path, 0)
    return next(reader for reader in FORMATS if reader.recognises(path))


def _in_folder(folder: Path) -> list[Path]:
    if files := next(filter(None, (reader.files_in(folder, None) for reader in FORMATS)), None):
        return list(files)
    raise InputError(
        f"{folder}: it holds no tracks of DaVis, OpenPTV, OpenLPT, MyPTV or proPTV under their usual names, and no "
        "numbered table for each frame. Give the file itself."
    )
