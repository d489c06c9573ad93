"""Which two images of a camera make pair N."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from jointpiv.errors import InputError
from jointpiv.images.formats import count_pages, read_image
from jointpiv.recording.experiment import CameraFiles

_MOST_FILES_TO_OPEN = 100  # beyond this, every file is taken to have as many pages as the first
_FILES_TO_TRY = 5  # if so many in a row are damaged, the cause is not one file

File = TypeVar("File")
Content = TypeVar("Content")


class ImageRef(NamedTuple):
    """A page of a file or, where two exposures are stacked in it, its upper (0) or lower (1) half.

    `quadrant` is as in `CameraFiles`.
    """

    path: Path
    page: int = 0
    half: int | None = None
    quadrant: tuple[int, int] | None = None

    def read(self) -> np.ndarray:
        image = read_image(self.path, self.page)
        if self.quadrant is not None:
            rows, columns = (count // 2 for count in image.shape)
            image = image[self.quadrant[0] * rows :, self.quadrant[1] * columns :][:rows, :columns]
        if self.half is None:
            return image
        if len(image) % 2:
            raise InputError(
                f"{self.path}: its {len(image)} rows cannot be two stacked frames. Check the key 'sequence'."
            )
        return np.split(image, 2)[self.half]


def first_readable(files: Sequence[File], read: Callable[[File], Content]) -> Content:
    """A damaged file at the start must not keep the rest from being opened. It is reported when its pair is read."""
    for file in files[:_FILES_TO_TRY]:
        with suppress(InputError):
            return read(file)
    return read(files[0])


def list_images(files: CameraFiles, sequence: str) -> tuple[list[ImageRef], bool]:
    """A camera's images in order, and whether they come as separate pairs."""
    images = [image._replace(quadrant=files.quadrant) for image in _pages_of(files.images, files.pages)]
    if files.second_images is not None:
        seconds = _pages_of(files.second_images, files.pages)
        if len(seconds) != len(images):
            raise InputError(
                f"it has {len(images)} first exposures but {len(seconds)} second ones. Restore the missing files."
            )
        return [image for pair in zip(images, seconds, strict=True) for image in pair], True
    if sequence == "stacked":
        return [image._replace(half=half) for image in images for half in (0, 1)], True
    two_per_file = len(images) == 2 * len(files.images) and all(
        image.page == images[n % 2].page for n, image in enumerate(images)
    )
    double = sequence == "double-frame" or (sequence == "auto" and (two_per_file or _named_a_and_b(files.images)))
    if double and len(images) % 2:
        raise InputError(
            f"its {len(images)} images cannot be double frames. Restore the missing file, or check the key 'sequence'."
        )
    return images, double


def is_time_resolved(times: Sequence[float], dt: float, double_frame: bool) -> bool:
    """Whether there are several pairs, at these `times`, and each starts with the last one's second image."""
    if len(times) < 2 or double_frame:
        return False
    return abs(times[-1] - times[0] - (len(times) - 1) * dt) < dt / 2


def _pages_of(paths: list[Path], chosen: list[int] | None) -> list[ImageRef]:
    if chosen is not None:
        if max(chosen) >= (count := first_readable(paths, count_pages)):
            raise InputError(f"{paths[0]} has {count} pages, so no page {max(chosen)}. Count 'pages' from 0.")
        return [ImageRef(path, page) for path in paths for page in chosen]
    first = first_readable(paths, count_pages)
    counted = first > 2 and len(paths) <= _MOST_FILES_TO_OPEN
    return [ImageRef(path, page) for path in paths for page in range(count_pages(path) if counted else first)]


def _named_a_and_b(paths: list[Path]) -> bool:
    """Whether the files go 1a, 1b, 2a, 2b, and so on."""
    names = (path.name.lower() for path in paths)
    return len(paths) > 1 and all(
        len(a) == len(b) and [pair for pair in zip(a, b, strict=True) if pair[0] != pair[1]] == [("a", "b")]
        for a, b in zip(names, names, strict=False)
    )
