"""What a folder holds, and what each of its files was made from. Every command that fills a folder writes through this.

A product is a set of files that belong together, such as one pair's results or all pressures. Its entry, in the hidden
folder, has a key for all that it was made from, and the digests of its own files and of those that it was derived from.

A product is written into a folder of drafts, and its entry last. Only then is it moved into place. Files are set aside
by a list that is written first. So after a kill at any moment, the next command can finish or undo each step. A file
is deleted or replaced only if an entry has its digest. Any other that is in the way is moved to earlier-N.
"""

from __future__ import annotations

import itertools
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from jointpiv.errors import InputError
from jointpiv.files.atomic import check_writable, write_text
from jointpiv.files.digests import Digests, digest, file_digest

PRIVATE = ".jointpiv"
OUTDATED = "files that were derived from results which now change"
_LOCK = "lock"
_ENTRY = ".entry.json"  # in a folder of drafts

Facts = dict[str, Any]
Writer = Callable[[Path], Facts | None]
"""Writes a product's files into an empty folder. It returns any JSON values that the entry shall keep."""


@dataclass(frozen=True)
class Entry:
    """One product. `files` and `sources` have the digests of files, by their paths within the folder."""

    key: str
    files: dict[str, str]
    sources: dict[str, str]
    facts: Facts


