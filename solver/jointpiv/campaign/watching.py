"""Following a recording while the cameras store it.

Each round is an ordinary run over the images that are finished. An image is finished if its file has not changed for a
while, and if it is not the camera's last or can be read to its end. Should it change after all, its pairs are
solved again.
"""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from jointpiv.campaign.job import Job
from jointpiv.campaign.listener import Listener
from jointpiv.campaign.ranks import Ranks
from jointpiv.campaign.runner import Outcomes, locked_by_first, numbered
from jointpiv.campaign.running import run_job
from jointpiv.errors import InputError, NoImagesError, ReconstructionError
from jointpiv.files.digests import file_digest
from jointpiv.files.ledger import Ledger
from jointpiv.images.formats import count_pages, read_image
from jointpiv.opening import recording_of
from jointpiv.recording.experiment import Experiment
from jointpiv.recording.formats import read_experiment
from jointpiv.recording.recording import Recording, sources_of

_QUIET = 2.0  # seconds without a change; a camera's program writes far more often, and a network shows it by then
_POLL = 0.5  # seconds between two looks

Stamp = tuple[int, ...]


class _Arrivals:
    """An experiment's finished images. Times are taken by our own clock, as a file server's may differ."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._seen: dict[Path, tuple[Stamp, float]] = {}
        self._given: object = None
        self.last_change = time.monotonic()

    def news(self) -> tuple[Experiment, bool] | None:
        """The experiment with those images, and whether they are all that it has. None if nothing is new."""
        try:
            experiment = read_experiment(self._path)
        except NoImagesError:
            return None
        cameras = [
            replace(
                camera,
                images=self._finished(camera.images),
                second_images=camera.second_images and self._finished(camera.second_images),
            )
            for camera in experiment.cameras
        ]
        lists = [listed for camera in cameras for listed in (camera.images, camera.second_images) if listed is not None]
        is_all = all(
            (old.images, old.second_images) == (new.images, new.second_images)
            for old, new in zip(experiment.cameras, cameras, strict=True)
        )
        state = [
            is_all,
            file_digest(experiment.path),
            *((path, self._seen[path][0]) for listed in lists for path in listed),
        ]
        if state == self._given or not all(lists):
            return None
        self._given = state
        return replace(experiment, cameras=cameras), is_all

    def _finished(self, paths: list[Path]) -> list[Path]:
        """One camera's files, up to the first that is not."""
        quiet = list(map(self._is_quiet, paths))
        finished = list(itertools.compress(paths, itertools.takewhile(bool, quiet)))
        try:
            for last in finished[-1:]:
                read_image(last, count_pages(last) - 1)
        except InputError:
            finished.pop()
        return finished

    def _is_quiet(self, path: Path) -> bool:
        stamp: Stamp = ()
        with suppress(OSError):
            status = path.stat()
            stamp = status.st_size, status.st_mtime_ns, status.st_ctime_ns
        now = time.monotonic()
        if path not in self._seen or self._seen[path][0] != stamp:
            self._seen[path] = stamp, now
            self.last_change = now
        return now - self._seen[path][1] >= _QUIET


def watch(
    path: Path, folder: Path, job_of: Callable[[Recording], Job], ranks: Ranks, listener: Listener,
    stop_after: float = math.inf,
) -> Outcomes:  # fmt: skip
    """Solve an experiment's pairs as they come, until no image has changed for `stop_after` seconds.

    Returns the last round's outcomes. If that has failed, its error is raised; before then, more images may mend it.
    """
    arrivals = _Arrivals(path)
    ledger = Ledger(folder, notice=listener.notice)
    outcomes: Outcomes = {}
    failure: InputError | ReconstructionError | None = NoImagesError(f"{path}: no pair has come. Check the patterns.")

    def next_round() -> Experiment | None:
        with suppress(KeyboardInterrupt):  # between two rounds, that is the usual way to end
            while True:
                before = arrivals.last_change
                is_over = time.monotonic() - before > max(stop_after, _QUIET)
                if (news := arrivals.news()) and _can_begin(*news, ledger):
                    return news[0]
                if is_over and arrivals.last_change == before:
                    break
                time.sleep(_POLL)
        return None

    ranks.leading(arrivals.news)  # a faulty experiment file is refused before the folder is made
    with locked_by_first(ledger, ranks):
        while experiment := ranks.leading(next_round):
            try:
                job = ranks.each(lambda: job_of(recording_of(experiment)))
                ledger.inputs = {calibration_file.resolve() for calibration_file in job.recording.calibration_files}
                outcomes = run_job(job, ranks, listener, ledger)
                failure = None
            except (InputError, ReconstructionError) as error:
                failure = error
                if not ranks.rank:
                    listener.notice(f"{error} More images may mend that.")
            if not ranks.rank:
                listener.say("Waiting for more images. Press Ctrl+C to stop.")
    if failure:
        raise failure
    return outcomes


def _can_begin(experiment: Experiment, is_all: bool, ledger: Ledger) -> bool:
    """Not with one exposure alone. Nor while images are held back whose results the folder has, as those would go."""
    try:
        recording = recording_of(experiment)
    except InputError:
        return is_all  # the round then tells why
    has_pair = len(sources_of(recording, 0).images) > len(recording.calibrations)
    return has_pair and (is_all or max(numbered(ledger.entries()), default=-1) < len(recording))
