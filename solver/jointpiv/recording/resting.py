"""Keeping slow and resting particles out of the static background.

What stays in all images is dirt and reflections, but also every particle that hardly moves. Its spots are taken for
particles if they change from image to image as a passing particle would, or if the cameras agree on them in 3D.
Then they stay in the images, and the solve tells any dirt among them apart, as it does in a single pair.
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
_SPOT_RIM = 2  # pixels around a spot's visible part, which hold the rest of its light
_PASSING = 0.3  # of a spot's height, that the median image shows beyond it; dirt only flickers with the light

_MOST_RAYS = 400  # from the brightest spots; the share that is confirmed is then sure to 2 %
_TOLERANCE = 5  # pixels across: the cameras are not self-calibrated yet
_CHANCE = 0.15  # of the rays, that may be confirmed by chance; it decides how many of the other cameras' spots count
_DECOY = 12.0  # pixels by which the other cameras are moved, to count that chance
_SIGNIFICANT = 4.0  # deviations of the difference between the two counts


class StaticBackground(NamedTuple):
    """One camera's (rows, columns) background `with_spots` and `without_spots`.

    spots    (n, 2) x and y of those that are of a particle's size, brightest first
    passing  whether most of them change as slow particles do
    """

    with_spots: np.ndarray
    without_spots: np.ndarray
    spots: np.ndarray
    passing: bool

    @classmethod
    def of(cls, images: np.ndarray, window: coverage.Window) -> StaticBackground:
        """From (frames, rows, columns) grey values. Spots are counted in the `window`."""
        static = static_background(images)
        sign = -1 if estimates.is_dark_on_bright(images[0] - images.mean(axis=0, dtype=np.float32)) else 1
        first, level = (sign * np.nan_to_num(each.astype(np.float32)) for each in (images[0], static))
        floor = _SPOT_SIGNIFICANCE * estimates.dark_noise(first[window], np.ones(first[window].shape, bool))
        sigma = float(estimates.particle_sigmas((first - level)[window]).mean())
        excess = level - smooth_background(level[None], sigma)
        peaks = find_peaks(np.ascontiguousarray(excess[window]), floor)
        peaks = peaks[np.argsort(-peaks[:, 2], kind="stable")] + (window[1].start, window[0].start, 0)
        columns, rows = np.rint(peaks[:, :2]).astype(int).T
        beyond = np.median(sign * images[:, rows, columns].astype(float), axis=0) - level[rows, columns]
        passing = len(peaks) >= _FEWEST_SPOTS and np.median(beyond / peaks[:, 2]) > _PASSING
        in_spots = highest_around(excess > floor / 2, 2 * _SPOT_RIM + 1)
        return cls(static, sign * (level - excess * in_spots), peaks[:, :2], bool(passing))


def backgrounds_of(
    statics: Sequence[StaticBackground | None], cameras: Sequence[Camera], volume: Volume
) -> list[np.ndarray | None]:
    """Each camera's background, which leaves out its spots if they are particles."""
    known = [(static, camera) for static, camera in zip(statics, cameras, strict=True) if static is not None]
    particles = bool(known) and 2 * sum(static.passing for static, _ in known) > len(known)
    particles = particles or _cameras_agree([pair for pair in known if len(pair[0].spots) >= _FEWEST_SPOTS], volume)
    return [static and (static.without_spots if particles else static.with_spots) for static in statics]


def _cameras_agree(views: list[tuple[StaticBackground, Camera]], volume: Volume) -> bool:
    """Whether the first camera's brightest spots have bright spots in all others more often than by chance."""
    if len(views) < 3:
        return False
    static, camera = views[0]
    origins, directions = camera.line_of_sight(static.spots[:_MOST_RAYS], volume.centre)
    length = float(np.linalg.norm(volume.size))
    steps = int(2 * length / coverage.pixel_size([camera], volume) / _TOLERANCE) + 2
    points = origins[:, None] + np.linspace(-length / 2, length / 2, steps)[:, None] * directions[:, None]
    rays, places = np.nonzero(volume.contains(points.reshape(-1, 3)).reshape(len(origins), steps))
    covered = (_CHANCE * len(origins) / max(len(rays), 1)) ** (1 / (len(views) - 1))

    confirmed = np.ones((2, len(rays)), bool)
    for k, (other, camera) in enumerate(views[1:]):
        brightest = other.spots[: int(covered * np.ptp(other.spots, axis=0).prod() / _TOLERANCE**2)]
        near = np.zeros(other.with_spots.shape, bool)
        near[tuple(np.rint(brightest[:, ::-1]).astype(int).T)] = True
        near = highest_around(near, _TOLERANCE)
        pixels = np.nan_to_num(camera.project(points[rays, places]))
        for row, offset in enumerate((0, _DECOY * np.array([np.cos(2 * k + 1), np.sin(2 * k + 1)]))):
            confirmed[row] &= ndimage.map_coordinates(near, (pixels + offset).T[::-1], order=0)
    true, chance = (len(np.unique(rays[each])) for each in confirmed)
    return true - chance > _SIGNIFICANT * np.sqrt(true + chance)
