"""One camera's masks: one for all its images or one for each, from files of their own or from within the images'."""

from __future__ import annotations

import functools

import numpy as np

from jointpiv.cameras.coverage import in_image
from jointpiv.errors import InputError
from jointpiv.images.formats import count_pages, embedded_mask, image_format, is_white_zero
from jointpiv.images.formats.pictures import JPEG
from jointpiv.recording.experiment import CameraFiles
from jointpiv.recording.listing import Listing
from jointpiv.recording.numbering import exposures_of
from jointpiv.recording.sequence import ImageRef

_LITTLE = 0.3  # of the volume, that a mask leaves in view; bodies and glare seldom fill most of it

_INVERT = "A mask is white where pixels count. If this one is inverted, give invert_mask = true, or else false."


class Masks:
    """For images of `shape` (rows, columns), in which the volume covers the (n, 2) `pixels`.

    `warnings` says if the first mask may be inverted.
    """

    def __init__(self, files: CameraFiles, listing: Listing, shape: tuple[int, ...], pixels: np.ndarray) -> None:
        self._shape = shape
        self._inverted = bool(files.invert_mask)
        self._read = functools.lru_cache(maxsize=2)(self._read_anew)
        self.warnings: list[str] = []
        paths = files.masks
        if (named := exposures_of(paths)) and named.lettered and len(named.firsts) == len(named.seconds):
            paths = [path for pair in zip(named.firsts, named.seconds, strict=True) for path in pair]
        pages = count_pages(paths[0]) if len(paths) == 1 else 1
        self._masks = [ImageRef(path, page, None, files.region) for path in paths for page in range(pages)]
        self._numbers = np.zeros(listing.count, int)  # of each image's mask
        if len(self._masks) > 1:
            if (numbers := _mask_numbers(listing, len(self._masks))) is not None:
                self._numbers[listing.positions] = numbers
            elif len(paths) > 1:
                raise InputError(
                    f"it has {listing.count} images but {len(paths)} masks. Give one mask, or one for each image."
                )
            else:
                self.warnings.append(
                    f"{paths[0].name} has {pages} pages for {listing.count} images. Its first masks all."
                )
        if paths and files.invert_mask is None:
            self._check_polarity(pixels[in_image(pixels, shape)])

    def file_of(self, position: int) -> ImageRef | None:
        """The mask of the camera's image at this position, if it has a file."""
        return self._masks[self._numbers[position]] if self._masks else None

    def of(self, image: ImageRef, position: int) -> np.ndarray | None:
        """(rows, columns) true where the pixels of an image count, or None if all do."""
        within = embedded_mask(image.path, image.page)
        within = None if within is None else image.part_of(within)
        if (file := self.file_of(position)) is None:
            return within
        mask = self._read(file) != self._inverted
        return mask if within is None else mask & within

    def _read_anew(self, file: ImageRef) -> np.ndarray:
        values = layer_of(file, self._shape, "mask")
        return values > (values.max() / 2 if image_format(file.path) is JPEG else 0)  # JPEG's black is not quite 0

    def _check_polarity(self, pixels: np.ndarray) -> None:
        first = self._masks[0]
        columns, rows = np.minimum(np.rint(pixels).astype(int), np.array(self._shape[::-1]) - 1).T
        left = float(self._read(first)[rows, columns].mean()) if len(pixels) else 1.0
        if is_white_zero(first.path) and left < 1 - _LITTLE:  # programs disagree on which of its colours is "true"
            self._inverted = left < _LITTLE
            self.warnings.append(
                f"{first.path.name} stores white as 0. The pixels that a viewer shows "
                f"{'black' if self._inverted else 'white'} are taken to count. Give invert_mask = true for the black "
                "ones, or false for the white."
            )
        elif left < _LITTLE:
            self.warnings.append(f"its mask hides {1 - left:.0%} of the volume. {_INVERT}")


def _mask_numbers(listing: Listing, count: int) -> np.ndarray | None:
    """Which of `count` masks each image has: one for each stored image, each moment, or each set of exposures."""
    if count == listing.count:
        return listing.positions
    choices = (listing.moments, listing.moments // listing.exposures)
    return next((numbers for numbers in choices if numbers[-1] + 1 == count), None)


def layer_of(file: ImageRef, shape: tuple[int, ...], kind: str) -> np.ndarray:
    """A mask or a background of this shape. Behind a splitter, the file may show the whole sensor or the one view."""
    image = file._replace(region=None).read()
    image = image if image.shape == shape else file.part_of(image)
    if image.shape != shape:
        raise InputError(
            f"{file.path}: it has {image.shape[1]} x {image.shape[0]} pixels, but the images have {shape[1]} x "
            f"{shape[0]}. Give a {kind} of the images' size."
        )
    return image
