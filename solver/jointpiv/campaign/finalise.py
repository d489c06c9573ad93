"""What a run writes when its pairs are done: the tracks, the statistics and the report."""

from __future__ import annotations

import logging
from dataclasses import replace

from jointpiv.analysis.statistics import Statistics
from jointpiv.campaign.job import Job
from jointpiv.campaign.listener import Listener
from jointpiv.campaign.manifest import Record
from jointpiv.campaign.report.page import report_page
from jointpiv.errors import JointPivError
from jointpiv.export.folder import OPENER, result_path, write_series, write_tracks
from jointpiv.export.vtk.datasets import statistics_to_vtk
from jointpiv.export.vtk.files import read_flow, write_dataset
from jointpiv.files.atomic import remove_stale_drafts, write_text
from jointpiv.stage import stage
from jointpiv.tracking.series import Tracking

_log = logging.getLogger(__name__)

_POINTS_PER_FILE = 10_000_000  # about a gigabyte while it is written, and still quick to draw


def finalise(job: Job, tracking: Tracking | None, failures: dict[int, JointPivError], listener: Listener) -> None:
    """Write the time series, the tracks, the statistics and the report of all pairs that the job has."""
    records = brief_records(job)
    write_series(job.folder, job.recording.times)
    if tracking is not None:
        _write_tracks(job, tracking, records, listener)
    _write_statistics(job, [pair for pair, record in records.items() if record.report.reliable], listener)
    _log.info("the report: drawing the reported particles of one pair")
    with stage("", None):
        write_text(job.folder / "report.html", report_page(job, records, failures))
    remove_stale_drafts(job.folder)
    listener.say(f"Open {job.folder / OPENER} in ParaView, and {job.folder / 'report.html'} in a browser.")


def brief_records(job: Job) -> dict[int, Record]:
    """Of the job's solved pairs, without their iterations."""
    found = ((pair, job.manifest.record(pair)) for pair in sorted(job.pairs))
    return {
        pair: replace(each, report=replace(each.report, iterations=[], energy_terms=[])) for pair, each in found if each
    }


def _write_tracks(job: Job, tracking: Tracking, records: dict[int, Record], listener: Listener) -> None:
    """In as few files as memory allows."""
    length = max(1, _POINTS_PER_FILE // max(1, *(each.count for each in records.values())))
    for start in range(0, len(job.pairs), length):
        part = job.pairs[start : start + length]
        if any(pair in records for pair in part):
            with stage("", None) as progress:
                tracks = tracking.tracks(part, progress)
            path = write_tracks(job.folder, part.start, tracks, job.formats)
            listener.say(f"{path}: {len(tracks.bounds) - 1:,} tracks")


def _write_statistics(job: Job, pairs: list[int], listener: Listener) -> None:
    if len(pairs) < 2:
        return
    statistics = Statistics()
    for pair in pairs:
        statistics.add(read_flow(result_path(job.folder, "flow", pair)))
    write_dataset(path := job.folder / "statistics.vti", statistics_to_vtk(statistics))
    listener.say(f"{path}: the mean flow and the Reynolds stresses of {len(pairs)} pairs")
