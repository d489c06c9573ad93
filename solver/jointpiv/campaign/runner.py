"""Filling a folder with numbered results, for `run` and `assimilate` alike.

The first rank locks the folder, and sets aside whatever no longer fits. All ranks solve what is missing. Then the first
summarises all that the folder holds, and all write the tables.
"""

from __future__ import annotations

import json
import re
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from jointpiv import __version__
from jointpiv.campaign.exporting import export_table, table_name
from jointpiv.campaign.listener import Listener
from jointpiv.campaign.ranks import Ranks
from jointpiv.errors import Cancelled, JointPivError
from jointpiv.export.folder import KINDS, OPENER, SETUP, companions, number_of, result_files, result_path, write_result
from jointpiv.export.vtk.arrays import add_units
from jointpiv.export.vtk.files import read_dataset, write_collection, write_dataset
from jointpiv.files.atomic import write_text
from jointpiv.files.digests import digest
from jointpiv.files.ledger import OUTDATED, Entry, Facts, Ledger
from jointpiv.outputs import Report, Result, report_from_json
from jointpiv.settings import Settings
from jointpiv.world_units import WorldUnits

Plan = TypeVar("Plan")
Outcomes = dict[int, Report | JointPivError]

_RESULT = "result_"  # before the number, in a product's name
_INDEXES = tuple(f"{kind}.pvd" for kind in KINDS)
_SUMMARIES = re.compile(r"tracks(_\d+)?|statistics|cameras|report")  # the products that every run makes again
_GROWTH = 1.1  # of the results between rewrites of the .pvd files, so that all rewrites cost about 11 last ones


class Record(NamedTuple):
    """What the ledger knows of one result. `particles` is their number, and the report lacks its iterations."""

    particles: int
    report: Report
    facts: Facts


@contextmanager
def locked_by_first(ledger: Ledger, ranks: Ranks) -> Iterator[None]:
    """A context in which the first rank holds the folder's lock for all."""
    with ExitStack() as stack:
        ranks.leading(lambda: stack.enter_context(ledger.locked()))
        yield


def numbered(entries: dict[str, Entry]) -> dict[int, Entry]:
    """Return the ledger's entries that belong to results, in the order of their numbers."""
    own = ((name.removeprefix(_RESULT), entry) for name, entry in entries.items() if name.startswith(_RESULT))
    return dict(sorted(((int(number), entry) for number, entry in own), key=lambda each: each[0]))


