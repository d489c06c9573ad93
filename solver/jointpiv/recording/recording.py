"""An opened experiment, which reads its images pair by pair."""

from __future__ import annotations

import copy
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jointpiv import limits
from jointpiv.cameras.axes import Axes
from jointpiv.cameras.coverage import footprint, seen_share
from jointpiv.cameras.formats import calibration_in
from jointpiv.cameras.formats.file import CalibrationFile
from jointpiv.compute.threads import thread_map
from jointpiv.errors import InputError, error_context
from jointpiv.files.text import read_text
from jointpiv.images.cleaning import CleanImages
from jointpiv.recording import placement, survey
from jointpiv.recording.experiment import Experiment
from jointpiv.recording.footage import Footage
from jointpiv.recording.frames import Frames, ReferencePair
from jointpiv.recording.listing import Listing, list_images
from jointpiv.recording.masks import Masks, layer_of
from jointpiv.recording.resting import backgrounds_of
from jointpiv.recording.sequence import ImageRef, first_readable
from jointpiv.recording.timeline import Timeline
from jointpiv.recording.timing_messages import timing_message
from jointpiv.volume import Volume
from jointpiv.walls.wall import Wall, check_walls

_PAIRS_TO_TRY = 5  # a damaged image spoils two pairs; if five fail, the cause is not one image
_READING = threading.RLock()  # pairs that are solved side by side share what reading remembers of their neighbours


