"""The self-calibrated cameras of a run: those of its first pair that needed any, however often it was resumed."""

from __future__ import annotations

import shutil
from pathlib import Path

from jointpiv.cameras.formats.saved import save_camera
from jointpiv.campaign.job import Job
from jointpiv.export.folder import camera_paths
from jointpiv.files.atomic import replacing
from jointpiv.outputs import Result


def hold_cameras(job: Job, pair: int, result: Result) -> bool:
    """Put a reliable result's cameras aside if they differ from the given ones. Returns whether they did."""
    if not result.report.reliable or result.cameras == [each.camera for each in job.recording.calibrations]:
        return False
    for path, camera in zip(_held_paths(job, pair), result.cameras, strict=True):
        save_camera(path, camera, job.recording.volume)
    return True


def publish_cameras(job: Job) -> Path | None:
    """Write the first pair's that were put aside, unless the folder has some. Returns where, if it did."""
    paths = camera_paths(job.folder, len(job.recording.calibrations))
    inputs = {path.resolve() for path in job.recording.calibration_files}
    folders = sorted(job.manifest.private.glob("cameras_*"))
    pairs = sorted({int(folder.name.split("_")[1]) for folder in folders}.intersection(job.pairs))
    whole = [held for pair in pairs if all(map(Path.exists, held := _held_paths(job, pair)))]
    wanted = whole and not all(map(Path.exists, paths)) and inputs.isdisjoint(map(Path.resolve, paths))
    if wanted:
        for path, source in zip(paths, whole[0], strict=True):
            with replacing(path) as draft:
                shutil.copyfile(source, draft)
    for folder in (folder for folder in folders if int(folder.name.split("_")[1]) in pairs):
        shutil.rmtree(folder, ignore_errors=True)
    return paths[0].parent if wanted else None


def _held_paths(job: Job, pair: int) -> list[Path]:
    folder = job.manifest.private / f"cameras_{pair}_{job.manifest.stamp([pair])}"
    return camera_paths(folder, len(job.recording.calibrations))
