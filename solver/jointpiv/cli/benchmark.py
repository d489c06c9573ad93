"""jointpiv benchmark."""

from __future__ import annotations

import argparse
import json
import platform
import tempfile
from pathlib import Path

from jointpiv import __version__
from jointpiv.api import Series, solve
from jointpiv.benchmark import assimilation, peer, report, series, stages
from jointpiv.benchmark.kernels import kernel_rates
from jointpiv.benchmark.measure import measure
from jointpiv.benchmark.tables import HEADLINE, PEER, SIZES, TABLES, TRUTH, Table
from jointpiv.cli.progress_bar import progress_bar
from jointpiv.compute.threads import thread_count
from jointpiv.errors import InputError, suggestion
from jointpiv.files.atomic import check_writable, write_text
from jointpiv.opening import open_recording
from jointpiv.settings import Settings
from jointpiv.synthetic.case import Case
from jointpiv.synthetic.time_series import TimeSeries

_SERIES = "series"
_ASSIMILATION = "assimilation"
_KERNELS = "kernels"
_STAGES = "stages"
_CORES = (2, 8, 64)  # a small machine, a pair's share of a large one, and the whole of that


def main(arguments: argparse.Namespace) -> None:
    """Measure the tables that are asked for, and write each as soon as it is done."""
    known = [*TABLES, _SERIES, _ASSIMILATION, _KERNELS, _STAGES]
    folder = arguments.output
    size = arguments.size
    names = arguments.table or [name for name in known if name != HEADLINE]
    for name in set(names) - set(known):
        raise InputError(f"there is no table '{name}'. {suggestion(name, known)}")
    if arguments.seed < 0:
        raise InputError(f"the seed is {arguments.seed}. Give 0 or more.")
    check_writable(folder)
    _compile(
        {
            contender.settings.get("method", "joint")
            for name in names
            if name in TABLES
            for contender in TABLES[name].contenders
        }
    )
    sections = [
        f"jointpiv {__version__}, {' x '.join(map(str, SIZES[size]))} voxels, seed {arguments.seed}, {thread_count()} "
        f"threads on {platform.machine()}. Errors are in voxels. "
        f"OpenLPT is {'' if peer.is_installed() else 'not '}installed.\n"
    ]
    figures = {}
    measured: dict[object, report.Row] = {}
    for name in names:
        if name == _KERNELS:
            rows = kernel_rates(Case(ppp=0.1, size=SIZES[size], seed=arguments.seed))
            cells = [[value if isinstance(value, str) else f"{value:.0f}" for value in row.values()] for row in rows]
            sections.append(f"### Kernels\n\n{report.markdown(list(rows[0]), cells)}\n")
        elif name == _STAGES:
            rows, sharing = _run_stages(size, arguments.seed)
            tables = (("Stages", stages.STAGE_COLUMNS, rows), ("Many cores", stages.SHARING_COLUMNS, sharing))
            sections.append("\n".join(_section(*table) for table in tables))
            figures["cores"] = sharing
        elif name == _SERIES:
            rows = _run_series(size, arguments.seed)
            sections.append(_section("Time series", series.COLUMNS, rows))
        elif name == _ASSIMILATION:
            rows = _run_assimilation(size, arguments.seed)
            sections.append(_section("Thin seeding", assimilation.COLUMNS, rows))
        else:
            rows = _run_table(TABLES[name], size, arguments.seed, measured)
            sections.append(report.table_text(TABLES[name], rows))
            report.plot(folder / f"{name}.png", TABLES[name], rows)
        figures[name] = rows
        print(sections[-1], flush=True)
        write_text(folder / "benchmark.md", "\n".join(sections))
        write_text(folder / "benchmark.json", json.dumps(figures, indent=1).replace("NaN", "null"))
    print(f"The tables and plots are in {folder}.")


def _compile(methods: set[str]) -> None:
    """Compile the methods' kernels, so that no contender is timed while it compiles."""
    frames = Case(size=SIZES["tiny"]).frames()
    for method in sorted(methods):
        with progress_bar(f"warming up {method}") as progress:
            solve(frames, Settings(method=method), progress=progress)


def _section(heading: str, styles: dict[str, str], rows: list[report.Row]) -> str:
    cells = [[format(row[title], style) for title, style in styles.items()] for row in rows]
    return f"### {heading}\n\n{report.markdown(list(styles), cells)}\n"


def _compile_tracking() -> None:
    with tempfile.TemporaryDirectory() as scratch, progress_bar("warming up tracking") as progress:
        brief = TimeSeries(size=SIZES["tiny"], exposures=7).write(Path(scratch))
        Series(open_recording(brief)).result(1, progress=progress)


def _run_assimilation(size: str, seed: int) -> list[report.Row]:
    _compile_tracking()
    rows = []
    for flow, factors in assimilation.CASES.items():
        case = TimeSeries(ppp=assimilation.PPP, size=SIZES[size], flow=flow, seed=seed)
        for factor in factors:
            rows.append(assimilation.assimilation_row(case, factor))
            print(f"Thin seeding, {flow}: {rows[-1]['fit']}", flush=True)
    return rows


def _run_stages(size: str, seed: int) -> tuple[list[report.Row], list[report.Row]]:
    cases = {"Gaussian, 0.1": (HEADLINE, 0.1), "a usual laboratory": ("lenses", "a usual laboratory")}
    frames = {name: TABLES[table].case(label, size, seed).frames() for name, (table, label) in cases.items()}
    with progress_bar("warming up a learnt form") as progress:
        solve(TABLES["lenses"].case("a usual laboratory", "tiny", seed).frames(), progress=progress)
    rows = [row for name, pair in frames.items() for row in stages.stage_rows(name, pair)]
    return rows, [stages.sharing_row(*next(iter(frames.items())), cores) for cores in _CORES]


def _run_series(size: str, seed: int) -> list[report.Row]:
    _compile_tracking()
    rows = []
    for flow, ppp in series.CASES:
        print(f"Time series, {flow}, {ppp}", flush=True)
        rows.append(series.series_row(TimeSeries(ppp=ppp, size=SIZES[size], flow=flow, seed=seed)))
    return rows


def _run_table(table: Table, size: str, seed: int, measured: dict[object, report.Row]) -> list[report.Row]:
    """What several tables have in common is `measured` once, so that it has the same time in all of them."""
    rows = []
    for label in table.cases:
        case = table.case(label, size, seed)
        with tempfile.TemporaryDirectory() as scratch:
            experiment = case.write(Path(scratch))
            for contender in table.contenders:
                if case.ppp > contender.densest or (contender.name == PEER and not peer.is_installed()):
                    continue
                print(f"{table.title}, {label}: {contender.name}", flush=True)
                key = repr(case), contender.name if contender.name in (PEER, TRUTH) else Settings(**contender.settings)
                if key not in measured:
                    measured[key] = measure(case, experiment, contender)
                rows.append({"case": label, "contender": contender.name, **measured[key]})
    return rows