class Recording:
    """`len(recording)` pairs, of which `recording[n]` reads one. A single image makes one "pair" of one exposure.

    calibrations  one per camera, in the pixels of its images
    dt            the time between the first pair's exposures; only those of four pulses differ
    times         the time of each pair's first exposure
    gaps          the numbers of the pairs that stand for frames that were lost for good; they cannot be read
    settings      the overrides that the experiment file gives
    units         the names of the world's units, as far as it gives them
    walls         those that it declares
    warnings      on what was left out or assumed in opening it
    notes         what is no fault, but matters in reading its results
    """

    def __init__(self, experiment: Experiment, walls: Sequence[Wall] = ()) -> None:
        self.walls = tuple(walls)
        self.path = experiment.path
        self.volume = experiment.volume
        self.settings = experiment.settings
        self.units = experiment.units
        self.calibration_files = [files.calibration for files in experiment.cameras]
        self._experiment = experiment
        self._read_ahead: dict[int, Frames] = {}
        with error_context(self.path):
            limits.check_camera_count(len(experiment.cameras))
            check_walls(self.walls, self.volume)
            listings = [self._list(k) for k in range(len(experiment.cameras))]
            self._timeline = Timeline(listings, experiment)
        self.dt = self._timeline.pairs[0].dt
        self.times = [pair.time for pair in self._timeline.pairs]
        self.gaps = self._timeline.gaps
        views, self._axes = self._views()
        self.calibrations = [view.calibration for view in views]
        self.warnings = [*experiment.warnings, *self._timeline.warnings]
        self.notes = list(experiment.notes)
        self._shapes = [view.pixels.shape for view in views]
        self._footage = []
        self._masks = []
        with error_context(self.path):
            self._check(views)
            self.notes += placement.handedness_notes(views, self.volume)
            for k, (view, shape) in enumerate(zip(views, self._shapes, strict=True)):
                window = footprint(view.calibration.camera.project(self.volume.lattice(5)), shape)
                self._footage.append(Footage(self._timeline, k, shape, window))
                with error_context(f"camera {k + 1}"):
                    self._masks.append(Masks(experiment.cameras[k], listings[k], shape, view.outline(self.volume)))
                self.warnings += [
                    f"camera {k + 1}: {warning}" for warning in (*view.calibration.warnings, *self._masks[k].warnings)
                ]

    def __len__(self) -> int:
        return len(self._timeline.pairs)

    def __getitem__(self, pair: int) -> Frames:
        with _READING:
            particle_count = self.particle_count
            reference = self._reference
            frames = self._read_ahead.pop(pair, None) or self._frames(range(len(self))[pair])
        return replace(frames, particle_count=particle_count, reference=reference)

    @cached_property
    def particle_count(self) -> float | None:
        """The particles in the first usable pair, so that all pairs get the same grid. None if there is only one."""
        cleaned = self._first_cleaned
        return survey.count_particles(cleaned) if cleaned and len(self) > 1 else None

    @property
    def time_resolved(self) -> bool:
        """Whether there are several pairs, each of which starts with the last one's second image."""
        return self._timeline.series and len(self) > 1

    def check_files(self) -> None:
        """Look for missing or cut-off images without reading them all."""
        for footage in self._footage:
            footage.check_files()

    def _list(self, camera: int) -> Listing:
        cameras = self._experiment.cameras
        sharing = [k for k, files in enumerate(cameras) if files.images[0] == cameras[camera].images[0]]
        with error_context(f"camera {camera + 1}"):
            place = sharing.index(camera), len(sharing)
            return list_images(cameras[camera], self._experiment.sequence, place, self._experiment.check_timing)

    def _views(self) -> tuple[list[placement.View], Axes | None]:
        """Each camera's, in the axes of any [frame]; and those axes, with z as the cameras see it."""
        cameras = range(len(self._experiment.cameras))
        if (axes := self._experiment.axes) is None:
            return [self._view(k, self.volume) for k in cameras], None
        box = axes.box_around(self.volume, either_z=True)
        views = [self._view(k, box) for k in cameras]
        if (markers := views[0].calibration.markers) is not None:  # a polynomial may mean nothing far from them
            box = Volume(markers[:, :3].min(axis=0), markers[:, :3].max(axis=0))
        axes = axes.mirrored() if placement.are_mirrored(views, box) else axes
        views = [self._view(k, axes.box_around(self.volume)) for k in cameras]
        return [view._replace(calibration=axes.applied_to(view.calibration)) for view in views], axes

    def _view(self, camera: int, volume: Volume) -> placement.View:
        files = self._experiment.cameras[camera]
        images = self._timeline.images[camera]
        pixels = first_readable(images, ImageRef.read)
        shape = None if files.framing.changes_size else (pixels.shape[0], pixels.shape[1])
        text = read_text(files.calibration)
        file = CalibrationFile(files.calibration, text, camera, volume, shape, files.model, self._experiment.parameters)
        if files.fitted:
            with error_context(f"{self.path}: camera {camera + 1}'s calibration from 'target_images'"):
                file.check_sensor(*files.fitted[1])
        calibration = files.fitted[0] if files.fitted else calibration_in(file)
        return placement.View(images[0], pixels, files.framing.applied_to(calibration, pixels.shape), files.framing)

    def _check(self, views: list[placement.View]) -> None:
        placement.refuse_shared_views(views, self.volume)
        self.warnings += placement.crop_warnings(views, self.volume)
        seen_share([calibration.camera for calibration in self.calibrations], self._shapes, self.volume)
        if self._experiment.sequence == "auto" and self._timeline.series:
            placement.refuse_stacked(views, self.volume)

    @cached_property
    def _first_cleaned(self) -> list[CleanImages] | None:
        """The first usable pair, cleaned. While it is kept here, its solve and the report do not clean it again."""
        later = np.linspace(0, len(self) - 1, _PAIRS_TO_TRY).astype(int).tolist()  # the light may come on late
        for pair in dict.fromkeys([*range(min(len(self), _PAIRS_TO_TRY)), *later]):
            with suppress(InputError):  # it is reported when that pair is solved
                frames = self._frames(pair)
                cleaned = survey.clean_frames(frames)
                self._read_ahead[pair] = frames
                return cleaned
        return None

    @cached_property
    def _reference(self) -> ReferencePair | None:
        if len(self) == 1:
            return None
        with suppress(InputError):  # it is reported when that pair is solved
            first = replace(self._read_ahead.get(0) or self._frames(0), particle_count=self.particle_count)
            return ReferencePair(first)
        return None

    def _frames(self, pair: int) -> Frames:
        numbers, _, dt = self._timeline.pairs[pair]
        if lacking := self._timeline.lacking.get(pair):
            own = self._footage[lacking[0]]
            between = f"frames are missing between {own.images[numbers[0]]} and {own.images[numbers[1]]}"
            if pair in self.gaps:
                raise InputError(f"{self.path}: {between}. Go on to the next pair.")
            raise InputError(
                f"{self.path}: camera {lacking[0] + 1}: {between}, which other cameras have. Restore them."
            )
        frames = Frames(
            [np.stack([footage.read(n) for n in numbers]) for footage in self._footage],
            [calibration.camera for calibration in self.calibrations],
            self.volume,
            dt,
            backgrounds=self._backgrounds,
            masks=[self._mask(k, numbers) for k in range(len(self._footage))],
            source=str(self.path),
            double_frame=not self._timeline.series,
            walls=self.walls,
            check_timing=self._experiment.check_timing,
            units=self.units,
        )
        with error_context(self.path):
            self._refuse_unlit(frames, numbers)
            if frames.check_timing and len(numbers) > 1:
                self._refuse_mistimed(frames, numbers)
        return frames

    def _mask(self, camera: int, numbers: tuple[int, ...]) -> np.ndarray | None:
        """A pixel counts if it does in both images."""
        own = self._footage[camera]
        masks = [mask for n in numbers if (mask := self._masks[camera].of(own.images[n], own.positions[n])) is not None]
        return np.all(masks, axis=0) if masks else None

    def _refuse_unlit(self, frames: Frames, numbers: tuple[int, ...]) -> None:
        for k, (footage, images) in enumerate(zip(self._footage, frames.images, strict=True)):
            for exposure, (number, pixels) in enumerate(zip(numbers, images, strict=True)):
                if footage.is_dim(number, pixels) and not survey.shows_particles(frames.exposure(exposure), k):
                    raise InputError(
                        f"camera {k + 1}'s image {footage.images[number]} is unlit: it shows no particles, though "
                        "others do. Check the trigger of the light."
                    )

    def _refuse_mistimed(self, frames: Frames, numbers: tuple[int, ...]) -> None:
        double = self._experiment.pulse_intervals is None
        faults = thread_map(
            lambda k: self._footage[k].fault(numbers, frames.images[k], double), range(len(frames.images))
        )
        if message := timing_message(self._footage, faults, numbers, self._timeline.series):
            raise InputError(message)

    @cached_property
    def _backgrounds(self) -> list[np.ndarray | None]:
        cameras = self._experiment.cameras
        statics = thread_map(
            lambda k: None if cameras[k].background else self._footage[k].static(), range(len(cameras))
        )
        estimated = backgrounds_of(statics, [calibration.camera for calibration in self.calibrations], self.volume)
        return [
            layer_of(ImageRef(files.background, region=files.region), shape, "background")
            if files.background
            else measured
            for files, shape, measured in zip(cameras, self._shapes, estimated, strict=True)
        ]


