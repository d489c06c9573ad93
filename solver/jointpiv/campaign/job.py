"""What a run was asked to do, and the keys by which its folder knows the results."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from jointpiv.compute.digest import digest_arrays
from jointpiv.errors import InputError
from jointpiv.export.folder import FORMATS
from jointpiv.files.digests import Digests, digest
from jointpiv.images.formats import embedded_mask, is_self_contained
from jointpiv.recording.recording import Recording, declarations, sources_of
from jointpiv.recording.sequence import ImageRef
from jointpiv.settings import Settings
from jointpiv.walls.wall import wall_facts

_PIXEL_DIGITS = 3  # of a camera's projections; a fit on another processor differs far less, and no result shows more


class Job:
    """A recording, the pairs of it to solve, and the folder for them. Raises InputError if it cannot be done."""

    def __init__(
        self, recording: Recording, folder: Path, settings: Settings, pairs: slice, formats: Sequence[str] = ()
    ) -> None:
        self.recording = recording
        self.folder = folder
        self.settings = settings
        self.formats = formats
        self.pairs = range(len(recording))[pairs]
        if not self.pairs:
            raise InputError(
                f"{recording.path}: --pairs selects none of its {len(recording)} pairs. They count from 0."
            )
        if recording.gaps.issuperset(self.pairs):
            raise InputError(
                f"{recording.path}: the frames of the pairs that --pairs selects were lost. Select others."
            )
        if unknown := set(formats) - set(FORMATS):
            raise InputError(f"there is no format {min(unknown)!r}. Choose from: {', '.join(FORMATS)}.")

    @functools.cached_property
    def setup(self) -> str:
        """A digest of all that every pair depends on, besides the settings."""
        recording = self.recording
        points = recording.volume.lattice(4)
        cameras = [
            (calibration.camera.project(points).round(_PIXEL_DIGITS) + 0).tolist()
            for calibration in recording.calibrations
        ]
        return digest([repr(recording.volume), cameras, declarations(recording), wall_facts(recording.walls)])


class PairDigests:
    """What a recording's pairs show, by their pixels. So names, dates and file formats do not count.

    `of(pairs)` is the one digest of a range of pairs.
    """

    def __init__(self, recording: Recording, digests: Digests) -> None:
        self._recording = recording
        self._digests = digests
        self._of_image = functools.cache(self._read)
        self.known: dict[int, str] = {}
        self.of = functools.cache(lambda pairs: digest(list(self.of_each(pairs).values())))

    def of_each(self, pairs: Iterable[int]) -> dict[int, str]:
        """The digest of each of some pairs. Images are read only for those that are not `known`."""
        return {pair: self.known.get(pair) or self.known.setdefault(pair, self._combined(pair)) for pair in pairs}

    def _combined(self, pair: int) -> str:
        images, masks, dt = sources_of(self._recording, pair)
        return digest(
            [dt, pair in self._recording.gaps, [image and self._of_image(image) for image in (*images, *masks)]]
        )

    def _read(self, image: ImageRef) -> str:
        def compute() -> tuple[str, bool]:
            try:
                pixels: np.ndarray = image.read()
                found = digest_arrays(pixels, embedded_mask(image.path, image.page))
            except InputError:  # it is reported when its pair is solved
                return "", False
            return digest(found.hex()), is_self_contained(image.path)

        return self._digests.of_part(image.path, image[1:], compute)
