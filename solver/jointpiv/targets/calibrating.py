"""From a target's photographs to its cameras: finding the markers, labelling them, fitting, and the verdict."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from jointpiv.cameras.fitting import Calibration
from jointpiv.compute.threads import thread_count, thread_map
from jointpiv.errors import InputError, error_context
from jointpiv.progress import Progress, ProgressCallback
from jointpiv.recording.target import Target
from jointpiv.stage import stage
from jointpiv.targets.depths import fit_depths
from jointpiv.targets.finding.detection import detect
from jointpiv.targets.fitting import fit_markers
from jointpiv.targets.labelling.body import label_body
from jointpiv.targets.labelling.free_poses import label_free_poses
from jointpiv.targets.labelling.hints import hinted_placements
from jointpiv.targets.labelling.labelled import Labelled, Markers
from jointpiv.targets.labelling.matching import Key, match
from jointpiv.targets.labelling.traverse import label_traverse
from jointpiv.targets.pattern_check import check_pattern
from jointpiv.targets.verdict import judge
from jointpiv.volume import Volume

Found = TypeVar("Found")

_THINNEST = 0.5  # of the markers' longest side: how deep a volume is taken to be, if none is given
_AT_ONCE = 4  # photographs for each thread between two reports of progress


class Shown(NamedTuple):
    """A photograph's `markers`, and (n,) which of them the camera `kept`."""

    markers: Markers
    kept: np.ndarray


@dataclass(frozen=True)
class TargetCalibration:
    """Each camera's calibration, its error on `held_out` markers in pixels, and its photographs' (rows, columns).

    shown     the usable photographs, by camera and number
    region    where the cameras are meant to hold: the markers' box, widened to the volume
    failures  the reasons why it is unreliable, if it is
    notes     what was assumed
    """

    calibrations: list[Calibration]
    held_out: list[float | None]
    shapes: list[tuple[int, int]]
    shown: dict[Key, Shown]
    region: Volume
    failures: list[str]
    warnings: list[str]
    notes: list[str]

    def kept(self, camera: int) -> np.ndarray:
        """(n,) which of all the markers that were found in its photographs a camera kept."""
        return np.concatenate([shown.kept for key, shown in self.shown.items() if key[0] == camera])

    @property
    def remarks(self) -> list[str]:
        """All that its user must be told, the gravest first."""
        return [
            *(f"the calibration is unreliable: {failure}" for failure in self.failures),
            *self.warnings,
            *self.notes,
        ]

    @property
    def points(self) -> np.ndarray:
        """(n, 3) the markers of all cameras."""
        return np.concatenate([shown.markers.points[shown.kept] for shown in self.shown.values()])


def calibrate_target(target: Target, callback: ProgressCallback | None = None) -> TargetCalibration:
    """The cameras of a target's photographs. Raises InputError if those cannot be labelled."""
    with stage(str(target.path), callback, solves=False) as progress, _determined():
        labelled, shapes = _labelled(target, progress.part(0, 0.8))
        region = _region(np.concatenate([markers.points for markers in labelled.markers.values()]), target.volume)
        fits = []
        shown: dict[Key, Shown] = {}
        for k, view in enumerate(target.views):
            progress(0.8 + 0.2 * k / len(shapes), f"fitting camera {k + 1}")
            own = {key: labelled.markers[key] for key in sorted(labelled.markers) if key[0] == k}
            with error_context(f"camera {k + 1}"):
                adjusted = labelled.models[k] if labelled.models else None
                fits.append(fit_markers([*own.values()], shapes[k], target.volume or region, view.model, adjusted))
            parts = np.split(fits[k].kept, np.cumsum([len(markers.points) for markers in own.values()])[:-1])
            shown |= {key: Shown(own[key], kept) for key, kept in zip(own, parts, strict=True)}
        judge(target, labelled, fits, shapes)
    return TargetCalibration(
        [fit.calibration for fit in fits], [fit.held_out for fit in fits], shapes, shown, region, labelled.failures,
        labelled.warnings, labelled.notes,
    )  # fmt: skip


@contextmanager
def _determined() -> Iterator[None]:
    """Turns the failure of a fit into a message."""
    try:
        yield
    except np.linalg.LinAlgError:
        raise InputError(
            "the markers do not determine the cameras. Give photographs of the target in different positions."
        ) from None


def _labelled(target: Target, progress: Progress) -> tuple[Labelled, list[tuple[int, int]]]:
    if (points := target.points) is not None:
        markers, shapes = _in_each(target, lambda k, image: label_body(image, points, target.views[k].hints), progress)
        return Labelled(markers), shapes
    found, shapes = _in_each(target, lambda _, image: detect(image, target.pattern), progress.part(0, 0.8))
    detections = {key: detection for key, detection in found.items() if detection}
    empty = check_pattern(target, found)
    hints = hinted_placements(target, detections)
    progress(0.8, "labelling")
    matches = match(detections, hints.placements, target.pattern)
    if target.depths:
        labelled = label_traverse(target, detections, matches, hints)
        fit_depths(target.depths, labelled)
    else:
        labelled = label_free_poses(target, detections, matches, hints, shapes, progress.part(0.8, 1))
    labelled.warnings += empty
    labelled.warnings += [
        f"camera {k + 1}: the hints for {target.views[k].photographs[n]} disagree with the plate's marks, and were "
        "followed. Check their X and Y."
        for k, n in matches.contradicted
    ]
    return labelled, shapes


def _in_each(
    target: Target, find: Callable[[int, np.ndarray], Found], progress: Progress
) -> tuple[dict[Key, Found], list[tuple[int, int]]]:
    """What `find` gives for each photograph and its camera, and each camera's (rows, columns)."""

    def work(key: Key) -> tuple[Found, tuple[int, int]]:
        photograph = target.views[key[0]].photographs[key[1]]
        image = photograph.read()
        with error_context(f"camera {key[0] + 1}: {photograph}"):
            return find(key[0], image), (image.shape[0], image.shape[1])

    keys = [(k, n) for k, view in enumerate(target.views) for n in range(len(view.photographs))]
    results: dict[Key, tuple[Found, tuple[int, int]]] = {}
    batch = _AT_ONCE * thread_count()
    for start in range(0, len(keys), batch):
        progress(start / len(keys), f"finding markers in photograph {start + 1} of {len(keys)}")
        results |= zip(keys[start : start + batch], thread_map(work, keys[start : start + batch]), strict=True)
    for (k, n), (_, shape) in results.items():
        if shape != results[k, 0][1]:
            first, odd = (target.views[k].photographs[number] for number in (0, n))
            raise InputError(
                f"camera {k + 1}: {odd} has another size than {first}. Give only this camera's photographs."
            )
    return {key: detection for key, (detection, _) in results.items()}, [
        results[k, 0][1] for k in range(len(target.views))
    ]


def _region(points: np.ndarray, volume: Volume | None) -> Volume:
    if volume:
        points = np.r_[points, [volume.min, volume.max]]
    size = np.ptp(points, axis=0)
    more = np.zeros(3) if volume else np.maximum(_THINNEST * size.max() - size, 0) / 2
    return Volume(points.min(axis=0) - more, points.max(axis=0) + more)