def numbers_apart(recording: object) -> set[int]:
    """The frames by which the cameras would be out of step, if their files' numbers and not their order were right."""
    return recording._timeline.numbers_apart if isinstance(recording, Recording) else set()


class PairSources(NamedTuple):
    """All that one pair is read from, camera after camera: its `images`, its `masks` and backgrounds, and its `dt`."""

    images: list[ImageRef]
    masks: list[ImageRef | None]
    dt: float


def sources_of(recording: Recording, pair: int) -> PairSources:
    """Where a pair comes from. Nothing is read."""
    numbers, _, dt = recording._timeline.pairs[pair]
    masks: list[ImageRef | None] = []
    for own, mask, files in zip(recording._footage, recording._masks, recording._experiment.cameras, strict=True):
        masks += [mask.file_of(own.positions[n]) for n in numbers]
        masks.append(ImageRef(files.background, region=files.region) if files.background else None)
    return PairSources([footage.images[n] for footage in recording._footage for n in numbers], masks, dt)


def declarations(recording: Recording) -> list[object]:
    """Return, as JSON values, the keys that decide what a recording's images mean and that their pixels do not show."""
    experiment = recording._experiment
    return [recording._timeline.series, experiment.check_timing, [camera.invert_mask for camera in experiment.cameras]]


def axes_of(recording: Recording) -> Axes | None:
    """The axes of its [frame], in those of its calibration files."""
    return recording._axes


def seeding_of(recording: Recording) -> float | None:
    """The number of particles that its grid follows from, also if it has one pair alone."""
    cleaned = None if recording.particle_count else recording._first_cleaned
    return survey.count_particles(cleaned) if cleaned else recording.particle_count


def with_seeding(recording: Recording, particle_count: float | None) -> Recording:
    """Return the recording with the grid of so many particles, so that pairs added to a run keep the run's grid."""
    same = copy.copy(recording)
    same.particle_count = particle_count
    return same
