"""OpenLPT's tables, with the columns TrackID, FrameID, WorldX, WorldY and WorldZ. Each counts its tracks from 0."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from jointpiv.files.paths import find_files
from jointpiv.tracking.imported.formats import table
from jointpiv.tracking.imported.rows import Rows

# ShortTrackActive holds guesses that are not confirmed yet.
_NAME = re.compile(r"(LongTrackActive|LongTrackInactive|ExitTrack)_\d+\.csv", re.IGNORECASE)


def recognises(path: Path) -> bool:
    """Whether it has one of OpenLPT's names. Under any other it is still a table with named columns."""
    return bool(_NAME.fullmatch(path.name))


def files_in(folder: Path, like: Path | None) -> list[Path]:
    """The long tracks and those that left the volume, in this folder or in its `ConvergeTrack`."""
    found = ([*filter(recognises, find_files(folder, name))] for name in ("*.csv", "ConvergeTrack/*.csv"))
    return next(filter(None, found), [])


def read(files: Sequence[Path], numbered: bool) -> Iterator[Rows]:
    """Some of the files may have only their header.

    Each `LongTrackActive_N` is a snapshot of the tracks that were alive at frame N, and so repeats the earlier ones.
    """
    snapshots = [path for path in files if path.name.lower().startswith("longtrackactive")]
    earlier = sorted(snapshots, key=lambda path: int(path.stem.rpartition("_")[2]))[:-1]
    return table.read_apart([path for path in files if path not in earlier], numbered)
