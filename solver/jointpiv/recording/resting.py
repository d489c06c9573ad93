"""Keeping slow and resting particles out of the static background.

What stays in all images is dirt and reflections, but also every particle that hardly moves. Its spots are taken for
particles if they change from image to image as a passing particle would, if they creep, or if the cameras agree on
them in 3D. Then they stay in the images, and the solve tells any dirt among them apart, as in a single pair.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jointpiv.cameras import coverage
from jointpiv.cameras.camera import Camera
from jointpiv.compute.morphology import highest_around
from jointpiv.images import estimates
from jointpiv.images.background import smooth_background, static_background
from jointpiv.images.peaks import find_peaks
from jointpiv.volume import Volume

_SPOT_SIGNIFICANCE = 4.0  # deviations of one image's noise, which is about twice the background's own
_FEWEST_SPOTS = 20  # in each camera; fewer prove nothing, and are more likely dirt
_MOST_SPOTS = 2000  # whose motion is looked at; their median is then sure to a few percent
_SPOT_RIM = 2  # pixels around a spot's visible part, which hold the rest of its light
_PASSING = 0.3  # of a spot's height, that the median image shows beyond it; dirt only flickers with the light

# Von Neumann's ratio of a spot's place over time: 1 for noise, and 0.3 for a steady creep over the fewest images.
_CREEPING = 0.5

_MOST_RAYS = 400  # from the brightest spots; their mean score is then sure to a few percent
_TOLERANCES = (1, 5)  # pixels across: for cameras that are well calibrated, and for those that have moved
_STEP = 1.5  # pixels along a ray, so that no spot is stepped over
_DECOY = 12.0  # pixels by which the other cameras are moved, to see what chance gives
_LEAST_STANDARD_ERRORS = 5.0  # standard errors by which the true cameras must beat those


class StaticBackground(NamedTuple):
    """One camera's (rows, columns) background `with_spots` and `without_spots`.

    spots    (n, 2) x and y of those that are of a particle's size, brightest first
    passing  whether most of them change as slow particles do
    creeping whether most of them move steadily, however little
    """

    with_spots: np.ndarray
    without_spots: np.ndarray
    spots: np.ndarray
    passing: bool
    creeping: bool

    @classmethod
    def of(cls, images: np.ndarray, window: coverage.Window) -> StaticBackground:
        """From (frames, rows, columns) grey values. Spots are counted in the `window`."""
        static = static_background(images)
        sign = -1 if estimates.is_dark_on_bright(images[0] - images.mean(axis=0, dtype=np.float32)) else 1
        first, level = (sign * np.nan_to_num(image.astype(np.float32)) for image in (images[0], static))
        floor = _SPOT_SIGNIFICANCE * estimates.dark_noise(first[window], np.ones(first[window].shape, bool))
        sigma = float(estimates.particle_sigmas((first - level)[window]).mean())
        excess = level - smooth_background(level[None], sigma)
        peaks = find_peaks(np.ascontiguousarray(excess[window]), floor)
        peaks = peaks[np.argsort(-peaks[:, 2], kind="stable")] + (window[1].start, window[0].start, 0)
        columns, rows = np.rint(peaks[:, :2]).astype(int).T
        beyond = np.median(sign * images[:, rows, columns].astype(float), axis=0) - level[rows, columns]
        passing = len(peaks) >= _FEWEST_SPOTS and np.median(beyond / peaks[:, 2]) > _PASSING
        creeping = len(peaks) >= _FEWEST_SPOTS and _creep(images, level, rows, columns)
        in_spots = highest_around(excess > floor / 2, 2 * _SPOT_RIM + 1)
        return cls(static, sign * (level - excess * in_spots), peaks[:, :2], bool(passing), creeping)


def _creep(images: np.ndarray, level: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> bool:
    """Whether most spots of a background `level` move steadily over (frames, rows, columns) images, however little.

    A spot's place shows in its product with its own slope, which flickering light does not change. What all spots have
    in common is the camera's own motion.
    """
    down, across = (offsets.ravel() for offsets in np.indices((3, 3)) - 1)
    rows, columns = (
        np.clip(indices[:_MOST_SPOTS], 2, size - 3)[:, None] + steps
        for indices, size, steps in zip((rows, columns), level.shape, (down, across), strict=True)
    )
    jacobians = np.array(
        [level[rows + 1, columns] - level[rows - 1, columns], level[rows, columns + 1] - level[rows, columns - 1]]
    )
    jacobians -= jacobians.mean(axis=2, keepdims=True)
    places = np.einsum("tnp,anp->tna", np.nan_to_num(images[:, rows, columns].astype(float)), jacobians)
    places /= np.square(jacobians).sum(axis=(0, 2))[:, None] + 1e-30
    places -= places.mean(axis=0)
    places -= np.median(places, axis=1, keepdims=True)
    steps = np.square(np.diff(places, axis=0)).sum(axis=(0, 2))
    return bool(np.median(steps - 2 * _CREEPING * np.square(places).sum(axis=(0, 2))) < 0)


def backgrounds_of(
    statics: Sequence[StaticBackground | None], cameras: Sequence[Camera], volume: Volume
) -> list[np.ndarray | None]:
    """Each camera's background, which leaves out its spots if they are particles.

    If they creep, there is none: whatever it kept of their light would lie behind them, and make them seem faster.
    """
    known = [(static, camera) for static, camera in zip(statics, cameras, strict=True) if static is not None]
    if 2 * sum(static.creeping for static, _ in known) > len(known):
        return [None] * len(statics)
    particles = bool(known) and 2 * sum(static.passing for static, _ in known) > len(known)
    particles = particles or _cameras_agree([pair for pair in known if len(pair[0].spots) >= _FEWEST_SPOTS], volume)
    return [static and (static.without_spots if particles else static.with_spots) for static in statics]


def _cameras_agree(views: list[tuple[StaticBackground, Camera]], volume: Volume) -> bool:
    """Whether the first camera's brightest spots meet bright spots in all others more often than by chance.

    A ray's score is the faintest of the other cameras' spots, at the place along it where that is brightest.
    """
    if len(views) < 3:
        return False
    static, camera = views[0]
    origins, directions = camera.line_of_sight(static.spots[:_MOST_RAYS], volume.centre)
    length = float(np.linalg.norm(volume.size))
    steps = int(length / coverage.pixel_size([camera], volume) / _STEP) + 2
    points = origins[:, None] + np.linspace(-length / 2, length / 2, steps)[:, None] * directions[:, None]
    rays, places = np.nonzero(volume.contains(points.reshape(-1, 3)).reshape(len(origins), steps))
    faintest = np.full((len(_TOLERANCES), 2, len(rays)), np.inf, np.float32)
    for k, (other, camera) in enumerate(views[1:]):
        light = np.abs(other.with_spots - other.without_spots).astype(np.float32)
        columns, rows = np.rint(other.spots[:_MOST_RAYS]).astype(int).T
        light = np.minimum(light / max(np.median(light[rows, columns]), 1e-30), 1)
        pixels = np.nan_to_num(camera.project(points[rays, places]))
        offsets = np.outer((0, _DECOY), (np.cos(2 * k + 1), np.sin(2 * k + 1)))
        for heights, tolerance in zip(faintest, _TOLERANCES, strict=True):
            near = highest_around(light, tolerance) if tolerance > 1 else light
            seen = ndimage.map_coordinates(near, np.moveaxis(pixels + offsets[:, None], -1, 0)[::-1], order=0)
            np.minimum(heights, seen, out=heights)
    scores = np.zeros((*faintest.shape[:2], len(origins), steps), np.float32)
    scores[..., rays, places] = faintest
    gains = -np.diff(scores.max(axis=-1), axis=1)[:, 0]
    return bool((gains.sum(axis=1) > _LEAST_STANDARD_ERRORS * np.sqrt(np.square(gains).sum(axis=1))).any())
