"""A target's photographs into a folder: each camera's markers, the cameras, and the report."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from jointpiv.cameras.fitting import Calibration
from jointpiv.cameras.formats.saved import save_where_seen
from jointpiv.campaign.report.target_page import target_page
from jointpiv.compute.threads import serial_blas
from jointpiv.errors import InputError, ReconstructionError
from jointpiv.export.folder import REPORT, SETUP, camera_paths
from jointpiv.files.atomic import write_text
from jointpiv.files.ledger import Ledger
from jointpiv.progress import ProgressCallback
from jointpiv.recording.formats import read_target
from jointpiv.recording.target import Target
from jointpiv.targets import cache
from jointpiv.targets.calibrating import TargetCalibration, calibrate_target

_log = logging.getLogger(__name__)

_MARK = ".jointpiv-calibration"
_WORST_COPY = 0.02  # pixels by which a saved camera may differ from the fitted one at the markers


def calibrate(
    path: str | Path, output: str | Path | None = None, progress: ProgressCallback | None = None
) -> list[Calibration]:
    """Each camera, from the photographs that a target file or an experiment file names.

    With an `output` folder, the markers, the cameras and a report are written as by `jointpiv calibrate`. Every
    calibration has all the warnings. Raises ReconstructionError if they are unreliable, after writing that folder.
    """
    result = calibrate_into(read_target(Path(path)), None if output is None else Path(output), progress)
    if result.failures:
        raise ReconstructionError(f"{path}: {result.remarks[0]}")
    return [replace(calibration, warnings=tuple(result.remarks)) for calibration in result.calibrations]


def calibrate_into(
    target: Target, folder: Path | None, progress: ProgressCallback | None, notice: Callable[[str], None] = _log.warning
) -> TargetCalibration:
    """The whole result, which is also written if there is a `folder`. `notice` is told of files that are set aside."""
    if folder is None:
        return _calibrated(target, progress)
    ledger = Ledger(folder, filter(None, (view.hints_path for view in target.views)), notice)
    _check_free(target, ledger)
    with ledger.locked():
        result = _calibrated(target, progress)
        with serial_blas():
            ledger.publish("calibration", "", partial(_write, target, result))
    return result


def _calibrated(target: Target, progress: ProgressCallback | None) -> TargetCalibration:
    result = calibrate_target(target, progress)
    cache.keep(target, result)
    return result


def _marker_paths(folder: Path, count: int) -> list[Path]:
    return [folder / f"markers_{k}.txt" for k in range(1, count + 1)]


def _check_free(target: Target, ledger: Ledger) -> None:
    """An experiment may name the cameras in a folder. So only an earlier calibration's give way, and no input."""
    folder = ledger.folder
    ours = ((folder / _MARK).exists() or ledger.private.exists()) and not (folder / SETUP).exists()
    for path in (*_marker_paths(folder, len(target.views)), *camera_paths(folder, len(target.views)), folder / REPORT):
        if path.exists() and (not ours or path.resolve() in ledger.inputs):
            raise InputError(f"{path}: the file exists, and would be replaced. Give another folder with -o.")


def _write(target: Target, result: TargetCalibration, folder: Path) -> None:
    count = len(target.views)
    write_text(folder / _MARK, "The markers, cameras and report here are replaced by 'jointpiv calibrate'.\n")
    paths = zip(_marker_paths(folder, count), camera_paths(folder, count), strict=True)
    for calibration, shape, (marker_path, camera_path) in zip(result.calibrations, result.shapes, paths, strict=True):
        markers = np.asarray(calibration.markers)
        rows = ("{:.9g} {:.9g} {:.9g} {:.4f} {:.4f}".format(*row) for row in markers + 0.0)
        write_text(marker_path, "\n".join(["X Y Z x y", *rows, ""]))
        if (error := save_where_seen(camera_path, calibration.camera, result.region, markers, shape)) > _WORST_COPY:
            result.warnings.append(
                f"{camera_path.name} is a polynomial, and up to {error:.2f} px off the fitted camera. Put the target's "
                "keys into the experiment file instead."
            )
    write_text(folder / REPORT, target_page(target, result))