class Ledger:
    """The entries of a folder. `inputs` are never moved or replaced, and `notice` is told of whatever is set aside."""

    def __init__(
        self, folder: Path, inputs: Iterable[Path] = (), notice: Callable[[str], None] = lambda _: None
    ) -> None:
        check_writable(folder)
        self.folder = folder
        self.private = folder / PRIVATE
        self.digests = Digests(folder)
        self.inputs = {path.resolve() for path in inputs}
        self._notice = notice
        self._told = set[tuple[Path, str]]()
        self._lock = FileLock(self.private / _LOCK, timeout=0)
        self._entries = self.private / "entries"
        self._drafts = self.private / "drafts"
        self._moves = self.private / "moves.json"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """A context in which no other command writes to the folder. The system releases the lock after a kill.

        A folder that was made for it is removed again, if nothing was written.
        """
        was_held = self._lock.is_locked
        is_new = not self.folder.exists()
        self.private.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except Timeout:
            raise InputError(
                f"{self.folder}: another jointpiv command is writing there, and the two would mix their results. "
                "Wait for it or stop it, or choose another folder. To share one run among processes, use mpiexec."
            ) from None
        try:
            if not was_held:
                self._recover()
            yield
            self._moves.unlink(missing_ok=True)
        finally:
            if is_new and not any(path.is_file() and path.name != _LOCK for path in self.folder.rglob("*")):
                shutil.rmtree(self.folder, ignore_errors=True)
            self._lock.release()

    def entry(self, name: str) -> Entry | None:
        """Return one product's entry, or None."""
        return _read(self._entries / f"{name}.json")

    def entries(self) -> dict[str, Entry]:
        """Return the entries of all products, by their names."""
        found = ((path.stem, _read(path)) for path in sorted(self._entries.glob("[!.]*.json")))
        return {name: entry for name, entry in found if entry}

    def is_whole(self, entry: Entry) -> bool:
        """Whether a product's files are all there, as they were written."""
        return all(self._is_ours(name, entry) for name in entry.files)

    def publish(self, name: str, key: str, write: Writer, sources: dict[str, str] | None = None) -> Entry:
        """Write a product, which then takes the place of any earlier one of that name as a whole."""
        draft = self._drafts / name
        try:
            draft.mkdir(parents=True)
            facts = write(draft) or {}
            paths = sorted(path for path in draft.rglob("*") if path.is_file())
            files = {path.relative_to(draft).as_posix(): file_digest(path) for path in paths}
            for path in filter(self._is_input, (self.folder / file for file in files)):
                raise InputError(f"{path}: a result would replace this input. Choose another folder, or rename it.")
            entry = Entry(key, files, sources or {}, facts)
            write_text(draft / _ENTRY, json.dumps(vars(entry)))
        except BaseException as error:
            shutil.rmtree(draft, ignore_errors=True)
            if isinstance(error, InputError):  # users know a file by its final place
                error.args = (str(error).replace(str(draft), str(self.folder)),)
            raise
        self._move_into_place(name, entry)
        return entry

    def derive(self, name: str, parameters: object, sources: Iterable[Path], write: Writer) -> Entry:
        """Publish a product of some files and JSON `parameters`, unless the folder has it as it would be."""
        digests = {path: self.digests.of_file(path) for path in sources}
        key = digest([parameters, [(path.name, digest) for path, digest in digests.items()]])
        if (entry := self.entry(name)) and entry.key == key and self.is_whole(entry):
            return entry
        here = self.folder.resolve()
        own = {path.name: digest for path, digest in digests.items() if path.parent.resolve() == here}
        return self.publish(name, key, write, own)

    def derived_from(self, files: Iterable[str], entries: dict[str, Entry]) -> dict[str, Entry]:
        """Return those of some products that were derived from these files, directly or not."""
        found: dict[str, Entry] = {}
        while files := set(files):
            new = {
                name: dependent
                for name, dependent in entries.items()
                if name not in found and files & dependent.sources.keys()
            }
            found |= new
            files = {file for entry in new.values() for file in entry.files}
        return found

    def has_changed_sources(self, entry: Entry) -> bool:
        """Whether a file that a product was derived from is another now. One that was deleted does not count."""
        return any(
            self.digests.of_file(self.folder / name) not in (digest, "") for name, digest in entry.sources.items()
        )

    def remove(self, name: str) -> None:
        """Delete a product that will be made again. Any of its files that has been changed is set aside instead."""
        if entry := self.entry(name):
            self._clear(sorted(entry.files, key=_is_index, reverse=True), entry)
            (self._entries / f"{name}.json").unlink()

    def set_aside(self, products: Iterable[str], paths: Iterable[Path], what: str) -> None:
        """Move some products and further `paths` into one folder earlier-N. `what` tells the user what those are."""
        entries = {name: entry for name in products if (entry := self.entry(name))}
        files = [self.folder / file for entry in entries.values() for file in entry.files]
        files = [path for path in (*files, *paths) if os.path.lexists(path) and not self._is_input(path)]
        if not files:
            for name in entries:
                (self._entries / f"{name}.json").unlink()
            return
        moved = [*sorted(files, key=_is_index, reverse=True), *(self._entries / f"{name}.json" for name in entries)]
        names = list(dict.fromkeys(path.relative_to(self.folder).as_posix() for path in moved))
        earlier = self._planned_moves()[0]
        if not earlier or any(os.path.lexists(earlier / name) for name in names):
            folders = (self.folder / f"earlier-{n}" for n in itertools.count(1))
            earlier = next(folder for folder in folders if not os.path.lexists(folder))
        write_text(self._moves, json.dumps([earlier.name, names]))
        self._finish_moves()
        if (earlier, what) not in self._told:
            self._told.add((earlier, what))
            self._notice(f"the folder held {what}, such as {names[0]}. They are now in {earlier}.")

    def work_folders(self) -> list[Path]:
        """All else in the hidden folder: what commands keep there in order to resume."""
        own = (self._entries, self._drafts, self._moves, self.private / _LOCK)
        return [path for path in sorted(self.private.iterdir()) if path not in own]

    def _move_into_place(self, name: str, entry: Entry) -> None:
        """A lone file is replaced in one step. Of several, the old ones all go first, so old and new never mix."""
        draft = self._drafts / name
        old = self.entry(name)
        if old and not (len(entry.files) == 1 and old.files.keys() == entry.files.keys()):
            self.remove(name)
            old = None
        waiting = sorted((file for file in entry.files if (draft / file).exists()), key=_is_index)
        self._clear([file for file in waiting if not (old and self._is_ours(file, old))], None)
        for file in waiting:
            (self.folder / file).parent.mkdir(exist_ok=True)
            os.replace(draft / file, self.folder / file)
        self._entries.mkdir(exist_ok=True)
        os.replace(draft / _ENTRY, self._entries / f"{name}.json")
        shutil.rmtree(draft)

    def _clear(self, files: list[str], entry: Entry | None) -> None:
        """Free these names. The files that the `entry` vouches for are deleted, and any others set aside."""
        ours = dict.fromkeys(file for file in files if entry and self._is_ours(file, entry))
        if others := [self.folder / file for file in files if file not in ours and os.path.lexists(self.folder / file)]:
            self.set_aside((), others, "files that this version did not write, or that were changed since")
        for path in itertools.filterfalse(self._is_input, (self.folder / file for file in ours)):
            path.unlink()

    def _planned_moves(self) -> tuple[Path | None, list[str]]:
        """The folder earlier-N of this command, or of the unfinished one that it goes on with; and what is to move."""
        if not self._moves.exists():
            return None, []
        target, names = json.loads(self._moves.read_text("utf-8"))
        return self.folder / Path(target).name, list(filter(_stays_within, names))

    def _finish_moves(self) -> None:
        earlier, names = self._planned_moves()
        if earlier and names:
            for name in (name for name in names if os.path.lexists(self.folder / name)):
                (earlier / name).parent.mkdir(parents=True, exist_ok=True)
                (self.folder / name).rename(earlier / name)
            write_text(self._moves, json.dumps([earlier.name, []]))

    def _recover(self) -> None:
        """Finish what a killed command had decided on, and drop what it had only begun."""
        self._finish_moves()
        for draft in sorted(self._drafts.glob("*")):
            if entry := _read(draft / _ENTRY):
                self._move_into_place(draft.name, entry)
            else:
                shutil.rmtree(draft)
        for part in self.private.rglob(".*.part"):
            part.unlink()

    def _is_ours(self, file: str, entry: Entry) -> bool:
        return self.digests.of_file(self.folder / file) == entry.files[file]

    def _is_input(self, path: Path) -> bool:
        return bool(self.inputs) and path.resolve() in self.inputs


def _is_index(file: str | Path) -> bool:
    """Whether a file lists others. It is the first to go and the last to come, so that it never lists what is not."""
    return str(file).endswith(".pvd")


def _stays_within(name: str) -> bool:
    """Whether a path cannot lead out of the folder, which may have come from someone else."""
    return not Path(name).anchor and ".." not in Path(name).parts


def _read(path: Path) -> Entry | None:
    with suppress(OSError, ValueError, TypeError):  # its files are then taken for a stranger's
        entry = Entry(**json.loads(path.read_text("utf-8")))
        return entry if all(map(_stays_within, entry.files)) else None
    return None
