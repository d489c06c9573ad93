"""What a results folder holds, and what it was made from. This is how a run resumes, and never mixes settings.

`run.json` names the settings and the set-up. A pair's record is written after its files, so it vouches for them.
"""

from __future__ import annotations

import hashlib
import itertools
import json
import re
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from pathlib import Path

from jointpiv import __version__
from jointpiv.errors import InputError
from jointpiv.files.atomic import write_text
from jointpiv.outputs import Report, report_from_json
from jointpiv.recording.recording import Recording, declarations
from jointpiv.settings import Settings
from jointpiv.walls.wall import name_of

_MANIFEST = "run.json"
_PRIVATE = ".jointpiv"
_OF_A_PAIR = re.compile(r"(?:particles|flow|tomogram|pressure|loads)_(\d{4,})\.(?:vt[pi]|csv|dat)")
_OF_THE_RUN = re.compile(
    r"(particles|flow|tomogram|pressure|loads)\.pvd|forces\.csv|tracks(_\d{4,})?\.(vtp|csv)|statistics\.vti|report\.html"
    r"|results\.jointpiv"
)


def digest(value: object) -> str:
    """16 hexadecimal digits that differ if a JSON value does."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def stamp_of(files: Iterable[Path]) -> str:
    """A digest of some files' names, sizes and times of change."""
    return digest([(path.name, *_size_and_time(path)) for path in dict.fromkeys(files)])


@dataclass(frozen=True)
class Record:
    """One solved pair.

    inputs  a digest of its images' sizes and times of change
    series  if it was tracked: the first and last-plus-one pair of that run, and a digest of all that its ids depend on
    """

    inputs: str
    series: list[int | str] | None
    files: list[str]
    count: int
    report: Report


class Manifest:
    """A results folder's records. `text` is what its run.json must hold for these settings and this `setup`.

    `files_of` gives the inputs of one pair, or None if there is no such pair. `inputs` are never moved.
    """

    def __init__(
        self, folder: Path, settings: Settings, setup: object, files_of: Callable[[int], Iterable[Path] | None],
        inputs: Iterable[Path],
    ) -> None:  # fmt: skip
        self.folder = folder
        self.private = folder / _PRIVATE
        self._files_of = files_of
        self._inputs = {path.resolve() for path in inputs}
        facts = {"jointpiv": __version__, "settings": asdict(settings), "setup": digest(setup)}
        self.text = json.dumps(facts, indent=1) + "\n"

    @classmethod
    def of(cls, folder: Path, recording: Recording, settings: Settings) -> Manifest:
        """For the results of a recording."""
        corners = recording.volume.lattice(3)
        setup = [
            corners.tolist(), recording.dt, recording.times[:2], recording.particle_count, declarations(recording),
            [each.camera.project(corners).round(3).tolist() for each in recording.calibrations],
            [(name_of(wall), wall.slip, wall.velocity) for wall in recording.walls],
        ]  # fmt: skip

        def files_of(pair: int) -> Iterable[Path] | None:
            return recording.files_of(pair) if pair < len(recording) else None

        return cls(folder, settings, setup, files_of, recording.calibration_files)

    def stamp(self, pairs: Iterable[int]) -> str:
        return stamp_of(path for pair in pairs for path in self._files_of(pair) or ())

    def claim(self) -> Path | None:
        """Move the results of other settings or other images into a folder of their own, which is returned."""
        if not self.folder.is_dir():
            return None
        manifest = self.folder / _MANIFEST
        names = sorted(path.name for path in self.folder.iterdir())
        of_pairs = {name: int(match[1]) for name in names if (match := _OF_A_PAIR.fullmatch(name))}
        of_run = [self.folder / name for name in names if _OF_THE_RUN.fullmatch(name)]
        if manifest.is_file() and manifest.read_text("utf-8", "replace") == self.text:
            stale = {pair for pair in set(of_pairs.values()) if self._is_stale(pair)}
            moved = [self.folder / name for name, pair in of_pairs.items() if pair in stale]
            return self._set_aside(moved + of_run) if moved else None
        cameras = self.folder.glob("cameras/camera_*.json")
        moved = [*(self.folder / name for name in of_pairs), *of_run, *cameras, self.private, manifest]
        return self._set_aside([path for path in moved if path.exists() and path.resolve() not in self._inputs])

    def open(self) -> None:
        """Before anything else is written."""
        if not (self.folder / _MANIFEST).exists():
            write_text(self.folder / _MANIFEST, self.text)

    def record(self, pair: int) -> Record | None:
        """The pair's record, if its files are all there and its images are unchanged."""
        record = self._read(pair)
        whole = record and all((self.folder / name).is_file() for name in record.files)
        return record if record and whole and record.inputs == self.stamp([pair]) else None

    def forget(self, pair: int) -> None:
        self._path(pair).unlink(missing_ok=True)

    def enter(self, pair: int, record: Record) -> None:
        write_text(self._path(pair), json.dumps(asdict(record)))

    def _path(self, pair: int) -> Path:
        return self.private / f"pair_{pair:04d}.json"

    def _read(self, pair: int) -> Record | None:
        try:
            values = json.loads(self._path(pair).read_text("utf-8"))
            return Record(**values | {"report": report_from_json(values["report"])})
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def _is_stale(self, pair: int) -> bool:
        record = self._read(pair)
        return self._files_of(pair) is None or (record is not None and record.inputs != self.stamp([pair]))

    def _set_aside(self, paths: list[Path]) -> Path | None:
        if not paths:
            return None
        target = next(each for n in itertools.count(1) if not (each := self.folder / f"earlier-{n}").exists())
        try:
            for path in paths:
                (new := target / path.relative_to(self.folder)).parent.mkdir(parents=True, exist_ok=True)
                path.rename(new)
        except OSError as error:
            raise InputError(
                f"{self.folder}: it holds results of other settings or images, which cannot be moved aside "
                f"({error.strerror}). Choose another folder."
            ) from None
        return target


def _size_and_time(path: Path) -> tuple[int, ...]:
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_size, status.st_mtime_ns, status.st_mode
