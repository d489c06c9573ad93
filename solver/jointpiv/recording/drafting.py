"""Drafting an experiment file from what a folder holds."""

from __future__ import annotations

import json
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jointpiv.cameras.camera import Camera
from jointpiv.cameras.coverage import common_view
from jointpiv.errors import InputError
from jointpiv.images.formats import read_image
from jointpiv.recording.changes import Bands, change, exceeds
from jointpiv.recording.experiment import CameraFiles, Experiment
from jointpiv.recording.folder_contents import Series
from jointpiv.recording.formats import read_experiment
from jointpiv.recording.listing import Listing, list_images
from jointpiv.recording.matching import find_images

_IMAGES_TO_COMPARE = 6  # three double frames
_LONGER = 1.1  # times the change within a double frame; it is little more if most of the fluid is slow, or all is fast


class TargetDraft(NamedTuple):
    """The lines of the [target] `table`, and those of each of the `cameras`."""

    table: list[str]
    cameras: list[list[str]]


def draft_experiment(
    folder: Path,
    series: list[Series],
    calibrations: list[tuple[str, Camera]],
    target: TargetDraft | None = None,
) -> str:
    """The text of an experiment file for what `cameras_in` finds in a folder. Guesses are marked CHECK."""
    corners = [[-1.0] * 3, [1.0] * 3]
    how = "CHECK: no calibration was found to guess it from"
    if target:
        how = "CHECK: 'jointpiv calibrate' says how far the markers reach"
    if calibrations:
        shapes = [read_image(folder / first).shape for _, first in series]
        with suppress(InputError):
            view = common_view([camera for _, camera in calibrations], shapes)
            corners = [[float(f"{value:.4g}") for value in corner] for corner in (view.min, view.max)]
            how = "CHECK: this is what all cameras see; narrow it to the lit region"
    other = _other_tools(folder, len(series))
    if other is not None:
        corners = [[float(f"{value:.4g}") for value in corner] for corner in (other.volume.min, other.volume.max)]
        how = f"CHECK: this is what {other.path.name} gives"
    listings = []
    with suppress(InputError):
        listings = [list_images(CameraFiles(find_images(folder, pattern), folder), "auto") for pattern, _ in series]
    alternates = _alternates(listings)
    period = listings[0].period if listings and listings[0].exposures == 1 and not alternates else None
    lines = [
        "# A jointpiv experiment. Paths are relative to this file.", "",
        f"dt = {period:.6g}  # in seconds, from the films' {1 / period:.6g} frames a second" if period
        else "dt = 1.0  # CHECK: the time between two exposures; 1 gives velocities per frame",
        'sequence = "double-frame"  # CHECK: the motion suggests separate pairs' if alternates
        else '# sequence = "double-frame"  # if the images are separate pairs, and not one time series',
        '# length_unit = "mm"  # the calibration\'s; with both units, the results name theirs',
        '# time_unit = "s"  # that of dt',
        "# stride = 2  # to use every second image", "",
        f"[volume]  # in the calibration's units. {how}", f"min = {corners[0]}", f"max = {corners[1]}",
    ]  # fmt: skip
    lines += ["", *target.table] if target else []
    for k, (pattern, _) in enumerate(series):
        calibration = (
            quoted(calibrations[k][0]) if calibrations else f'"markers_cam{k + 1}.txt"  # CHECK: columns X Y Z x y'
        )
        lines += ["", "[[camera]]", f"images = {quoted(pattern)}"]
        lines += target.cameras[k] if target else [f"calibration = {calibration}"]
        if other is not None and (region := other.cameras[k].region):
            lines.append(f"region = {list(region)}  # its part of the sensor, behind the splitter")
        lines.append(f'# mask = "mask_cam{k + 1}.png"  # white where pixels count')
    return "\n".join([*lines, ""])


def quoted(name: str) -> str:
    """Write a name as a string of TOML."""
    return json.dumps(name, ensure_ascii=False)


def _other_tools(folder: Path, cameras: int) -> Experiment | None:
    """The experiment that another tool keeps in the folder, if it has so many cameras."""
    with suppress(InputError):
        experiment = read_experiment(folder)
        return experiment if len(experiment.cameras) == cameras else None
    return None


def _alternates(listings: list[Listing]) -> bool:
    """Whether each second step between the first images is longer than those beside it, over all cameras' tiles."""
    with suppress(InputError):
        images = [[Bands.of(image.read()) for image in listing.images[:_IMAGES_TO_COMPARE]] for listing in listings]
        count = min(map(len, images), default=0)
        if (
            count < 4
            or listings[0].exposures > 1
            or any(len({b.details[0].shape for b in image}) > 1 for image in images)
        ):
            return False
        scales = min(len(image[0].details) for image in images)
        steps = [np.hstack([change(image[n], image[n + 1])[:scales] for image in images]) for n in range(count - 1)]
        longer = [exceeds(steps[n], steps[m], _LONGER) for n in range(1, count - 2, 2) for m in (n - 1, n + 1)]
        return bool(np.all(longer, axis=0).any())
    return False
