"""The names of the files in a folder of results, and writing one result's."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from jointpiv.errors import InputError
from jointpiv.export.tables import write_csv, write_tecplot
from jointpiv.export.vtk.datasets import grid_to_vtk, particles_to_vtk
from jointpiv.export.vtk.files import write_dataset
from jointpiv.outputs import Grid, Result

KINDS = {"particles": ".vtp", "flow": ".vti", "tomogram": ".vti"}
TABLE_WRITERS = {".csv": write_csv, ".dat": write_tecplot}
FORMATS = {"csv": ".csv", "tecplot": ".dat"}
OPENER = "results.jointpiv"  # ParaView chooses a reader by a file's ending
SETUP = "run.json"
REPORT = "report.html"
STATISTICS = "statistics.vti"

# The files that a reader would take for a part of the results, whoever has written them.
_RESULT = re.compile(
    r"(particles|flow|tomogram|pressure|loads)(_\d{4,}\.vt[pi]|\.pvd)|tracks(_\d{4,})?\.vtp|statistics\.vti"
    r"|results\.jointpiv|run\.json"
)


def result_path(folder: Path, kind: str, pair: int) -> Path:
    """The VTK file of one pair's "particles", "flow" or "tomogram"."""
    return folder / f"{kind}_{pair:04d}{KINDS[kind]}"


def tracks_path(folder: Path, first_pair: int) -> Path:
    """The VTK file of the tracks that begin at a pair."""
    return folder / (f"tracks_{first_pair:04d}.vtp" if first_pair else "tracks.vtp")


def number_of(name: str) -> int:
    """The pair that a file's name gives. A name without a number, such as tracks.vtp, begins at 0."""
    return int(found[1]) if (found := re.search(r"_(\d+)\.\w+$", name)) else 0


def camera_paths(folder: Path, count: int) -> list[Path]:
    """Where a run keeps its self-calibrated cameras."""
    return [folder / "cameras" / f"camera_{k}.json" for k in range(1, count + 1)]


def result_files(folder: Path) -> list[Path]:
    """The files in a folder that are named as results are."""
    return sorted(path for path in folder.iterdir() if _RESULT.fullmatch(path.name))


def companions(path: Path) -> list[Path]:
    """The files that an earlier version wrote with this one, and that would be stale without it."""
    if path.name == SETUP:
        return [path.with_name(REPORT), *path.parent.glob("cameras/camera_*.json")]
    if path.name == "loads.pvd":
        return [path.with_name("forces.csv")]
    return [path.with_suffix(suffix) for suffix in TABLE_WRITERS if path.suffix in KINDS.values()]


def write_result(folder: Path, pair: int, result: Result) -> None:
    """Write the VTK files of one pair."""
    for kind in KINDS:
        if (data := getattr(result, kind)) is not None:
            convert: Any = particles_to_vtk if kind == "particles" else grid_to_vtk
            write_dataset(result_path(folder, kind, pair), convert(data, result.report))


def write_flow(path: Path, flow: Grid) -> None:
    """Write a flow in the format that the name's ending says."""
    if (suffix := path.suffix.lower()) in TABLE_WRITERS:
        TABLE_WRITERS[suffix](path, grid_to_vtk(flow), 0.0)
    elif suffix == ".vti":
        write_dataset(path, grid_to_vtk(flow))
    else:
        raise InputError(f"{path}: the ending names no known format. Use .vti, {' or '.join(TABLE_WRITERS)}.")
