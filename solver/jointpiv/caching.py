"""ParaView's solves, kept in the user's cache, so that a saved state reopens without solving again.

Each is known by the content of all that it was made from, and by the code that made it.
"""

from __future__ import annotations

import functools
import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy

from jointpiv.api import Series
from jointpiv.cameras.packing import pack
from jointpiv.compute.digest import digest_arrays
from jointpiv.compute.jit import cache_folder
from jointpiv.errors import InputError
from jointpiv.files.atomic import folder_of, replacing
from jointpiv.files.cache import CacheItem, trim_cache
from jointpiv.files.digests import digest, file_digest
from jointpiv.importing import TrackFlows
from jointpiv.outputs import Particles, Result, Tracks, arrays_of
from jointpiv.progress import ProgressCallback
from jointpiv.recording.frames import Frames
from jointpiv.recording.target import Target
from jointpiv.settings import Settings
from jointpiv.targets.cache import target_digest
from jointpiv.targets.calibrating import TargetCalibration, calibrate_target
from jointpiv.tracking.series import Tracking
from jointpiv.walls.wall import wall_facts

Value = TypeVar("Value")

_FILE = "result.pickle"


def cached_stage(
    stage: Callable[..., Value],
    frames: Frames,
    settings: Settings,
    progress: ProgressCallback,
    **given: Particles | None,
) -> Value:
    """What `solve` or `propose` gives for these arguments, from the cache if it has been asked before."""
    particles = {
        name: argument and digest_arrays(*arrays_of(argument).values()).hex() for name, argument in given.items()
    }
    reference = frames.reference and _digest_of(frames.reference.frames)
    key = [stage.__name__, _digest_of(frames), reference, asdict(settings), list(filter(None, particles.values()))]
    return _cached(key, lambda: stage(frames, settings, progress=progress, **given))


def cached_calibration(target: Target, progress: ProgressCallback) -> TargetCalibration:
    """What `calibrate_target` gives, from the cache if it has been asked before."""
    return _cached([str(target.path), target_digest(target)], lambda: calibrate_target(target, progress))


class CachedSeries(Series):
    """One that tracks only the chunks that are asked for, and keeps them in the cache. See `Tracking` on its ids."""

    def __init__(self, recording: Sequence[Frames], settings: Settings) -> None:
        super().__init__(recording, settings)
        self._recording = recording
        self._digests: dict[int, str] = {}
        self._items: list[CacheItem] = []
        self._tracking = Tracking(recording, settings, range(len(recording)), self._chunk_folder)
        self._tracking.skips_ahead = True

    def ids_start(self, pair: int) -> int:
        """A number that changes when the ids at a pair do."""
        return self._tracking.ids_start(pair)

    def result(self, pair: int, *, progress: ProgressCallback | None = None) -> Result:
        """Return one pair's result, as `Series.result` does."""
        chunks = range(self.ids_start(pair), self._tracking.chunk_of(pair) + 1)
        key = [pair, [self._tracking.stored(number).folder.name for number in chunks]]
        return _cached(key, functools.partial(super().result, pair, progress=progress))

    def tracks(self, start: int = 0, stop: int | None = None, *, progress: ProgressCallback | None = None) -> Tracks:
        """Return the tracks of some pairs, as `Series.tracks` does."""
        tracks = super().tracks(start, stop, progress=progress)
        trim_cache()
        return tracks

    def _chunk_folder(self, core: range, padded: range) -> Path:
        for pair in (pair for pair in (0, *padded) if pair not in self._digests):
            try:
                self._digests[pair] = _digest_of(self._recording[pair])
            except InputError:  # it is reported when that pair is solved
                self._digests[pair] = ""
        shown = [self._digests[pair] for pair in (0, *padded)]
        item = _item([core.start, core.stop, padded.start, shown, asdict(self._tracking.settings)])
        try:
            item.make()
        except OSError:
            return folder_of(self) / item.folder.name
        self._items.append(item)
        return item.folder


class CachedTrackFlows(TrackFlows):
    """One whose results are kept in the cache."""

    def __init__(self, tracks: Tracks, settings: Settings) -> None:
        super().__init__(tracks, settings)
        self.grid = self._flows.grid
        arrays = digest_arrays(tracks.ids, tracks.times, tracks.positions, tracks.reliable)
        self._key = [arrays.hex(), asdict(tracks.units), asdict(settings)]

    def result(self, frame: int, *, progress: ProgressCallback | None = None) -> Result:
        """Return one frame's result, as `TrackFlows.result` does."""
        return _cached([self._key, frame], functools.partial(super().result, frame, progress=progress))


def _cached(key: object, compute: Callable[[], Value]) -> Value:
    item = _item(key)
    with suppress(Exception), open(item.folder / _FILE, "rb") as file:  # a damaged pickle may raise anything
        kept: Value = pickle.load(file)
        return kept
    value = compute()
    with suppress(OSError, InputError):  # without room in the cache, it is only computed again next time
        item.make()
        with replacing(item.folder / _FILE) as draft, open(draft, "wb") as target:
            pickle.dump(value, target, pickle.HIGHEST_PROTOCOL)
    del item
    trim_cache()
    return value


def _item(key: object) -> CacheItem:
    return CacheItem(f"solve-{digest([_code(), key])}")


@functools.cache
def _code() -> str:
    """The kernels' folder is named by the compiler and the processor."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return digest([np.__version__, scipy.__version__, cache_folder().name, list(map(file_digest, sources))])


def _digest_of(frames: Frames) -> str:
    """Return a digest of all that a solve reads, besides the reference."""
    layers: list[Any] = [*frames.images, *(frames.backgrounds or ()), *(frames.masks or ())]
    facts = [frames.dt, frames.particle_count, frames.double_frame, frames.check_timing, asdict(frames.units)]
    setup = [repr(frames.volume), list(map(pack, frames.cameras)), wall_facts(frames.walls)]
    return digest([digest_arrays(*layers).hex(), frames.backgrounds is None, facts, setup])
