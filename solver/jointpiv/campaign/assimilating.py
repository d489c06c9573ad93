"""Fitting the flow to imported tracks, into a folder. Ranks share the chunks."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path

from jointpiv.campaign.listener import Listener
from jointpiv.campaign.ranks import Ranks
from jointpiv.campaign.runner import Record, Runner
from jointpiv.errors import InputError, JointPivError, error_context
from jointpiv.export.folder import OPENER
from jointpiv.files.digests import digest
from jointpiv.files.ledger import Facts, Ledger
from jointpiv.outputs import Result, with_units
from jointpiv.progress import Progress
from jointpiv.settings import Settings
from jointpiv.stage import stage
from jointpiv.tracking.imported.flows import ImportedFlows
from jointpiv.tracking.imported.source import TrackSource
from jointpiv.volume import Volume
from jointpiv.walls.wall import Wall, wall_facts


class AssimilationRun(Runner[None]):
    """The results have the names of `jointpiv run`'s, with one number for each frame.

    Each depends on all of the tracks, as those give the grid.
    """

    def __init__(
        self, source: TrackSource, folder: Path, settings: Settings, volume: Volume | None, walls: Sequence[Wall],
        formats: Sequence[str], ranks: Ranks, listener: Listener,
    ) -> None:  # fmt: skip
        ledger = Ledger(folder, source.files, listener.notice)
        names = [path.name for path in source.files] if source.files[1:] else []  # they may number the frames
        contents = list(map(ledger.digests.of_file, source.files))
        setup = digest([names, contents, source.dt, repr(volume), wall_facts(walls)])
        super().__init__(ledger, ranks, listener, settings, setup, source.units, formats)
        self._source = source
        self._volume = volume
        self._walls = walls
        self._work = ledger.private / "tracks"

    @cached_property
    def times(self) -> Sequence[float]:
        return list(self._flows.rows.times.tolist())

    def key_of(self, number: int, facts: Facts) -> str:
        return self.setup

    def plan(self, current: dict[int, Record]) -> tuple[list[int], None]:
        source = self._source
        with self.listener.working("tracks") as callback, stage(source.name, callback) as progress:
            rows = source.stored(self._work / "rows", progress)
            if source.units.time and not rows.has_dt:
                raise InputError("it counts frames, which have no unit of time. Give --dt, the time between frames.")
        step = f"dt {rows.dt:g}{source.units.after('time')}" if rows.has_dt else "no dt, so velocities are per frame"
        self.listener.say(f"{source.name}: {rows.sizes.sum():,} points in {len(rows.times):,} frames, {step}")
        if rows.cuts:
            self.listener.say(f"  {rows.cuts:,} links jump away from their track, and were cut.")
        return [frame for frame in range(len(self.times)) if frame not in current], None

    def solve(self, todo: list[int], plan: None) -> None:
        def share() -> None:
            with self.ranks.dealt(self._flows.chunks) as chunks:
                for frame in sorted(set(todo).intersection(frame for core, _ in chunks for frame in core)):
                    self.write(frame, partial(self._fitted, frame))

        self.ranks.together(share)

    def skip(self, number: int, error: JointPivError) -> None:
        """A frame with too few tracks is skipped. A fault in the tracks themselves stops the run."""
        if isinstance(error, InputError):
            raise error
        super().skip(number, error)

    def summarise(self, records: dict[int, Record]) -> list[Path]:
        self.listener.say(f"Open {self.folder / OPENER} in ParaView.")
        return [self._work]

    @cached_property
    def _flows(self) -> ImportedFlows:
        with error_context(self._source.name):
            rows = self._source.stored(self._work / "rows", Progress())
            return ImportedFlows(rows, self.settings, self._volume, self._walls, self._work)

    def _fitted(self, frame: int) -> tuple[Result, str, Facts]:
        with self.listener.working(f"frame {frame}") as callback, stage(self._source.name, callback) as progress:
            return with_units(self._flows.result(frame, progress), self._source.units), self.setup, {}
