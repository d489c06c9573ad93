"""Solving a recording's pairs, as tracks or each by itself, and writing them."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from jointpiv.api import solve
from jointpiv.campaign.cameras import hold_cameras, publish_cameras
from jointpiv.campaign.finalise import brief_records, finalise
from jointpiv.campaign.job import Job
from jointpiv.campaign.launcher import sole_task
from jointpiv.campaign.listener import Listener
from jointpiv.campaign.manifest import Record, digest
from jointpiv.campaign.ranks import Ranks
from jointpiv.campaign.side_by_side import Solve, solved_in_order
from jointpiv.compute.threads import serial_blas, thread_count
from jointpiv.errors import Cancelled, InputError, JointPivError, ReconstructionError
from jointpiv.export.folder import FORMATS, SeriesFiles, write_result
from jointpiv.images.cleaning import CleanImages
from jointpiv.outputs import Report, Result
from jointpiv.progress import ProgressCallback
from jointpiv.reconstruction.pairs import PairSolver
from jointpiv.recording.frames import Frames
from jointpiv.recording.recording import Recording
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
    ranks = Ranks.launched()
    for remark in ranks.remarks:
        _log.warning("jointpiv: %s", remark)
    return Run(job, ranks, Listener(progress)).complete()


class Run:
    """One rank's share of a job, told to a listener."""

    def __init__(self, job: Job, ranks: Ranks, listener: Listener) -> None:
        self.job = job
        self.ranks = ranks
        self.listener = listener
        self.recording = job.recording
        self.pairs = job.pairs
        self.manifest = job.manifest
        self._wanted = [pair for pair in job.pairs if pair not in job.recording.gaps]
        self._failures: dict[int, JointPivError] = {}
        self._any_solved = False
        self._series_files = SeriesFiles(job.folder, job.recording.times)
        self._holds_cameras = False
        self._stamps: dict[int, str] = {}  # of the pairs that were read ahead, from before that

    def complete(self) -> dict[int, Report | JointPivError]:
        """Solve and write what is still missing. Returns what `run` does."""
        for remark in self.ranks.remarks:
            self.listener.notice(remark)
        with sole_task(self.job.folder, self.pairs):
            return self._complete()

    def _complete(self) -> dict[int, Report | JointPivError]:
        with self.ranks.sharing_threads(), self._series_files.kept_on_interruption():
            jobs = self.ranks.together(lambda: (self.job.folder.resolve(), self.pairs, self.manifest.text))
            if len(set(jobs)) > 1:  # each rank has a job of its own
                self.ranks = Ranks()
            ranks = self.ranks
            tracked, todo = ranks.leading(self._plan)
            self._any_solved = len(todo) < len(self._wanted)
            tracking = Tracking(self.recording, self.job.settings, self.pairs, self._chunk_folder) if tracked else None
            if tracking:
                self._follow(tracking, todo)
            else:
                with ranks.dealt(todo) as own:
                    ranks.together(lambda: self._solve_each(own))
            failures = {pair: error for each in ranks.together(lambda: self._failures) for pair, error in each.items()}
            ranks.leading(self._save_cameras)
        if len(failures) < len(self._wanted):
            ranks.leading(lambda: finalise(self.job, tracking, failures, self.listener))
        outcomes: dict[int, Report | JointPivError] = {
            pair: record.report for pair, record in brief_records(self.job).items()
        }
        return dict(sorted({**outcomes, **failures}.items()))

    def _plan(self) -> tuple[bool, list[int]]:
        """Whether to track, and the pairs that are still to do."""
        for warning in self.recording.warnings:
            self.listener.notice(f"{self.recording.path}: {warning}")
        if earlier := self.manifest.claim():
            self.listener.notice(f"the folder held results of other settings or images. They are now in {earlier}.")
        pairs = self.pairs
        suffixes = {FORMATS[name] for name in self.job.formats}
        found = {
            pair: record.series
            for pair in self._wanted
            if (record := self.manifest.record(pair)) and suffixes <= {Path(name).suffix for name in record.files}
        }
        tracked = (
            wants_tracks(self.job.settings) and self.recording.time_resolved and len(pairs) > 1 and pairs.step == 1
        )
        spans = {each and range(int(each[0]), int(each[1])) for each in found.values()}
        if len(found) == len(self._wanted) and len(spans) == 1 and len(spans.pop() or ()) > len(pairs):
            tracked = False  # a longer run has tracked them all
        wanted = self._series_keys() if tracked else found
        todo = [pair for pair in self._wanted if pair not in found or found[pair] != wanted[pair]]
        if kept := len(self._wanted) - len(todo):
            self.listener.say(f"{kept} of {len(self._wanted)} pairs were solved before, and are kept.")
        return tracked, todo

    def _chunk_folder(self, core: range, padded: range) -> Path:
        return self.manifest.private / f"chunk_{core.start}_{core.stop}_{self.manifest.stamp(padded)}"

    def _series_keys(self) -> dict[int, list[int | str] | None]:
        """What each pair's record says if it belongs to this series."""
        keys: dict[int, list[int | str] | None] = {}
        chain = ""
        for core in chunks_of(self.pairs, self.job.settings.chunk_length):
            chain = digest([chain, self._chunk_folder(core, with_overlap(core, self.pairs)).name])
            keys |= {pair: [self.pairs.start, self.pairs.stop, chain] for pair in core}
        return keys

    def _follow(self, tracking: Tracking, todo: list[int]) -> None:
        """In waves of up to one chunk per rank: ids pass from each chunk to the next, so all track before any writes.

        Where chunks are fewer than ranks, a team has each. Its first rank tracks, and all share the flows.
        """
        ranks = self.ranks
        keys = self._series_keys()
        numbers = range(len(tracking.chunks))

        def wanted(number: int) -> list[int]:
            return sorted(set(todo).intersection(tracking.chunks[number]))

        def track(wave: range) -> None:
            with ranks.dealt(wave) as own:
                for number in own:
                    self._track(tracking, number, bool(wanted(number)) and len(ranks.team(len(wave))[1]) > 1)

        def result(pair: int) -> Result:
            with self.listener.working(f"pair {pair}") as callback, stage("", callback) as progress:
                return tracking.result(pair, progress)

        def write(wave: range) -> None:
            task, team = ranks.team(len(wave))
            pairs = wanted(wave[task])
            for pair in (pair for n, pair in enumerate(pairs) if team[n * len(team) // len(pairs)] == ranks.rank):
                self._write(pair, result, keys[pair])

        self._any_solved |= ranks.rank > 0  # only the run's own first pairs can stop it
        if not ranks.rank and todo:
            self._advise_on_chunks(len(numbers))
        for start in numbers[:: ranks.size]:
            for task in (track, write):
                ranks.together(partial(task, numbers[start : start + ranks.size]))

    def _track(self, tracking: Tracking, number: int, for_a_team: bool) -> None:
        """For a team it also makes the fit of all frames, which each of them would repeat."""
        if not (tracking.missing([number]) or for_a_team):
            return
        core = tracking.chunks[number]
        with self.listener.working(f"pairs {core[0]} to {core[-1]}") as callback, stage("", callback) as progress:
            self.manifest.open()
            tracking.track([number], progress.part(0, 0.8 if for_a_team else 1))
            if for_a_team:
                with suppress(InputError, ReconstructionError):  # it is reported when a pair's flow is fitted
                    tracking.assimilate(number, progress.part(0.8, 1))

    def _advise_on_chunks(self, chunks: int) -> None:
        """Cores can be lent only within a machine."""
        hosts = self.ranks.hosts
        length = max(-(-len(self.pairs) // hosts), SHORTEST_CHUNK)
        if (shorter := len(chunks_of(self.pairs, length))) > chunks:
            self.listener.notice(
                f"this short series is tracked on {chunks} of the {hosts} machines. With --chunk-length {length} it "
                f"would be on {shorter}, with slightly other results."
            )

    def _solve_each(self, pairs: Sequence[int]) -> None:
        settings = self.job.settings
        solver = PairSolver(self.recording, settings, self._wanted[0])

        def read(pair: int) -> Solve:
            self._stamps[pair] = self.manifest.stamp([pair])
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
                return solver.solve(pair, progress, frames)

        def result(pair: int) -> Result:
            with self.listener.working(f"pair {pair}") as callback:
                return next(solves)(callback)

        threads = 1 if _log.isEnabledFor(logging.INFO) else thread_count()  # a log of several at once is unreadable
        with solved_in_order(pairs, read, threads, self.ranks.on_this_host) as solves:
            for pair in pairs:
                self._write(pair, result)

    def _write(self, pair: int, solved: Callable[[int], Result], series: list[int | str] | None = None) -> None:
        inputs = self.manifest.stamp([pair])
        try:
            result = solved(pair)
        except Cancelled:
            raise
        except JointPivError as error:
            self._skip(pair, error)
            return
        self._any_solved = True
        self.manifest.open()
        self.manifest.forget(pair)
        files = write_result(self.job.folder, pair, self.recording.times[pair], result, self.job.formats)
        self._holds_cameras = self._holds_cameras or hold_cameras(self.job, pair, result)
        inputs = self._stamps.pop(pair, inputs)
        self.manifest.enter(pair, Record(inputs, series, files, len(result.particles), result.report))
        self._series_files.add()
        self.listener.solved(pair, result)

    def _skip(self, pair: int, error: JointPivError) -> None:
        self._failures[pair] = error
        causes = list(map(str, self._failures.values()))
        if not self._any_solved and causes == causes[:1] * _ALIKE_FAILURES:
            raise type(error)(f"the run stops, as its first {_ALIKE_FAILURES} pairs failed alike: {error}")
        self.listener.skipped(pair, error)

    def _save_cameras(self) -> None:
        if folder := publish_cameras(self.job):
            self.listener.say(f"The self-calibrated cameras are in {folder}. Give them as 'calibration' to reuse them.")