class Runner(ABC, Generic[Plan]):
    """One rank's share of the work. `setup` is a digest of all that every result depends on, besides the settings."""

    def __init__(
        self, ledger: Ledger, ranks: Ranks, listener: Listener, settings: Settings, setup: str, units: WorldUnits,
        formats: Sequence[str],
    ) -> None:  # fmt: skip
        self.ledger = ledger
        self.folder = ledger.folder
        self.ranks = ranks
        self.listener = listener
        self.settings = settings
        self.failures: dict[int, JointPivError] = {}
        self._described = {"jointpiv": __version__, "settings": asdict(settings), "setup": setup}
        self.setup = digest(self._described)
        self._units = units
        self._formats = formats
        self._written = 0
        self._listed = 0

    @abstractmethod
    def key_of(self, number: int, facts: Facts) -> str | None:
        """The key that a result with these facts would have, were it solved now. None if its input is gone."""

    @abstractmethod
    def plan(self, current: dict[int, Record]) -> tuple[list[int], Plan]:
        """The numbers that must be solved beside the `current` results, and all else that the ranks need for that."""

    @abstractmethod
    def solve(self, todo: list[int], plan: Plan) -> None:
        """Call `write` for this rank's share of the numbers. All ranks call this together."""

    @property
    @abstractmethod
    def times(self) -> Sequence[float]:
        """The time of each number."""

    @abstractmethod
    def summarise(self, records: dict[int, Record]) -> list[Path]:
        """Derive what covers all the folder's results. Returns the work folders that a later run may resume from."""

    def complete(self) -> Outcomes:
        """Solve and write what is missing. Returns the report of each result that the folder holds, or its failure."""
        ranks = self.ranks
        with locked_by_first(self.ledger, ranks), ranks.sharing_threads():
            todo, plan = ranks.leading(self._prepare)
            try:
                self.solve(todo, plan)
            except BaseException:
                with suppress(OSError, JointPivError):  # the first error is the one to tell
                    self._list_series()
                    self._drop_setup_if_alone()
                raise
            failures = ranks.together(lambda: self.failures)
            self.failures = {number: error for failure in failures for number, error in failure.items()}
            records = ranks.leading(self._conclude)
            ranks.together(partial(self._export, ranks.leading(self._tables)[ranks.rank :: ranks.size]))
        outcomes: Outcomes = {number: record.report for number, record in records.items()}
        return dict(sorted((outcomes | self.failures).items()))

    def write(self, number: int, solved: Callable[[], tuple[Result, str, Facts]]) -> None:
        """Publish a result with its key and its facts, or else note why there is none."""
        try:
            result, key, facts = solved()
        except Cancelled:
            raise
        except JointPivError as error:
            self.skip(number, error)
            return

        def files(draft: Path) -> Facts:
            write_result(draft, number, result)
            closeup = None if number else result.report.closeup  # the report usually shows the first
            report = asdict(replace(result.report, iterations=[], energy_terms=[], closeup=closeup))
            return {"count": len(result.particles), "report": report, "labels": self._labels(number), "own": facts}

        self.ledger.publish(f"{_RESULT}{number:04d}", key, files)
        self._written += 1
        if self._written >= _GROWTH * self._listed:
            self._list_series()
            self._listed = self._written
        self.listener.solved(number, result)

    def skip(self, number: int, error: JointPivError) -> None:
        """Note why a result is missing."""
        self.failures[number] = error
        self.listener.skipped(number, error)

    def _prepare(self) -> tuple[list[int], Plan]:
        self._set_aside_stale()
        text = json.dumps(self._described, indent=1) + "\n"
        self.ledger.derive("setup", self.setup, (), lambda draft: _write_setup(draft, text, self.setup))
        results = numbered(self.ledger.entries())
        whole = {number: entry for number, entry in results.items() if self.ledger.is_whole(entry)}
        todo, plan = self.plan({number: _record(entry) for number, entry in whole.items()})
        relabelled = [number for number, entry in whole.items() if entry.facts["labels"] != self._labels(number)]
        changing = [result_path(self.folder, kind, number).name for number in (*todo, *relabelled) for kind in KINDS]
        self._retire_derived(changing)
        for number in relabelled:
            entry = whole[number]
            self.ledger.publish(f"{_RESULT}{number:04d}", entry.key, partial(self._relabel, number, entry))
        return todo, plan

    def _set_aside_stale(self) -> None:
        """Afterwards, each file that is named as a result is a current one."""
        ledger = self.ledger
        entries = ledger.entries()
        known = {file for entry in entries.values() for file in entry.files}
        strangers = [path for path in result_files(self.folder) if path.name not in known]
        strangers = [path for path in strangers if path.resolve() not in ledger.inputs]
        strangers += [
            companion for path in strangers for companion in companions(path) if _within(companion, ledger) not in known
        ]
        results = numbered(entries)
        if "setup" in entries and entries["setup"].facts["setup"] == self.setup:
            old = [number for number, entry in results.items() if entry.key != self.key_of(number, entry.facts["own"])]
            stale = {f"{_RESULT}{number:04d}" for number in old}
            stale |= {name for name, entry in entries.items() if ledger.has_changed_sources(entry)}
            work = []
        else:
            stale = {name for name in entries if name == "setup" or name.startswith(_RESULT)}
            work = ledger.work_folders()
        self._set_aside(stale, [*strangers, *work], "results of other settings, of other input or of another version")

    def _set_aside(self, products: set[str], paths: list[Path], what: str) -> None:
        """With all that was derived from them, and with the files that list them."""
        entries = self.ledger.entries()
        files = [*(file for name in products for file in entries[name].files), *(path.name for path in paths)]
        indexes = (*_INDEXES, OPENER) if any(name.startswith(_RESULT) for name in products) else ()
        self.ledger.set_aside(sorted({*products, *indexes, *self.ledger.derived_from(files, entries)}), paths, what)

    def _retire_derived(self, files: list[str]) -> None:
        """Before some files are replaced. What this command will not derive again is set aside, and not deleted."""
        entries = self.ledger.entries()
        derived = self.ledger.derived_from(files, entries)
        made = [path for path in result_files(self.folder) if _has_table(path)]
        tables = {table_name(path, kind) for path in made for kind in self._formats}
        others = [name for name in derived if not (_SUMMARIES.fullmatch(name) or name in tables)]
        self.ledger.set_aside(others, (), OUTDATED)
        for name in reversed(derived):
            self.ledger.remove(name)

    def _labels(self, number: int) -> Facts:
        """What only names a result, and so can change without a solve."""
        return {"units": asdict(self._units), "time": self.times[number]}

    def _relabel(self, number: int, entry: Entry, draft: Path) -> Facts:
        for file in entry.files:
            write_dataset(draft / file, add_units(read_dataset(self.folder / file), self._units))
        return entry.facts | {"labels": self._labels(number)}

    def _conclude(self) -> dict[int, Record]:
        results = numbered(self.ledger.entries())
        failed = {f"{_RESULT}{number:04d}" for number in self.failures if number in results}
        self._set_aside(failed, [], "results that could not be solved again")
        self._list_series()
        whole = (
            result for result in results.items() if result[0] not in self.failures and self.ledger.is_whole(result[1])
        )
        records = {number: _record(entry) for number, entry in whole}
        kept = self.summarise(records) if records else []
        outdated = {name for name, entry in self.ledger.entries().items() if self.ledger.has_changed_sources(entry)}
        self._set_aside(outdated, [], OUTDATED)
        for path in self.ledger.work_folders():
            if path.is_dir() and path not in kept:
                shutil.rmtree(path)
        self._drop_setup_if_alone()
        return records

    def _drop_setup_if_alone(self) -> None:
        """A command that has solved nothing leaves nothing."""
        if not (self.ranks.rank or self.ledger.work_folders() or numbered(self.ledger.entries())):
            self.ledger.remove("setup")

    def _list_series(self) -> None:
        """One .pvd file for each kind of result, and the file that opens them all. The first rank writes them."""
        if self.ranks.rank:
            return
        present = result_files(self.folder)
        for kind, index in zip(KINDS, _INDEXES, strict=True):
            own = sorted((number_of(path.name), path.name) for path in present if path.name.startswith(f"{kind}_"))
            if files := {self.times[number]: name for number, name in own if number < len(self.times)}:
                self.ledger.derive(index, list(files.items()), (), partial(_write_index, index, files))
        if (self.folder / _INDEXES[0]).exists():
            self.ledger.derive(OPENER, None, (), _write_opener)

    def _tables(self) -> list[tuple[Path, float, str]]:
        """The source, the time and the format of each table that was asked for."""
        sources = [path for path in result_files(self.folder) if _has_table(path)]
        return [
            (path, 0.0 if path.name.startswith("tracks") else self.times[number_of(path.name)], name)
            for name in dict.fromkeys(self._formats)
            for path in sources
            if path.resolve() not in self.ledger.inputs and (name == "csv" or not path.name.startswith("tracks"))
        ]

    def _export(self, tables: list[tuple[Path, float, str]]) -> None:
        for source, time, name in tables:
            export_table(self.ledger, source, time, name)


def _has_table(path: Path) -> bool:
    return path.name.startswith(("particles_", "flow_", "tracks"))


def _within(path: Path, ledger: Ledger) -> str:
    return path.relative_to(ledger.folder).as_posix()


def _record(entry: Entry) -> Record:
    return Record(entry.facts["count"], report_from_json(entry.facts["report"]), entry.facts["own"])


def _write_setup(draft: Path, text: str, setup: str) -> dict[str, Any]:
    write_text(draft / SETUP, text)
    return {"setup": setup}


def _write_index(name: str, files: dict[float, str], draft: Path) -> None:
    write_collection(draft / name, files)


def _write_opener(draft: Path) -> None:
    write_text(draft / OPENER, "Open this file in ParaView, with jointpiv's plugin, to see the results beside it.\n")
