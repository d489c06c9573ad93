"""What a run derives from all results in its folder: the cameras, the tracks, the statistics and the report."""

from __future__ import annotations

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from jointpiv.analysis.statistics import Statistics
from jointpiv.cameras.axes import CameraInAxes
from jointpiv.cameras.corrected import corrections_to
from jointpiv.cameras.formats.saved import save_camera
from jointpiv.cameras.packing import pack, with_packed_corrections
from jointpiv.campaign.job import Job
from jointpiv.campaign.listener import Listener
from jointpiv.campaign.report.page import report_page
from jointpiv.campaign.runner import Record
from jointpiv.errors import JointPivError
from jointpiv.export.folder import REPORT, STATISTICS, camera_paths, result_path, tracks_path
from jointpiv.export.vtk.datasets import statistics_to_vtk, tracks_to_vtk
from jointpiv.export.vtk.files import read_flow, write_dataset
from jointpiv.files.atomic import write_text
from jointpiv.files.ledger import Facts, Ledger
from jointpiv.files.text import read_text
from jointpiv.outputs import Result
from jointpiv.recording.recording import Recording, axes_of
from jointpiv.stage import stage
from jointpiv.tracking.series import Tracking

_POINTS_PER_FILE = 10_000_000  # about a gigabyte while it is written, and still quick to draw


def packed_corrections(recording: Recording, result: Result) -> list[list[Any]]:
    """What self-calibration has added to each of the recording's cameras, as JSON values."""
    cameras = zip(recording.calibrations, result.cameras, strict=True)
    return [list(map(pack, corrections_to(given.camera, used))) for given, used in cameras]


def write_cameras(ledger: Ledger, recording: Recording, records: dict[int, Record], listener: Listener) -> None:
    """Write the cameras of the first reliable pair that needed self-calibration, in the calibration files' axes."""
    corrected = (
        pair for pair, record in records.items() if record.report.reliable and any(record.facts["corrections"])
    )
    paths = camera_paths(ledger.folder, len(recording.calibrations))
    if (pair := next(corrected, None)) is None or any(path.resolve() in ledger.inputs for path in paths):
        return

    def write(draft: Path) -> None:
        given = [calibration.camera for calibration in recording.calibrations]
        cameras = with_packed_corrections(given, records[pair].facts["corrections"])
        for path, camera in zip(camera_paths(draft, len(cameras)), cameras, strict=True):
            with stage("", None):
                if (axes := axes_of(recording)) is None:
                    save_camera(path, camera, recording.volume)
                else:
                    save_camera(path, CameraInAxes(camera, axes.inverse()), axes.box_around(recording.volume))
        listener.say(f"The self-calibrated cameras are in {paths[0].parent}. Give them as 'calibration' to reuse them.")

    ledger.derive("cameras", None, [result_path(ledger.folder, "particles", pair)], write)


def write_tracks(ledger: Ledger, tracking: Tracking, records: dict[int, Record], listener: Listener) -> None:
    """Write a series' tracks, in as few files as memory allows. A series that is not tracked to its end has none."""
    if tracking.missing(range(len(tracking.chunks))):
        return

    def write(part: range, draft: Path) -> Facts:
        with stage("", None) as progress:
            tracks = tracking.tracks(part, progress)
        write_dataset(tracks_path(draft, part.start), tracks_to_vtk(tracks))
        return {"count": len(tracks.bounds) - 1}

    length = max(1, _POINTS_PER_FILE // max(1, *(record.particles for record in records.values())))
    parts = [tracking.pairs[start : start + length] for start in range(0, len(tracking.pairs), length)]
    names = {tracks_path(ledger.folder, part.start).stem: part for part in parts}
    for name in (tracks_path(ledger.folder, pair).stem for pair in tracking.pairs):
        if name not in names:  # the series was cut in other places
            ledger.remove(name)
    for name, part in names.items():
        if sources := [result_path(ledger.folder, "particles", pair) for pair in part if pair in records]:
            times = getattr(tracking.recording, "times", [])[part.start : part.stop]
            count = ledger.derive(name, times, sources, partial(write, part)).facts["count"]
            listener.say(f"{tracks_path(ledger.folder, part.start)}: {count:,} tracks")


def write_statistics(ledger: Ledger, records: dict[int, Record], listener: Listener) -> None:
    """Write the statistics of all reliable flows, if there are two or more."""
    paths = [result_path(ledger.folder, "flow", pair) for pair, record in records.items() if record.report.reliable]

    def write(draft: Path) -> None:
        statistics = Statistics()
        for path in paths:
            statistics.add(read_flow(path))
        write_dataset(draft / STATISTICS, statistics_to_vtk(statistics))

    if len(paths) > 1:
        ledger.derive("statistics", None, paths, write)
        listener.say(f"{ledger.folder / STATISTICS}: the mean flow and the Reynolds stresses of {len(paths)} pairs")


def write_report(ledger: Ledger, job: Job, records: dict[int, Record], failures: dict[int, JointPivError]) -> None:
    """The page on all pairs."""

    def write(draft: Path) -> None:
        with stage("", None):
            write_text(draft / REPORT, report_page(job, records, failures))

    recording = job.recording
    shown = [
        str(recording.path.absolute()), read_text(recording.path), recording.warnings, asdict(job.settings),
        len(recording), list(job.formats), sorted((pair, str(error)) for pair, error in failures.items()),
    ]  # fmt: skip
    ledger.derive("report", shown, [result_path(ledger.folder, "particles", pair) for pair in records], write)
