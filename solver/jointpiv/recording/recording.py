"""An opened experiment, which reads its images pair by pair."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from jointpiv import limits
from jointpiv.cameras.coverage import footprint, seen_share
from jointpiv.cameras.formats import read_calibration
from jointpiv.compute.threads import thread_map
from jointpiv.errors import InputError, error_context
from jointpiv.images.cleaning import CleanImages
from jointpiv.images.formats import read_image
from jointpiv.recording import survey
from jointpiv.recording.experiment import Experiment
from jointpiv.recording.frames import Frames
from jointpiv.recording.resting import StaticBackground, backgrounds_of
from jointpiv.recording.sequence import ImageRef, first_readable, is_time_resolved, list_images
from jointpiv.walls.wall import Wall, check_walls

_PAIRS_TO_TRY = 5  # a damaged image spoils two pairs; if five fail, the cause is not one image
_SMALLEST_TO_OPEN = 3  # files per camera; a cut-off file is smaller than the others
_FEWEST_FOR_BACKGROUND = 4  # images; with fewer, a particle too often covers a pixel in all of them
_MOST_FOR_BACKGROUND = 16  # images; enough that the third darkest is empty even where the seeding is dense


class Recording:
    """`len(recording)` pairs, of which `recording[n]` reads one. A single image makes one "pair" of one exposure.

    calibrations  one per camera
    dt            the time between a pair's exposures
    times         the time of each pair's first exposure
    settings      the overrides that the experiment file gives
    walls         those that it declares
    """

    def __init__(self, experiment: Experiment, walls: Sequence[Wall] = ()) -> None:
        self.walls = tuple(walls)
        self._surface_files = [each.surface for each in experiment.walls if each.surface]
        self.path = experiment.path
        self.volume = experiment.volume
        self.settings = experiment.settings
        self._files = experiment.cameras
        self.calibration_files = [files.calibration for files in self._files]
        with error_context(self.path):
            limits.check_camera_count(len(self._files))
            check_walls(self.walls, self.volume)
            listed = [self._list(k, experiment.sequence) for k in range(len(self._files))]
            self._images = [images for images, _ in listed]
            double = all(double for _, double in listed)
            self._check_counts()
            self._pairs, self.dt, interval = _pairing(len(self._images[0]), double, experiment)
        self._double = double
        self._read_ahead: dict[int, Frames] = {}
        self.times = [n * interval for n in range(len(self._pairs))]
        self._shapes = [first_readable(images, ImageRef.read).shape for images in self._images]
        self.calibrations = [
            read_calibration(
                files.calibration, k, volume=self.volume, image_shape=(shape[0], shape[1]), model=files.model
            )
            for k, (files, shape) in enumerate(zip(self._files, self._shapes, strict=True))
        ]
        with error_context(self.path):
            seen_share([each.camera for each in self.calibrations], self._shapes, self.volume)

    def __len__(self) -> int:
        return len(self._pairs)

    def __getitem__(self, pair: int) -> Frames:
        particle_count = self.particle_count
        frames = self._read_ahead.pop(pair, None) or self._frames(pair)
        return replace(frames, particle_count=particle_count)

    @cached_property
    def particle_count(self) -> float | None:
        """The particles in the first usable pair, so that all pairs get the same grid. None if there is only one."""
        cleaned = self._first_cleaned
        return survey.count_particles(cleaned) if cleaned and len(self) > 1 else None

    @cached_property
    def _first_cleaned(self) -> list[CleanImages] | None:
        """The first usable pair, cleaned. While it is kept here, its solve and the report do not clean it again."""
        for pair in range(min(len(self), _PAIRS_TO_TRY)):
            with suppress(InputError):  # it is reported when that pair is solved
                frames = self._frames(pair)
                cleaned = survey.clean_frames(frames)
                self._read_ahead[pair] = frames
                return cleaned
        return None

    def _frames(self, pair: int) -> Frames:
        images = [
            np.stack([self._read(k, images[n]) for n in self._pairs[pair]]) for k, images in enumerate(self._images)
        ]
        cameras = [each.camera for each in self.calibrations]
        return Frames(
            images,
            cameras,
            self.volume,
            self.dt,
            backgrounds=self._backgrounds,
            masks=self._masks,
            source=str(self.path),
            double_frame=self._double,
            walls=self.walls,
        )

    @property
    def time_resolved(self) -> bool:
        """Whether there are several pairs, each of which starts with the last one's second image."""
        return is_time_resolved(self.times, self.dt, self._double)

    def files_of(self, pair: int) -> list[Path]:
        """The images, masks, backgrounds and bodies that a pair is read from."""
        extras = [path for files in self._files for path in (files.mask, files.background) if path]
        return [images[n].path for images in self._images for n in self._pairs[pair]] + extras + self._surface_files

    def check_files(self) -> None:
        """Look for missing or cut-off images without reading them all: only the smallest are opened."""
        for camera, images in enumerate(self._images):
            sizes = np.array([image.path.stat().st_size if image.path.exists() else 0 for image in images])
            for n in np.argsort(sizes, kind="stable")[:_SMALLEST_TO_OPEN]:
                self._read(camera, images[n])

    def _list(self, camera: int, sequence: str) -> tuple[list[ImageRef], bool]:
        try:
            return list_images(self._files[camera], sequence)
        except InputError as error:
            raise InputError(f"camera {camera + 1}: {error}") from None

    def _check_counts(self) -> None:
        counts = [len(images) for images in self._images]
        if len(set(counts)) > 1:
            listing = ", ".join(f"camera {k} has {count}" for k, count in enumerate(counts, 1))
            raise InputError(
                f"the cameras have unequal numbers of frames: {listing}. Restore the missing images, "
                "or narrow the patterns."
            )
        firsts = [images[0] for images in self._images]
        for k, first in enumerate(firsts):
            if first in firsts[:k]:
                raise InputError(
                    f"cameras {firsts.index(first) + 1} and {k + 1} both have the image {first.path}. "
                    "Give each its own."
                )

    def _read(self, camera: int, image: ImageRef) -> np.ndarray:
        pixels = image.read()
        rows, columns = self._shapes[camera]
        if pixels.shape != (rows, columns):
            raise InputError(
                f"{image.path}: it has {pixels.shape[1]} x {pixels.shape[0]} pixels, "
                f"but camera {camera + 1}'s first image has "
                f"{columns} x {rows}. Give files of one size."
            )
        return pixels

    @cached_property
    def _masks(self) -> list[np.ndarray | None]:
        return [self._read(k, ImageRef(files.mask)) > 0 if files.mask else None for k, files in enumerate(self._files)]

    @cached_property
    def _backgrounds(self) -> list[np.ndarray | None]:
        statics = thread_map(lambda k: None if self._files[k].background else self._static(k), range(len(self._files)))
        estimated = backgrounds_of(statics, [each.camera for each in self.calibrations], self.volume)
        return [
            read_image(files.background) if files.background else background
            for files, background in zip(self._files, estimated, strict=True)
        ]

    def _static(self, camera: int) -> StaticBackground | None:
        """A camera's static background, from all over the recording; None if it has too few images."""
        images = self._images[camera]
        samples = []
        for n in np.unique(np.linspace(0, len(images) - 1, _MOST_FOR_BACKGROUND).round().astype(int)):
            try:
                samples.append(self._read(camera, images[n]))
            except InputError:
                continue  # it is reported when its own pair is read
        samples = [each for each in samples if each.min() < each.max()]
        if len(samples) < _FEWEST_FOR_BACKGROUND:
            return None
        window = footprint(self.calibrations[camera].camera.project(self.volume.lattice(5)), samples[0].shape)
        return StaticBackground.of(np.stack(samples), window)


def _pairing(count: int, double: bool, experiment: Experiment) -> tuple[list[tuple[int, ...]], float, float]:
    """The pairs' image numbers, the time within a pair, and the time between pairs."""
    stride = experiment.stride
    dt = experiment.dt
    if count == 1:
        return [(0,)], dt, dt
    if double:
        return [(n, n + 1) for n in range(0, count, 2 * stride)], dt, stride * (experiment.pair_interval or 1.0)
    if stride >= count:
        raise InputError(f"a stride of {stride} leaves no pair of its {count} images. Give a smaller stride.")
    return [(n, n + stride) for n in range(0, count - stride, stride)], stride * dt, stride * dt
