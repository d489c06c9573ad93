"""Whether the calibrations can belong to the images, by where they put the markers and the volume."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jointpiv.cameras.camera import is_mirrored
from jointpiv.cameras.coverage import footprint
from jointpiv.cameras.fitting import Calibration
from jointpiv.cameras.framing import CROPPED_OR_BINNED, Framing
from jointpiv.errors import InputError
from jointpiv.recording.changes import Bands, correlations
from jointpiv.recording.sequence import ImageRef
from jointpiv.volume import Volume

_RIM = 2.0  # pixels beyond an image, at which a marker that is cut by its edge may still be placed
_MOST_OVERLAP = 0.5  # of a view; neighbours on a splitter overlap only where the volume is drawn too large
_SAME_SCENE = 8.0  # standard errors; the images of two views correlate by chance, and a little through their light
_FINE = 2  # scales, at which images share only their particles and not the outline of what is lit


class View(NamedTuple):
    """A camera's `first` image and its `pixels`, with its `calibration` after the `framing`."""

    first: ImageRef
    pixels: np.ndarray
    calibration: Calibration
    framing: Framing

    @property
    def size(self) -> np.ndarray:
        """(2,) columns and rows."""
        return np.array(self.pixels.shape[::-1])

    def outline(self, volume: Volume) -> np.ndarray:
        """(n, 2) the pixels of points all over the volume."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.calibration.camera.project(volume.lattice(9)))


def refuse_shared_views(views: Sequence[View], volume: Volume) -> None:
    """Cameras may name the same images only if they see the volume in different parts of them, as behind a splitter."""
    for (a, one), (b, other) in itertools.combinations(enumerate(views, 1), 2):
        if one.first == other.first:
            boxes = np.array(
                [[outline.min(axis=0), outline.max(axis=0)] for outline in (one.outline(volume), other.outline(volume))]
            )
            boxes = boxes.clip(0, one.size)
            common = (boxes[:, 1].min(axis=0) - boxes[:, 0].max(axis=0)).clip(0).prod()
            if common > _MOST_OVERLAP * (boxes[:, 1] - boxes[:, 0]).prod(axis=1).min():
                raise InputError(
                    f"cameras {a} and {b} both have the image {one.first.path}, and see the volume in the same part of "
                    "it. Give each its own images or 'pages' or, behind a splitter, its 'region'."
                )


def refuse_stacked(views: Sequence[View], volume: Volume) -> None:
    """Raise an InputError if each camera sees the volume in one half of its images, and the other half repeats it."""
    for view in views:
        half, odd = divmod(len(view.pixels), 2)
        outline = view.outline(volume)
        if odd or np.mean(outline[:, 1] < half) < 0.9:  # the volume's corners may leave the image
            return
        window = footprint(outline, (half, view.size[0]))
        upper, lower = (Bands.of(half, window) for half in np.split(view.pixels, 2))
        if correlations(upper, lower)[:_FINE].max() < _SAME_SCENE:
            return
    raise InputError(
        "the lower half of each image shows the same scene as the upper one, as if two exposures were stacked. "
        'Set sequence = "stacked" or, if they are not, "time-resolved" or "double-frame".'
    )


def crop_warnings(views: Sequence[View], volume: Volume) -> list[str]:
    """A warning if sensors seem cropped or binned. Raises InputError if the markers say so.

    A camera has seen its markers, so they lie in its image. Cropping moves them out to the right and the bottom only:
    if any lie to the left or above, they were computed and prove nothing.
    """
    marked = {k: view for k, view in enumerate(views, 1) if view.calibration.markers is not None}
    unsaid = [view for view in views if not view.framing.changes_size]
    if not marked:
        outside = [_beyond(view.outline(volume), view) and _is_off_centre(view, volume) for view in unsaid]
        warning = f"the volume reaches beyond the images to the right or below, and nowhere else. {CROPPED_OR_BINNED}"
        return [warning] * (sum(outside) == len(views))
    pixels = {k: _as_calibrated(view) for k, view in marked.items() if not view.framing.changes_size}
    if pixels and all(_counts_from_elsewhere(of_camera, marked[k]) for k, of_camera in pixels.items()):
        raise InputError(
            "many markers have negative pixels, so these do not count from the image's top left corner. Give each "
            "camera that corner's pixel as 'crop_offset' or, with flip_y = true for a y that counts upward, the "
            "bottom left corner's."
        )
    if any(of_camera.min() < -_RIM for of_camera in pixels.values()):
        return []
    cropped = [k for k, of_camera in pixels.items() if _beyond(of_camera, marked[k])]
    if not cropped:
        return []
    view = marked[cropped[0]]
    reach = pixels[cropped[0]].max(axis=0)
    message = (
        f"camera {cropped[0]}'s markers reach to x = {reach[0]:.0f} and y = {reach[1]:.0f}, outside its images of "
        f"{view.size[0]} x {view.size[1]} pixels{', and so do those of others' * (len(cropped) > 1)}. "
        f"{CROPPED_OR_BINNED} It is [0, 0] if the first row and column stayed."
        + " If the markers give the row first, set swap_xy = true."
        * bool((reach[::-1] < view.size + _RIM).all())
    )
    raise InputError(message)


def are_mirrored(views: Sequence[View], volume: Volume) -> bool:
    """Whether all cameras show the world mirrored. One alone that does merely looks through a mirror."""
    as_given = [view for view in views if np.linalg.det(view.framing.matrix(view.pixels.shape)[:, :2]) > 0]
    mirrored = [is_mirrored(view.calibration.camera, volume) for view in as_given]
    return False not in mirrored and 2 * mirrored.count(True) > len(views)


def handedness_notes(views: Sequence[View], volume: Volume) -> list[str]:
    """A note if the world's axes are left-handed as the cameras see them."""
    note = (
        "the world's axes are left-handed, unless all cameras look through a mirror. The results are in those axes, "
        "so the vorticity has the opposite sign; a [frame] gives right-handed ones. If instead the calibrations count "
        "rows from the bottom, give each camera flip_y = true."
    )
    return [note] * are_mirrored(views, volume)


def _as_calibrated(view: View) -> np.ndarray:
    """(n, 2) the markers' pixels before any flip."""
    pixels = np.asarray(view.calibration.markers)[:, 3:]
    return np.where([view.framing.flip_x, view.framing.flip_y], view.size - 1 - pixels, pixels)


def _counts_from_elsewhere(pixels: np.ndarray, view: View) -> bool:
    """Whether half of the markers lie to the left or above, though they would all fit into the image."""
    return bool((pixels < -_RIM).any(axis=1).mean() >= 0.5 and (np.ptp(pixels, axis=0) < view.size).all())


def _beyond(pixels: np.ndarray, view: View) -> bool:
    return bool(pixels.min() >= -_RIM and (pixels > view.size + _RIM).any())


def _is_off_centre(view: View, volume: Volume) -> bool:
    """Whether the volume's centre lies a tenth of the image to the right of its middle, or below."""
    return bool((view.calibration.camera.project(volume.centre)[0] > 0.6 * view.size).any())
