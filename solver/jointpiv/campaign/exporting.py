"""Converting a folder's VTK files to other formats. Nothing is solved, and memory does not grow with the folder."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from jointpiv import __version__
from jointpiv.campaign.listener import Listener
from jointpiv.export.folder import FORMATS, TABLE_WRITERS
from jointpiv.export.stored_results import StoredResults
from jointpiv.export.variables import FlowSeries, verdicts_of
from jointpiv.export.vtk.files import read_dataset
from jointpiv.files.ledger import Ledger

_SERIES = ("particles", "flow", "pressure")


def table_name(source: Path, table_format: str) -> str:
    """The name of a VTK file's table, and of that product."""
    return source.with_suffix(FORMATS[table_format]).name


def export_table(ledger: Ledger, source: Path, time: float, table_format: str) -> None:
    """Write one VTK file as a table of that time, unless the folder has it."""
    name = table_name(source, table_format)
    write = TABLE_WRITERS[FORMATS[table_format]]
    parameters = [__version__, f"{time:.12g}"]  # the digits that a .pvd file keeps
    ledger.derive(name, parameters, [source], lambda draft: write(draft / name, read_dataset(source), time))


def export(folder: Path, output: Path | None, formats: Sequence[str], listener: Listener) -> tuple[int, int]:
    """Convert all results, into their own folder or another. Returns their number, and how many are unreliable."""
    folder = StoredResults(folder).folder
    ledger = Ledger(output or folder, notice=listener.notice)
    with ledger.locked():
        results = StoredResults(folder)
        tasks = [task for name in dict.fromkeys(formats) for task in _tasks(ledger, results, name)]
        with listener.working("exporting") as progress:
            for number, (name, task) in enumerate(tasks):
                if progress:
                    progress(number / len(tasks), name)
                task()
        reliable = verdicts_of(results.files("particles"))[0]["reliable"].values
    return len(reliable), int((reliable == 0).sum())


def _tasks(ledger: Ledger, results: StoredResults, name: str) -> Iterator[tuple[str, Callable[[], object]]]:
    """The name of each file of one format, and a function that writes it."""
    if name == "netcdf":
        yield from _netcdf_tasks(ledger, results)
        return
    timed = [(path, time) for kind in _SERIES for time, path in results.files(kind).items()]
    for path, time in (*timed, *((path, 0.0) for path in (*results.track_files, results.statistics_file) if path)):
        yield table_name(path, name), partial(export_table, ledger, path, time, name)


def _netcdf_tasks(ledger: Ledger, results: StoredResults) -> Iterator[tuple[str, Callable[[], object]]]:
    from jointpiv.export import netcdf  # a run imports this module too, and needs no HDF5

    particles, flows, pressures = map(results.files, _SERIES)
    tracks = results.track_files
    statistics = list(filter(None, [results.statistics_file]))
    files: dict[str, tuple[list[Path], Callable[[Path], Any]]] = {
        "flow.nc": ([*flows.values(), *pressures.values()], lambda path: netcdf.write_flows(path, FlowSeries(results))),
        "particles.nc": (list(particles.values()), lambda path: netcdf.write_particles(path, particles)),
        "tracks.nc": (tracks, lambda path: netcdf.write_tracks(path, tracks)),
        "statistics.nc": (statistics, lambda path: netcdf.write_grid(path, *statistics)),
    }

    def derive(name: str) -> None:
        sources, write = files[name]
        # With the lists among its sources, a file is known to be stale once pairs have been added.
        lists = [results.folder / "particles.pvd"]
        ledger.derive(name, __version__, [*lists, *sources], lambda draft: write(draft / name))

    yield from ((name, partial(derive, name)) for name, (sources, _) in files.items() if sources)
