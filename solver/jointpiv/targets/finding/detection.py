"""All that one photograph shows of a plate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.cameras.coverage import in_image
from jointpiv.targets.finding.checkerboard import find_corners
from jointpiv.targets.finding.dots import as_two_levels, centres_of, find_dots, ovalness_of
from jointpiv.targets.finding.lattice import FEWEST_NODES
from jointpiv.targets.finding.layer import Layer
from jointpiv.targets.finding.marks import Marks, marks_among_dots, marks_in_squares
from jointpiv.targets.finding.scale_space import find_blobs

_FULL_ROW = 0.3  # of the fullest row's markers; a row with fewer is no part of the outline
_RIM_IN_VIEW = 0.3  # of the places beyond a side; if so many are in the image and empty, the plate ends there


class Detection(NamedTuple):
    """A photograph's markers, on axes of its own.

    sites    (n, 2) in half spacings: both even, or on a second level both odd
    pixels   (n, 2)
    axes     (2, 2) the usual step in pixels to the next marker along each axis, as columns
    outline  (2, 2) the lowest and the highest site of the grid
    closed   whether the plate is seen to end on all four sides of that
    levels   how many grids are seen apart; two levels that are seen squarely from the front make one
    ovalness the dots' long axis over their short one, on the plate
    """

    sites: np.ndarray
    pixels: np.ndarray
    axes: np.ndarray
    outline: np.ndarray
    closed: bool
    marks: Marks
    levels: int = 1
    ovalness: float = 1.0


def detect(image: np.ndarray, pattern: str) -> Detection | None:
    """The plate in a float32 image, or None if it shows none of this pattern."""
    if pattern == "checkerboard":
        board = find_corners(image)
        return board and _detection(image, [board], [board.fits.pixels], marks_in_squares(image, board))
    blobs = find_blobs(image)
    levels = find_dots(image, blobs)
    count = len(levels)
    levels = levels[:1] if pattern == "dots" else levels
    centres = list(map(centres_of, levels))
    if pattern == "two-level" and len(levels) == 1:
        levels = as_two_levels(levels[0])
        centres = [centres_of(level) for level in levels if len(level.nodes) >= FEWEST_NODES / 2]
    if not levels or len(centres) < len(levels):
        return None
    return _detection(image, levels, centres, marks_among_dots(image, levels, blobs))._replace(
        levels=count, ovalness=ovalness_of(levels[0])
    )


def pattern_in(image: np.ndarray) -> str | None:
    """The pattern that a float32 image shows, if any. Two levels that are seen from the front look like one."""
    if find_corners(image):
        return "checkerboard"
    return (None, "dots", "two-level")[len(find_dots(image, find_blobs(image)))]


def _detection(image: np.ndarray, levels: list[Layer], pixels: list[np.ndarray], marks: Marks) -> Detection:
    sites = np.concatenate([2 * layer.nodes + level for level, layer in enumerate(levels)])
    outline = np.transpose([_extent(column) for column in sites.T])
    shares = np.linspace(0, 1, 11)[:, None]
    low, high = outline + np.array([[-1], [1]]) * (3 - len(levels))
    corners = np.array([low, (low[0], high[1]), high, (high[0], low[1])])
    rim = corners[:, None] + shares * (np.roll(corners, 1, axis=0) - corners)[:, None]
    in_view = in_image(levels[0].map_at(rim.reshape(-1, 2) / 2).pixels, image.shape).reshape(4, -1)
    axes = np.median(levels[0].map_at(levels[0].nodes).jacobians, axis=0)
    closed = bool(in_view.mean(axis=1).min() > _RIM_IN_VIEW)
    return Detection(sites, np.concatenate(pixels), axes, outline, closed, marks)


def _extent(places: np.ndarray) -> tuple[int, int]:
    values, counts = np.unique(places, return_counts=True)
    full = values[counts >= _FULL_ROW * counts.max()]
    return full[0], full[-1]
