"""Fitting the flow to imported tracks, and writing it. Ranks share the chunks, and a run resumes."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from pathlib import Path

from jointpiv.campaign.launcher import sole_task
from jointpiv.campaign.listener import Listener
from jointpiv.campaign.manifest import Manifest, Record, stamp_of
from jointpiv.campaign.ranks import Ranks
from jointpiv.errors import ReconstructionError, error_context
from jointpiv.export.folder import FORMATS, SeriesFiles, write_result, write_series
from jointpiv.files.atomic import check_writable, remove_stale_drafts
from jointpiv.outputs import Report
from jointpiv.progress import Progress
from jointpiv.settings import Settings
from jointpiv.stage import stage
from jointpiv.tracking.imported.flows import ImportedFlows
from jointpiv.tracking.imported.source import TrackSource
from jointpiv.volume import Volume
from jointpiv.walls.wall import Wall


class AssimilationRun:
    """One rank's share. The results have the names of `jointpiv run`'s, with one number for each frame."""

    def __init__(
        self, source: TrackSource, folder: Path, settings: Settings, volume: Volume | None, walls: Sequence[Wall],
        formats: Sequence[str], listener: Listener,
    ) -> None:  # fmt: skip
        check_writable(folder)
        self._source = source
        self._folder = folder
        self._settings = settings
        self._volume = volume
        self._walls = walls
        self._formats = formats
        self._listener = listener
        shapes = [wall.face if wall.surface is None else zlib.crc32(wall.surface.vertices.tobytes()) for wall in walls]
        setup = [stamp_of(source.files), source.dt, repr(volume), shapes]
        self._manifest = Manifest(folder, settings, setup, lambda frame: (), source.files)

    def complete(self, ranks: Ranks) -> list[Report | None]:
        """Fit and write what is missing. Returns each frame's report, or None if it had too few tracks."""
        for remark in ranks.remarks:
            self._listener.notice(remark)
        with sole_task(self._folder, "all frames"), ranks.sharing_threads():
            ranks.leading(self._read)
            opened = []
            ranks.together(lambda: opened.append(self._flows()))
            flows = opened[0]
            times = flows.rows.times.tolist()
            series = SeriesFiles(self._folder, times)
            with series.kept_on_interruption(), ranks.dealt(flows.chunks) as chunks:
                frames = [frame for core, _ in chunks for frame in core]
                shares = ranks.together(lambda: {frame: self._write(flows, frame, series) for frame in frames})
        ranks.leading(lambda: write_series(self._folder, times))
        ranks.leading(lambda: remove_stale_drafts(self._folder))
        return [report for _, report in sorted(item for share in shares for item in share.items())]

    def _read(self) -> None:
        if earlier := self._manifest.claim():
            self._listener.notice(f"the folder held results of other settings or tracks. They are now in {earlier}.")
        self._manifest.open()
        with self._listener.working("tracks") as callback, stage(self._source.name, callback) as progress:
            rows = self._source.stored(self._manifest.private / "rows", progress)
        step = f"dt {rows.dt:g}" if rows.has_dt else "no dt, so velocities are per frame"
        self._listener.say(f"{self._source.name}: {rows.sizes.sum():,} points in {len(rows.times):,} frames, {step}")
        if rows.cuts:
            self._listener.say(f"  {rows.cuts:,} links jump away from their track, and were cut.")

    def _flows(self) -> ImportedFlows:
        private = self._manifest.private
        with error_context(self._source.name):
            rows = self._source.stored(private / "rows", Progress())
            return ImportedFlows(rows, self._settings, self._volume, self._walls, private)

    def _write(self, flows: ImportedFlows, frame: int, series: SeriesFiles) -> Report | None:
        record = self._manifest.record(frame)
        if record and {FORMATS[name] for name in self._formats} <= {Path(name).suffix for name in record.files}:
            return record.report
        try:
            with self._listener.working(f"frame {frame}") as callback, stage(self._source.name, callback) as progress:
                result = flows.result(frame, progress)
        except ReconstructionError as error:
            self._listener.skipped(frame, error)
            return None
        self._manifest.forget(frame)
        files = write_result(self._folder, frame, flows.rows.times[frame], result, self._formats)
        self._manifest.enter(
            frame, Record(self._manifest.stamp([frame]), None, files, len(result.particles), result.report)
        )
        series.add()
        self._listener.solved(frame, result)
        return result.report
