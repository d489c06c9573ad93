"""One camera's images in order, and the moment that each one shows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path

import numpy as np

from jointpiv import limits
from jointpiv.errors import InputError
from jointpiv.images.formats import read_image
from jointpiv.recording.changes import Bands, change, exceeds
from jointpiv.recording.experiment import CameraFiles
from jointpiv.recording.film_clocks import film_timing
from jointpiv.recording.numbering import Exposures, exposures_of, numbers_of, steps_of
from jointpiv.recording.sequence import ImageRef, pages_of

_PULSES = 4  # the most exposures that belong together; a file with more is a film


@dataclass(frozen=True)
class Listing:
    """A camera's `images`, of which each `exposures` belong together; in a time series that is 1.

    moments    (n,) ascending: how many exposures the camera made before each, lost ones too
    positions  (n,) each one's place among all the `count` images that it stored
    numbering  if its files are numbered: the number of moment 0, and by how much it rises with each moment
    marked     whether names or pages tell the exposures apart, and not just their order
    is_film    whether the numbering is a film's own, which counts from the trigger in every camera
    period     the seconds from one moment to the next, if a film gives them
    """

    images: list[ImageRef]
    moments: np.ndarray
    exposures: int
    positions: np.ndarray
    count: int
    numbering: tuple[Decimal, float] | None = None
    marked: bool = False
    is_film: bool = False
    period: float | None = None

    def by_steps_of(self, step: float) -> Listing | None:
        """With moments that are `step` apart in its files' numbers; None unless its own are a multiple of that."""
        factor = self.numbering[1] / step if self.numbering else 0
        if not self.numbering or abs(factor - round(factor)) > 0.1 * factor or factor * self.moments[-1] > 2**53:
            return None
        shots, pulses = np.divmod(self.moments, self.exposures)
        moments = shots * round(factor) * self.exposures + pulses
        return replace(self, moments=moments, numbering=(self.numbering[0], step))


def on_one_scale(listings: Sequence[Listing]) -> list[Listing] | None:
    """The listings by the finest step of their numbers, as one that has lost files may show a coarser one."""
    finest = min(listing.numbering[1] if listing.numbering else 1 for listing in listings)
    scaled = [found for listing in listings if (found := listing.by_steps_of(finest))]
    return scaled if len(scaled) == len(listings) else None


def list_images(files: CameraFiles, sequence: str, sharing: tuple[int, int] = (0, 1), by_clock: bool = True) -> Listing:
    """A camera's images. `sharing` is its place among the cameras that name the same files, and their number.

    With `by_clock`, a film's own frame numbers and time stamps count, and not just the order of its pages.
    """
    halves = (0, 1) if sequence == "stacked" and files.second_images is None else (None,)

    def listed(paths: list[Path]) -> Listing:
        pages = pages_of(paths, files, sharing)
        limits.refuse_above(sum(map(len, pages)), limits.MOST_FRAMES, "frames", "Narrow the pattern.")
        images = [
            ImageRef(path, page, half, files.region)
            for path, of_file in zip(paths, pages, strict=True)
            for page in of_file
            for half in halves
        ]
        listing = _numbered(paths, images, {len(page) * len(halves) for page in pages})
        timing = film_timing(paths) if by_clock and not (listing.numbering or files.pages) else None
        if timing is None or len(timing.moments) != len(images):
            return listing
        return replace(listing, **timing._asdict(), is_film=True)

    if files.second_images is not None:
        listing = _interleaved(listed(files.images), listed(files.second_images))
    elif sequence not in ("time-resolved", "stacked") and (named := _double_by_names(files.images)):
        listing = _interleaved(listed(named.firsts), listed(named.seconds), by_numbers=True)
    else:
        listing = listed(files.images)
        if sequence == "stacked" or (sequence != "time-resolved" and _in_twos(listing.images, files)):
            listing = replace(listing, exposures=2, marked=True)
    listing = _mended(listing, files)
    exposures = {"double-frame": 2, "four-pulse": _PULSES}.get(sequence, listing.exposures)
    return listing if exposures == listing.exposures else _grouped(listing, exposures)


def _in_twos(images: list[ImageRef], files: CameraFiles) -> bool:
    """Whether each file holds two of the images or, as in a DaVis set, two between other cameras'."""
    if len(images) == 2 * len(files.images):
        return images[0].path == images[1].path
    steps = np.diff([image.page for image in images[:6] if len(files.images) == 1 and not files.pages])
    return len(steps) > 2 and bool((steps[::2] == 1).all() and (steps[1::2] > 1).all())


