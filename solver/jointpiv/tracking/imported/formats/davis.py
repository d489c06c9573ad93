"""DaVis's Tecplot export of tracks: one zone for each frame, with the variables x, y, z and trackID among others."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jointpiv.errors import InputError, error_context
from jointpiv.files.paths import find_files
from jointpiv.files.table import plain_name
from jointpiv.files.tecplot import Zone, is_tecplot, zones_in
from jointpiv.tracking.imported.rows import Rows, whole_numbers

_SPEED_MISMATCH = 1.3  # a factor; smoothing a track changes its speed by less


def recognises(path: Path) -> bool:
    """Whether it is a Tecplot text file."""
    return is_tecplot(path)


def files_in(folder: Path, like: Path | None) -> list[Path]:
    """The frames B00001.dat and so on, if DaVis wrote each to a file of its own."""
    files = [file for file in find_files(folder, "*.dat") if re.fullmatch(r"B\d+", file.stem, re.IGNORECASE)]
    if like is None and not files:
        files = list(filter(is_tecplot, find_files(folder, "*.dat", no_folders=True)))
    return files


def read(files: Sequence[Path], numbered: bool) -> Iterator[Rows]:
    """A zone's frame is the number in its title, if that goes on from the last zone's, or else the next."""
    frame = -1
    before: Rows | None = None
    for path in files:
        with error_context(path):
            for zone in zones_in(path):
                titled = re.search(r"\d+", zone.title)
                frame = max(int(titled[0]) if titled else 0, frame + 1)
                timed = zone.time is not None and not numbered
                zone = zone._replace(values=zone.values[_columns(zone, "trackid")[:, 0] >= 0])
                ids = whole_numbers(_columns(zone, "trackid")[:, 0], "trackID")
                rows = Rows(ids, np.full(len(ids), zone.time if timed else frame, float), _columns(zone, *"xyz"), timed)
                if timed and before is not None and before.timed and len(ids) and len(before.ids):
                    _check_time(zone, rows, before)
                before = rows
                yield rows


def _columns(zone: Zone, *wanted: str) -> np.ndarray:
    names = list(map(plain_name, zone.variables))
    if missing := [name for name in wanted if names.count(name) != 1]:
        raise InputError(
            f"it does not have one variable {missing[0]}. Export particle tracks from DaVis, with x, y, z and trackID."
        )
    return zone.values[:, [names.index(name) for name in wanted]]


def _check_time(zone: Zone, rows: Rows, before: Rows) -> None:
    """SOLUTIONTIME has no unit. It must be seconds, if the file has millimetres and its own speeds in m/s."""
    step = rows.stamps[0] - before.stamps[0]
    if not step > 0:
        raise InputError("its zones' SOLUTIONTIME does not rise. Give dt, the time between frames.")
    written = [name.lower().replace(" ", "") for name in zone.variables]
    _, now, then = np.intersect1d(rows.ids, before.ids, return_indices=True)
    if "x[mm]" in written and "|v|[m/s]" in written and len(now):
        speed = 1000 * np.median(zone.values[now, written.index("|v|[m/s]")])
        moved = np.median(np.linalg.norm(rows.positions[now] - before.positions[then], axis=1))
        if min(speed, moved) > 0 and abs(np.log(moved / (speed * step))) > np.log(_SPEED_MISMATCH):
            raise InputError(
                f"its zones are {step:.4g} apart by SOLUTIONTIME, but about {moved / speed:.2g} s by its own speeds. "
                "Give dt, the time between frames."
            )
