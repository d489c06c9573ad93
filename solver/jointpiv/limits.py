"""The largest job that jointpiv accepts. Each limit is checked before its memory is asked for."""

from __future__ import annotations

from jointpiv.errors import InputError

FEWEST_CAMERAS = 2  # that give a depth
SURE_CAMERAS = (
    3  # any two lines of sight in a plane cross, so only a third tells a particle from a ghost in one exposure
)
MOST_CAMERAS = 16  # twice the largest usual rigs
MOST_PIXELS = 100_000_000  # per image; above the sensors that are used for PIV
MOST_GRID_POINTS = 200_000_000  # a velocity on so many takes 2.4 GB, and a whole result four times that
MOST_PARTICLES = 10_000_000  # 0.1 per pixel on the largest image
MOST_TRACK_POINTS = 100_000_000  # at once; a run writes longer recordings in parts
MOST_FRAMES = 10_000_000  # of a recording or of imported tracks: hours at a kilohertz
MOST_TRIANGLES = 2_000_000  # of a body; far finer than any camera resolves it, and each result file holds them
MOST_PHOTOGRAPHS = 200  # of a target, by one camera; ten times what a calibration needs
MOST_BODY_POINTS = 100_000  # of a calibration body; the largest have some thousands
MOST_THREADS = 1024  # above the cores of any one machine
MOST_TEXT_BYTES = 500_000_000  # a table of about the most particles


def refuse_above(count: float, limit: int, what: str, remedy: str) -> None:
    """Raise an InputError that names `what` and the `remedy`, if `count` is above `limit`."""
    if count > limit:
        raise InputError(f"{count:,.0f} {what} are more than the limit of {limit:,}. {remedy}")


def check_candidate_count(count: int) -> None:
    """Raise an InputError for more proposals than the most particles would bring, which is about 8 each."""
    refuse_above(count / 8, MOST_PARTICLES, "particles", "Solve the volume in parts.")


def check_image_size(rows: int, columns: int) -> None:
    """Raise an InputError for an image that is too large, before it is decoded."""
    refuse_above(int(rows) * int(columns), MOST_PIXELS, "pixels", "Crop or bin the images.")


def check_triangle_count(count: int) -> None:
    """Raise an InputError for a surface that is too fine."""
    refuse_above(count, MOST_TRIANGLES, "triangles", "Decimate the surface.")


def check_camera_count(count: int) -> None:
    """Raise an InputError if there are too few cameras, or too many."""
    if count < FEWEST_CAMERAS:
        raise InputError(f"depth cannot be measured with {count} camera. Give at least {FEWEST_CAMERAS} cameras.")
    refuse_above(count, MOST_CAMERAS, "cameras", "Leave some out.")
