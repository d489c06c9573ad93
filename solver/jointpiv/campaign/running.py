"""Solving a recording's pairs into a folder, as tracks or each by itself."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from jointpiv.api import solve
from jointpiv.campaign import summaries
from jointpiv.campaign.job import Job, PairDigests
from jointpiv.campaign.listener import Listener
from jointpiv.campaign.ranks import Ranks
from jointpiv.campaign.runner import Outcomes, Record, Runner
from jointpiv.campaign.side_by_side import Solve, solved_in_order
from jointpiv.compute.threads import serial_blas, thread_count
from jointpiv.errors import InputError, JointPivError, ReconstructionError
from jointpiv.export.folder import OPENER, REPORT
from jointpiv.files.digests import digest
from jointpiv.files.ledger import Facts, Ledger
from jointpiv.images.cleaning import CleanImages
from jointpiv.outputs import Report, Result
from jointpiv.progress import ProgressCallback
from jointpiv.reconstruction.pairs import solve_pair
from jointpiv.recording.frames import Frames
from jointpiv.recording.recording import Recording, seeding_of, with_seeding
from jointpiv.recording.survey import clean_frames
from jointpiv.settings import SHORTEST_CHUNK, Settings
from jointpiv.stage import stage
from jointpiv.tracking.chunks import chunks_of, with_overlap
from jointpiv.tracking.series import Tracking, wants_tracks

_log = logging.getLogger(__name__)

_ALIKE_FAILURES = 3  # one bad image spoils two pairs; more, with one cause, are the experiment's fault


def run(
    recording: Recording,
    folder: str | Path,
    settings: Settings | None = None,
    *,
    pairs: slice = slice(None),
    formats: Sequence[str] = (),
    progress: ProgressCallback | None = None,
) -> dict[int, Report | JointPivError]:
    """What `jointpiv run` does. Returns each pair's report, without its iterations, or why the pair was skipped.

    The recording's `gaps` are neither.
    Under mpiexec every rank must call it. `formats` may name "csv" and "tecplot".
    """
    job = Job(recording, Path(folder), settings or recording.settings, pairs, formats)
    return run_job(job, Ranks.launched(), Listener(progress))


def run_job(job: Job, ranks: Ranks, listener: Listener, ledger: Ledger | None = None) -> Outcomes:
    """The outcomes of the job's own pairs. The folder's `ledger` may be given, if its lock is held already."""
    for remark in ranks.remarks:
        listener.notice(remark)
    if len(set(ranks.together(lambda: (job.folder.resolve(), job.pairs, job.settings, job.setup)))) > 1:
        ranks = Ranks()  # each rank has a job of its own
    ledger = ledger or Ledger(job.folder, job.recording.calibration_files, listener.notice)
    outcomes = _Run(job, ledger, ranks, listener).complete()
    return {pair: outcome for pair, outcome in outcomes.items() if pair in job.pairs}


class _Plan(NamedTuple):
    """The pairs that are tracked as one `series`, if any are; and the `seeding` that the folder's grid follows from."""

    series: range | None
    seeding: float | None
    any_solved: bool


