"""One camera's images through a recording: reading them, their background, and what is wrong with one of them."""

from __future__ import annotations

import functools
from contextlib import suppress

import numpy as np

from jointpiv.cameras.coverage import Window
from jointpiv.errors import InputError
from jointpiv.recording.changes import Bands, is_copy
from jointpiv.recording.resting import StaticBackground
from jointpiv.recording.timeline import Timeline
from jointpiv.recording.timing import Fault, fault_in_double_frame, fault_in_series

_SMALLEST_TO_OPEN = 3  # files; a cut-off file is smaller than the others
_FEWEST_FOR_BACKGROUND = 4  # images; with fewer, a particle too often covers a pixel in all of them
_MOST_FOR_BACKGROUND = 16  # images; enough that the third darkest is empty even where the seeding is dense
_UNLIT = 0.3  # of the usual contrast; the two heads of a laser differ by up to a half
_KEPT = 10  # images' bands: all that one step is judged by


class Footage:
    """The images of camera `number`, from 0. They have `shape` (rows, columns), and the volume in their `window`."""

    def __init__(self, timeline: Timeline, number: int, shape: tuple[int, ...], window: Window) -> None:
        self.images = timeline.images[number]
        self.positions = timeline.positions[number]
        self._timeline = timeline
        self._number = number
        self._shape = shape
        self._window = window
        self._usual_contrast = 0.0
        self._bands: dict[int, Bands] = {}

    def read(self, image: int) -> np.ndarray:
        """(rows, columns) grey values."""
        pixels = self.images[image].read()
        if pixels.shape != self._shape:
            raise InputError(
                f"{self.images[image].path}: it has {pixels.shape[1]} x {pixels.shape[0]} pixels, but camera "
                f"{self._number + 1}'s first image has {self._shape[1]} x {self._shape[0]}. Give files of one size."
            )
        return pixels

    def check_files(self) -> None:
        """Look for missing or cut-off images without reading them all: only the last and the smallest are opened."""
        size = functools.cache(lambda path: path.stat().st_size if path.exists() else 0)
        sizes = np.array([size(image.path) for image in self.images])
        for image in (*np.argsort(sizes, kind="stable")[:_SMALLEST_TO_OPEN], -1):
            self.read(image)

    def static(self) -> StaticBackground | None:
        """The static background, from lit images all over the recording; None if there are too few."""
        samples = []
        for image in np.unique(np.linspace(0, len(self.images) - 1, _MOST_FOR_BACKGROUND).round().astype(int)):
            with suppress(InputError):  # it is reported when its own pair is read
                samples.append(self.read(image))
        samples = [sample for sample in samples if sample.min() < sample.max()]
        if len(samples) < _FEWEST_FOR_BACKGROUND:
            return None
        contrasts = np.array([Bands.of(sample, self._window).contrast for sample in samples])
        self._usual_contrast = float(np.quantile(contrasts, 0.7, method="lower"))
        lit = np.stack(samples)[contrasts >= _UNLIT * self._usual_contrast]
        return StaticBackground.of(lit, self._window) if len(lit) >= _FEWEST_FOR_BACKGROUND else None

    def is_dim(self, image: int, pixels: np.ndarray) -> bool:
        """Whether an image, with these `pixels`, has far less contrast than those that `static` has seen."""
        return self._usual_contrast > 0 and self._bands_of(image, pixels).contrast < _UNLIT * self._usual_contrast

    def fault(self, pair: tuple[int, ...], pixels: np.ndarray, in_sets_of_two: bool) -> Fault:
        """Return any fault in the timing of two images. Where order alone paired them, their neighbours are asked."""
        if len(self.images) > 2 and is_copy(pixels):  # a lone pair may be looked at, and is refused by its solve
            return Fault.REPEATED
        timeline = self._timeline
        if len(self.images) < 4 or not (timeline.series or (in_sets_of_two and not timeline.marked)):
            return Fault.NONE

        @functools.cache
        def neighbour(steps: int) -> Bands | None:
            image = timeline.beside(pair[0], steps)
            with suppress(InputError):  # it is reported when its own pair is read
                bands = None if image is None else self._bands_of(image, pixels[steps] if steps in (0, 1) else None)
                return bands if bands and bands.contrast > _UNLIT * self._usual_contrast else None
            return None

        return fault_in_series(neighbour) if timeline.series else fault_in_double_frame(neighbour)

    def _bands_of(self, image: int, pixels: np.ndarray | None) -> Bands:
        bands = self._bands.pop(image, None) or Bands.of(self.read(image) if pixels is None else pixels, self._window)
        self._bands = dict([*self._bands.items(), (image, bands)][-_KEPT:])
        return bands
