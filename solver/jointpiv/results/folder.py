"""The files of a run."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from jointpiv.errors import InputError
from jointpiv.outputs import Grid, Particles, Report, Result
from jointpiv.results.tables import write_csv, write_tecplot
from jointpiv.results.vtk.datasets import grid_to_vtk, particles_to_vtk
from jointpiv.results.vtk.files import write_collection, write_dataset

_VTK_SUFFIXES = {"particles": ".vtp", "flow": ".vti", "tomogram": ".vti"}
_TABLES = {"csv": (".csv", write_csv), "tecplot": (".dat", write_tecplot)}


def write_result(folder: Path, pair: int, time: float, result: Result, formats: Sequence[str] = ()) -> None:
    """The VTK files of one pair, and its tables in the further `formats`."""
    for kind, suffix in _VTK_SUFFIXES.items():
        if (data := getattr(result, kind)) is not None:
            path = folder / f"{kind}_{pair:04d}{suffix}"
            write_data(path, data, result.report)
            for name in formats if kind != "tomogram" else ():
                write_data(path.with_suffix(_TABLES[name][0]), data, time=time)


def write_data(path: Path, data: Particles | Grid, report: Report | None = None, time: float = 0.0) -> None:
    """In the format that the name's ending says."""
    writers, native = dict(_TABLES.values()), ".vtp" if isinstance(data, Particles) else ".vti"
    if path.suffix.lower() in writers:
        writers[path.suffix.lower()](path, data, time)
    elif path.suffix.lower() == native:
        write_dataset(
            path, particles_to_vtk(data, report) if isinstance(data, Particles) else grid_to_vtk(data, report)
        )
    else:
        raise InputError(f"{path}: the ending names no known format. Use {native}, {' or '.join(writers)}.")


def write_series(folder: Path, times: Sequence[float]) -> None:
    """One .pvd file per kind of result, over all pairs that the folder holds."""
    present = {path.name for path in folder.iterdir()}
    for kind, suffix in _VTK_SUFFIXES.items():
        files = {time: name for pair, time in enumerate(times) if (name := f"{kind}_{pair:04d}{suffix}") in present}
        if files:
            write_collection(folder / f"{kind}.pvd", files)