def _numbered(paths: list[Path], images: list[ImageRef], counts: set[int]) -> Listing:
    """A time series, with the gaps that its files' numbers show. `counts` are the numbers of images in a file."""
    order = np.arange(len(images))
    each = max(counts)
    numbers = numbers_of(paths) if len(counts) == 1 and each <= _PULSES else None
    if numbers is None or (found := steps_of(numbers)) is None:
        return Listing(images, order, 1, order, len(images))
    steps, step = found
    return Listing(images, steps.repeat(each) * each + order % each, 1, order, len(images), (numbers[0], step / each))


def _interleaved(firsts: Listing, seconds: Listing, by_numbers: bool = False) -> Listing:
    """Double frames. Lists that are equally long and have the same gaps are paired in order, unless `by_numbers`."""
    shots = [firsts.moments, seconds.moments]
    one = firsts.numbering
    alike = np.array_equal(firsts.moments, seconds.moments)
    scaled = on_one_scale([firsts, seconds]) or []
    starts = [listing.numbering for listing in scaled if listing.numbering]
    # B may count on from A, and so be half a step later.
    later = math.floor(float(starts[1][0] - starts[0][0]) / starts[0][1] + 0.25) if starts else 0
    if starts and abs(later) <= max(map(len, shots)) / 2 and (by_numbers or not alike):
        shots = [scaled[0].moments + max(-later, 0), scaled[1].moments + max(later, 0)]
        one = starts[later < 0]
    elif not alike:
        raise InputError(
            f"it has {len(shots[0])} first exposures but {len(shots[1])} second ones. Restore the missing files."
        )
    moments = np.r_[2 * shots[0], 2 * shots[1] + 1]
    order = np.argsort(moments)
    both = firsts.images + seconds.images
    numbering = one and (one[0], one[1] / 2)
    return Listing([both[n] for n in order], moments[order], 2, np.arange(len(both)), len(both), numbering, True)


def _double_by_names(paths: list[Path]) -> Exposures | None:
    """Names such as run_a_0007 and run_b_0007 may be of two runs. Then a's next image is more like it than b's."""
    named = exposures_of(paths)
    if named is None or not named.apart:
        return named
    with suppress(InputError):
        images = [read_image(path) for path in (named.firsts[0], named.firsts[1], named.seconds[0])]
        if len({image.shape for image in images}) == 1:
            first, following, partner = map(Bands.of, images)
            across = change(first, partner)
            along = change(first, following)
            if exceeds(along, across, 1).any() != exceeds(across, along, 1).any():
                return named if exceeds(along, across, 1).any() else None
    return named if named.lettered else None


def _mended(listing: Listing, files: CameraFiles) -> Listing:
    """With the lost and the extra images that the experiment file declares."""
    for key, given in (("lost_before", files.lost_before), ("extra_images", files.extra_images)):
        if given and max(given) >= listing.count:
            raise InputError(f"it has {listing.count} images, so no image {max(given)}. Count '{key}' from 0.")
    if not (files.lost_before or files.extra_images):
        return listing
    kept = ~np.isin(listing.positions, files.extra_images)
    if not kept.any():
        raise InputError("'extra_images' leaves none of its images. Name only those that are too many.")
    moments = listing.moments + np.cumsum(np.bincount(np.array(files.lost_before, int), minlength=len(kept)) - ~kept)
    images = [image for image, keep in zip(listing.images, kept, strict=True) if keep]
    return replace(listing, images=images, moments=moments[kept], positions=listing.positions[kept], numbering=None)


def _grouped(listing: Listing, exposures: int) -> Listing:
    """Plainly numbered images as sets of exposures. If their numbers jump only between whole sets, each set counts."""
    moments = listing.moments
    jumps = np.flatnonzero(np.diff(moments) > 1) + 1
    if len(jumps) and moments[0] == 0 and not (np.r_[jumps, len(moments)] % exposures).any():
        found = steps_of([Decimal(int(moment)) for moment in moments[::exposures]])
        shots = found[0] if found else np.arange(len(moments) // exposures)
        regular = (shots[:, None] * exposures + np.arange(exposures)).ravel()
        if (moments[::exposures] % exposures).any() or len(jumps) == len(shots) - 1 > 1:
            listing = replace(listing, moments=regular, numbering=None)
    return replace(listing, exposures=exposures)
