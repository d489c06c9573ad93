"""The files of a run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from jointpiv.errors import InputError, JointPivError
from jointpiv.export.tables import write_csv, write_tecplot
from jointpiv.export.vtk.datasets import grid_to_vtk, particles_to_vtk, tracks_to_vtk
from jointpiv.export.vtk.files import write_collection, write_dataset
from jointpiv.files.atomic import write_text
from jointpiv.outputs import Grid, Particles, Report, Result, Tracks

_VTK_SUFFIXES = {"particles": ".vtp", "flow": ".vti", "tomogram": ".vti"}
_TABLES = {".csv": write_csv, ".dat": write_tecplot}
FORMATS = {"csv": ".csv", "tecplot": ".dat"}
OPENER = "results.jointpiv"  # ParaView chooses a reader by a file's ending
_GROWTH = 1.1  # of the pairs between rewrites of the .pvd files, so that all rewrites cost about 11 last ones


def result_path(folder: Path, kind: str, pair: int) -> Path:
    """The VTK file of one pair's "particles", "flow" or "tomogram"."""
    return folder / f"{kind}_{pair:04d}{_VTK_SUFFIXES[kind]}"


def camera_paths(folder: Path, count: int) -> list[Path]:
    """Where a run keeps its self-calibrated cameras."""
    return [folder / "cameras" / f"camera_{k}.json" for k in range(1, count + 1)]


def write_result(folder: Path, pair: int, time: float, result: Result, formats: Sequence[str] = ()) -> list[str]:
    """The VTK files of one pair, and its tables in the further `formats`. Returns their names."""
    names = []
    for kind in _VTK_SUFFIXES:
        if (data := getattr(result, kind)) is not None:
            native = result_path(folder, kind, pair)
            for path in (native, *(_tables(native, formats) if kind != "tomogram" else ())):
                write_data(path, data, result.report, time)
                names.append(path.name)
    return names


def write_tracks(folder: Path, first_pair: int, tracks: Tracks, formats: Sequence[str] = ()) -> Path:
    """Write the tracks that begin at a pair, also as CSV if `formats` ask for it. Returns the VTK file."""
    path = folder / (f"tracks_{first_pair:04d}.vtp" if first_pair else "tracks.vtp")
    write_dataset(path, tracks_to_vtk(tracks))
    if (table := path.with_suffix(".csv")) in _tables(path, formats):
        write_csv(table, tracks)
    return path


def _tables(native: Path, formats: Sequence[str]) -> list[Path]:
    """Those that are asked for, and those that are there and would go stale."""
    paths = {name: native.with_suffix(suffix) for name, suffix in FORMATS.items()}
    return [path for name, path in paths.items() if name in formats or path.exists()]


def write_data(path: Path, data: Particles | Grid, report: Report | None = None, time: float = 0.0) -> None:
    """In the format that the name's ending says."""
    native = ".vtp" if isinstance(data, Particles) else ".vti"
    if path.suffix.lower() in _TABLES:
        _TABLES[path.suffix.lower()](path, data, time)
    elif path.suffix.lower() == native:
        write_dataset(
            path, particles_to_vtk(data, report) if isinstance(data, Particles) else grid_to_vtk(data, report)
        )
    else:
        raise InputError(f"{path}: the ending names no known format. Use {native}, {' or '.join(_TABLES)}.")


def write_series(folder: Path, times: Sequence[float]) -> None:
    """One .pvd file per kind of result, over all pairs that the folder holds, and the file that opens them all."""
    present = {path.name for path in folder.iterdir()}
    for kind, suffix in _VTK_SUFFIXES.items():
        files = {time: name for pair, time in enumerate(times) if (name := f"{kind}_{pair:04d}{suffix}") in present}
        if files:
            write_collection(folder / f"{kind}.pvd", files)
    if OPENER not in present and (folder / "particles.pvd").exists():
        write_text(
            folder / OPENER, "Open this file in ParaView, with jointpiv's plugin, to see the results beside it.\n"
        )


class SeriesFiles:
    """Keeps the .pvd files nearly current during a run, so that it can be watched, at a cost linear in its length."""

    def __init__(self, folder: Path, times: Sequence[float]) -> None:
        self._folder = folder
        self._times = times
        self._added = 0
        self._listed = 0

    def add(self) -> None:
        """Note that one more pair has been written."""
        self._added += 1
        if self._added >= _GROWTH * self._listed:
            write_series(self._folder, self._times)
            self._listed = self._added

    @contextmanager
    def kept_on_interruption(self) -> Iterator[None]:
        """If the work inside ends early, the files list all that it has written."""
        try:
            yield
        except BaseException:
            if self._listed < self._added:
                with suppress(OSError, JointPivError):  # the first error is the one to tell
                    write_series(self._folder, self._times)
            raise
