"""jointpiv run."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jointpiv.api import solve
from jointpiv.cameras.formats.saved import save_camera
from jointpiv.cli.main import FAILED, UNRELIABLE, complain, overrides
from jointpiv.cli.progress_bar import progress_bar
from jointpiv.errors import InputError, JointPivError
from jointpiv.files.atomic import check_writable
from jointpiv.files.paths import find_file
from jointpiv.outputs import Result
from jointpiv.recording.recording import Recording, open_recording
from jointpiv.results.folder import write_result, write_series
from jointpiv.results.summary import describe_recording, describe_result
from jointpiv.settings import PAPER, Settings


def main(arguments: argparse.Namespace) -> int:
    recording = open_recording(arguments.experiment)
    settings = replace(recording.settings, **{**(PAPER if arguments.paper else {}), **overrides(arguments)})
    pairs = range(len(recording))[arguments.pairs]
    if not pairs:
        raise InputError(f"{recording.path}: --pairs selects none of its {len(recording)} pairs. They count from 0.")
    check_writable(arguments.output)
    run = Run(recording, settings, arguments.output, arguments.format, arguments.quiet)
    run.say(*describe_recording(recording))
    try:
        for pair in pairs:
            try:
                result = run.solve(pair)
            except JointPivError as error:
                if pair == pairs[0]:  # most likely the experiment's fault, and so every pair's
                    raise
                run.fail(pair, error)
            else:
                run.write(pair, result)
    finally:
        run.finish()
    return run.status


class Run:
    """Solves and writes pairs, says what happened, and keeps the exit status."""

    def __init__(
        self, recording: Recording, settings: Settings, folder: Path, formats: Sequence[str] = (), quiet: bool = False
    ) -> None:
        self.recording, self.settings, self.folder, self.formats, self.quiet = (
            recording,
            settings,
            folder,
            formats,
            quiet,
        )
        self.status, self._said, self._written, self._cameras_saved = 0, set[str](), False, False

    def say(self, *lines: str) -> None:
        if not self.quiet:
            print(*lines, sep="\n", flush=True)

    def solve(self, pair: int) -> Result:
        with progress_bar(f"pair {pair}", self.quiet) as progress:
            return solve(self.recording[pair], self.settings, progress=progress)

    def fail(self, pair: int, error: JointPivError) -> None:
        self.status = FAILED
        if self._is_news(str(error)):
            complain(f"pair {pair} was skipped: {error}")

    def write(self, pair: int, result: Result) -> None:
        write_result(self.folder, pair, self.recording.times[pair], result, self.formats)
        self._written = True
        first, *rest = describe_result(result, self.settings)
        self.say(f"pair {pair}: {first}", *rest)
        for warning in (
            filter(self._is_news, result.report.warnings) if result.report.reliable else result.report.warnings
        ):
            print(f"jointpiv: warning: pair {pair}: {warning}", file=sys.stderr)
        if result.report.reliable:
            self._save_cameras(result)
        else:
            self.status = self.status or UNRELIABLE

    def finish(self) -> None:
        if self._written:
            write_series(self.folder, self.recording.times)
            series = [
                path for kind in ("flow", "particles") if (path := find_file(self.folder, f"{kind}.pvd")).exists()
            ]
            self.say(f"Open {' and '.join(map(str, series))} in ParaView.")

    def _is_news(self, message: str) -> bool:
        known = message in self._said
        self._said.add(message)
        return not known

    def _save_cameras(self, result: Result) -> None:
        if self._cameras_saved or result.cameras == [each.camera for each in self.recording.calibrations]:
            return
        self._cameras_saved = True
        paths = [self.folder / "cameras" / f"camera_{k}.json" for k in range(1, len(result.cameras) + 1)]
        if {path.resolve() for path in paths} & {path.resolve() for path in self.recording.calibration_files}:
            return  # they are this run's input
        for path, camera in zip(paths, result.cameras, strict=True):
            save_camera(path, camera, self.recording.volume)
        self.say(f"  The self-calibrated cameras are in {paths[0].parent}. Give them as 'calibration' to reuse them.")