class _Run(Runner[_Plan]):
    """A result's facts have its `seeding`, its cameras' `corrections`, and its `chunk` if it was tracked.

    That is four numbers: the series' first pair, the start and the stop of the chunk, and the stop of its overlap.
    """

    def __init__(self, job: Job, ledger: Ledger, ranks: Ranks, listener: Listener) -> None:
        super().__init__(ledger, ranks, listener, job.settings, job.setup, job.recording.units, job.formats)
        self.job = job
        self.recording = job.recording
        self._images = PairDigests(job.recording, ledger.digests)
        self._plan = _Plan(None, None, False)
        self._any_solved = False

    @property
    def times(self) -> Sequence[float]:
        return self.recording.times

    def key_of(self, number: int, facts: Facts) -> str | None:
        """A tracked pair's ids depend on all earlier frames of its series."""
        chunk = facts["chunk"]
        pairs = range(chunk[0], chunk[3]) if chunk else range(number, number + 1)
        return digest([self.setup, chunk, self._images.of(pairs)]) if pairs.stop <= len(self.recording) else None

    def plan(self, current: dict[int, Record]) -> tuple[list[int], _Plan]:
        """A series that overlaps one in the folder is joined with that, so that its tracks run through."""
        for warning in self.recording.warnings:
            self.listener.notice(f"{self.recording.path}: {warning}")
        pairs = self.job.pairs
        is_tracked = wants_tracks(self.settings) and self.recording.time_resolved and len(pairs) > 1 and pairs.step == 1
        for series in _series_in(current) if is_tracked else ():
            if series.start < pairs.stop and pairs.start < series.stop:
                pairs = range(min(pairs.start, series.start), max(pairs.stop, series.stop))
        chunks = (
            self._chunks(pairs) if is_tracked else {pair: record.facts["chunk"] for pair, record in current.items()}
        )
        wanted = [pair for pair in pairs if pair not in self.recording.gaps]
        todo = [pair for pair in wanted if pair not in current or current[pair].facts["chunk"] != chunks[pair]]
        if kept := len(wanted) - len(todo):
            self.listener.say(f"{kept} of {len(wanted)} pairs were solved before, and are kept.")
        seeding = next(iter(current.values())).facts["seeding"] if current else seeding_of(self.recording)
        return todo, _Plan(pairs if is_tracked else None, seeding, bool(current))

    def solve(self, todo: list[int], plan: _Plan) -> None:
        self._plan = plan
        self._any_solved = plan.any_solved
        self.recording = with_seeding(self.recording, plan.seeding)
        if plan.series:
            self._follow(self._tracking(plan.series), todo)
        else:
            with self.ranks.dealt(todo) as own:
                self.ranks.together(lambda: self._solve_each(own))

    def skip(self, number: int, error: JointPivError) -> None:
        causes = list(map(str, (*self.failures.values(), error)))
        if not self._any_solved and causes == causes[:1] * _ALIKE_FAILURES:
            raise type(error)(f"the run stops, as its first {_ALIKE_FAILURES} pairs failed alike: {error}")
        super().skip(number, error)

    def summarise(self, records: dict[int, Record]) -> list[Path]:
        own = self._plan.series
        others = [series for series in _series_in(records) if not (own and series.start in own)]
        trackings = [self._tracking(series) for series in filter(None, (own, *others))]
        summaries.write_cameras(self.ledger, self.recording, records, self.listener)
        for tracking in trackings:
            summaries.write_tracks(self.ledger, tracking, records, self.listener)
        summaries.write_statistics(self.ledger, records, self.listener)
        summaries.write_report(self.ledger, self.job, records, self.failures)
        self.listener.say(f"Open {self.folder / OPENER} in ParaView, and {self.folder / REPORT} in a browser.")
        return [tracking.stored(number).folder for tracking in trackings for number in range(len(tracking.chunks))]

    def _chunks(self, series: range) -> dict[int, list[int]]:
        """The fact `chunk` of each pair of a series."""
        return {
            pair: [series.start, core.start, core.stop, with_overlap(core, series).stop]
            for core in chunks_of(series, self.settings.chunk_length)
            for pair in core
        }

    def _tracking(self, series: range) -> Tracking:
        def folder(core: range, padded: range) -> Path:
            key = digest([self.setup, padded.start, self._images.of(padded), self._plan.seeding])
            return self.ledger.private / f"chunk_{core.start}_{core.stop}_{key}"

        return Tracking(self.recording, self.settings, series, folder)

    def _keyed(self, pair: int, result: Result, chunk: list[int] | None) -> tuple[Result, str, Facts]:
        """The images' digests were taken before they were solved, so one that has changed since is noticed later."""
        self._any_solved = True
        corrections = summaries.packed_corrections(self.recording, result)
        facts = {"chunk": chunk, "seeding": self._plan.seeding, "corrections": corrections}
        return result, str(self.key_of(pair, facts)), facts

    def _follow(self, tracking: Tracking, todo: list[int]) -> None:
        """In waves of chunks: ids pass from each chunk to the next, so all of a wave are tracked before any is written.

        A wave has one chunk for each rank or, in a lone process, two for each thread beside the one that goes alone.
        Where chunks are fewer than ranks, a team has each. Its first rank tracks, and all share the flows.
        """
        ranks = self.ranks
        chunks = self._chunks(tracking.pairs)
        numbers = range(len(tracking.chunks))

        def wanted(number: int) -> list[int]:
            return sorted(set(todo).intersection(tracking.chunks[number]))

        def look(wave: range) -> dict[int, str]:
            own = wave[ranks.rank :: ranks.size]
            return self._images.of_each(pair for n in own for pair in with_overlap(tracking.chunks[n], tracking.pairs))

        def track(wave: range) -> None:
            with ranks.dealt(wave) as own:
                has_mates = len(ranks.team(len(wave))[1]) > 1
                self._track(tracking, own, has_mates and any(map(wanted, own)))

        def result(pair: int) -> tuple[Result, str, Facts]:
            with self.listener.working(f"pair {pair}") as callback, stage("", callback) as progress:
                return self._keyed(pair, tracking.result(pair, progress), chunks[pair])

        def write(wave: range) -> None:
            task, team = ranks.team(len(wave))
            pairs = wanted(wave[task])
            for pair in (pair for n, pair in enumerate(pairs) if team[n * len(team) // len(pairs)] == ranks.rank):
                self.write(pair, partial(result, pair))

        self._any_solved |= ranks.rank > 0  # only the run's own first pairs can stop it
        if not ranks.rank and todo:
            self._advise_on_chunks(tracking)
        length = 1 + 2 * _at_once() if ranks.size == 1 < _at_once() else ranks.size
        for start in numbers[::length]:
            wave = numbers[start : start + length]
            for digests in ranks.together(partial(look, wave)):  # or each rank would read the images of all chunks
                self._images.known |= digests
            ranks.together(partial(track, wave))
            for first in range(0, len(wave), ranks.size):
                ranks.together(partial(write, wave[first : first + ranks.size]))

    def _track(self, tracking: Tracking, numbers: Sequence[int], for_a_team: bool) -> None:
        """For a team it also makes the fit of all frames, which each of them would repeat."""

        def track(number: int, callback: ProgressCallback | None) -> None:
            with stage("", callback) as progress:
                tracking.track([number], progress.part(0, 0.8 if for_a_team else 1))
                if for_a_team:
                    with suppress(InputError, ReconstructionError):  # it is reported when a pair's flow is fitted
                        tracking.assimilate(number, progress.part(0.8, 1))

        todo = numbers if for_a_team else tracking.missing(numbers)
        with solved_in_order(todo, lambda number: partial(track, number), _at_once()) as tracked:
            for core in (tracking.chunks[number] for number in todo):
                with self.listener.working(f"pairs {core[0]} to {core[-1]}") as callback:
                    next(tracked)(callback)

    def _advise_on_chunks(self, tracking: Tracking) -> None:
        """Cores can be lent only within a machine."""
        hosts = self.ranks.hosts
        length = max(-(-len(tracking.pairs) // hosts), SHORTEST_CHUNK)
        if (shorter := len(chunks_of(tracking.pairs, length))) > len(tracking.chunks):
            self.listener.notice(
                f"this short series is tracked on {len(tracking.chunks)} of the {hosts} machines. With --chunk-length "
                f"{length} it would be on {shorter}, with slightly other results."
            )

    def _solve_each(self, pairs: Sequence[int]) -> None:
        settings = self.settings

        def read(pair: int) -> Solve[Result]:
            self._images.of(range(pair, pair + 1))
            with serial_blas():
                frames = self.recording[pair]
                with suppress(InputError):  # the solve tells it
                    return partial(rest, pair, frames, clean_frames(frames))
            return partial(rest, pair, frames, [])

        def rest(pair: int, frames: Frames, cleaned: list[CleanImages], callback: ProgressCallback | None) -> Result:
            """While the `cleaned` images are kept, the solve does not clean them again."""
            _log.info("pair %d", pair)
            if settings.method != "joint":
                return solve(frames, settings, progress=callback)
            with stage("", callback) as progress:
                return solve_pair(frames, settings, progress, self.recording, pair)

        def result(pair: int) -> tuple[Result, str, Facts]:
            with self.listener.working(f"pair {pair}") as callback:
                return self._keyed(pair, next(solves)(callback), None)

        with solved_in_order(pairs, read, _at_once(), self.ranks.on_this_host) as solves:
            for pair in pairs:
                self.write(pair, partial(result, pair))


def _at_once() -> int:
    """Return the threads among which pairs or chunks are shared out. A log of several at once would be unreadable."""
    return 1 if _log.isEnabledFor(logging.INFO) else thread_count()


def _series_in(records: dict[int, Record]) -> list[range]:
    """The pairs of each series that was tracked, as far as these results show it."""
    stops: dict[int, int] = {}
    for start, *_, stop in filter(None, (record.facts["chunk"] for record in records.values())):
        stops[start] = max(stop, stops.get(start, 0))
    return [range(start, stop) for start, stop in sorted(stops.items())]
