"""A recording's chunks, joined: one id for each particle throughout, and a result for each pair."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jointpiv import limits
from jointpiv.compute.neighbours import mutually_nearest
from jointpiv.energy.observations import SKIN
from jointpiv.flow.grid import GridSpec
from jointpiv.outputs import Particles, Report, Result, Tracks, arrays_of, with_units
from jointpiv.progress import Progress
from jointpiv.reconstruction.pairs import WithReference
from jointpiv.reconstruction.problem import flow_grid_of
from jointpiv.reconstruction.visibility import with_unseen_blanked
from jointpiv.recording.frames import Frames, Pairs
from jointpiv.recording.recording import Recording
from jointpiv.settings import Settings
from jointpiv.tracking.chunks import chunks_of, track_chunk, with_overlap
from jointpiv.tracking.flow_fit import SegmentFlows
from jointpiv.tracking.store import StoredChunk, StoredSegment

# Voxels between two segments' positions in their shared frame; no two particles are resolved closer.
_SAME_PLACE = 1.5


def wants_tracks(settings: Settings) -> bool:
    """Whether these settings ask for tracks. The other methods and the rigid tie are defined for pairs only."""
    return (settings.tracking, settings.method, settings.tie) == ("auto", "joint", "elastic")


class JoinedSegment:
    """A segment, with the series' own id for each of its ids. No id is passed on through an unreliable pair."""

    def __init__(self, segment: StoredSegment, before: JoinedSegment | None, first_id: int) -> None:
        self.segment = segment
        start = first_id if before is None else before.next_id
        self.ids = start + np.arange(segment.id_count)
        self.next_id: int = start + segment.id_count
        seam = segment.pairs.start
        if before is not None and before.segment.pairs.stop == seam and segment.report(seam).reliable:
            old = before.particles(seam)
            new = segment.particles(seam)
            centre = new.positions[:1].sum(axis=0)  # so that float32 is enough
            here, there = ((particles.positions - centre) / segment.voxel for particles in (old, new))
            a, b = mutually_nearest(here, there, _SAME_PLACE)
            self.ids[np.asarray(new.ids)[b]] = np.asarray(old.ids)[a]

    def particles(self, frame: int) -> Particles:
        """One frame's particles, with the series' ids."""
        particles = self.segment.particles(frame)
        return replace(particles, ids=self.ids[particles.ids])


class Tracking:
    """Consecutive `pairs` of a recording. A chunk is tracked when first needed, and kept in `folder(core, padded)`.

    A particle's id depends on the chunks before it, so those are tracked first, unless `skips_ahead` is set. Ids are
    then counted anew after each chunk that is not tracked yet, and change when it is. Nothing else differs.
    """

    def __init__(
        self, recording: Pairs, settings: Settings, pairs: range, folder: Callable[[range, range], Path]
    ) -> None:
        self.recording = recording
        self.settings = settings
        self.pairs = pairs
        self.chunks = chunks_of(pairs, settings.chunk_length)
        self.skips_ahead = False
        self._pairs_to_track = recording if isinstance(recording, Recording) else WithReference(recording)
        self._folder = folder
        self._opened: dict[int, StoredChunk] = {}
        self._latest: tuple[int, JoinedSegment | None] = 0, None
        self._flows: tuple[Path, SegmentFlows] | None = None
        self._common: tuple[Frames, GridSpec] | None = None

    def stored(self, number: int) -> StoredChunk:
        """Where a chunk is kept, or will be. Naming its folder may take a look at all its images."""
        if number not in self._opened:
            core = self.chunks[number]
            self._opened[number] = StoredChunk(self._folder(core, with_overlap(core, self.pairs)))
        return self._opened[number]

    def missing(self, numbers: Sequence[int]) -> list[int]:
        """Return those of these chunks that are not stored yet."""
        return [number for number in numbers if not self.stored(number).exists()]

    def track(self, numbers: Sequence[int], progress: Progress) -> None:
        """Track and store those of these chunks that are missing."""
        missing = self.missing(numbers)
        for n, number in enumerate(missing):
            core = self.chunks[number]
            part = progress.part(n / len(missing), (n + 1) / len(missing))
            padded = with_overlap(core, self.pairs)
            self.stored(number).write(track_chunk(self._pairs_to_track, core, padded, self.settings, part))

    def assimilate(self, number: int, progress: Progress) -> None:
        """Store the fits of all frames of a tracked chunk."""
        segments = self.stored(number).segments()
        for n, segment in enumerate(segments):
            self._flows_of(segment).assimilate(progress.part(n / len(segments), (n + 1) / len(segments)))

    def chunk_of(self, pair: int) -> int:
        """The number of the chunk that a pair belongs to."""
        return self.pairs.index(pair) // self.settings.chunk_length

    def ids_start(self, pair: int) -> int:
        """The chunk from which the ids at a pair are counted, as things are now."""
        earlier = range(self.chunk_of(pair)) if self.skips_ahead else ()
        missing = [number for number in earlier if number not in self._opened or self.missing([number])]
        return missing[-1] + 1 if missing else 0

    def result(self, pair: int, progress: Progress) -> Result:
        """One pair's particles and flow. Raises what kept the pair from being solved, if anything did."""
        number = self.chunk_of(pair)
        needed = range(self.ids_start(pair), number + 1)
        tracked = 0.5 if self.missing(needed) else 0.0
        self.track(needed, progress.part(0, tracked))
        if not any(pair in segment.pairs for segment in self.stored(number).segments()):
            raise self.stored(number).failure(pair)
        joined = next(self._joined(range(pair, pair + 1)))
        segment = joined.segment
        frames = self._frames_and_grid()[0]
        cameras = segment.cameras(pair, frames.cameras)
        result = Result(self._inside(joined, pair), None, segment.report(pair), cameras)
        result = self._flows_of(segment).added_to(result, pair, progress.part(tracked, 1))
        has_masks = any(mask is not None for mask in frames.masks or ())  # each frame may have its own
        return with_units(with_unseen_blanked(result, self.recording[pair] if has_masks else frames), frames.units)

    def tracks(self, pairs: range, progress: Progress) -> Tracks:
        """The tracks through the frames of some consecutive pairs."""
        self.track(range(self.ids_start(pairs[0]), self.chunk_of(pairs[-1]) + 1), progress)
        seen: dict[int, Particles] = {}
        for joined in self._joined(pairs):
            for frame in range(
                max(joined.segment.pairs.start, pairs.start), min(joined.segment.pairs.stop, pairs.stop) + 1
            ):
                reliable = joined.segment.report(min(frame, joined.segment.pairs[-1])).reliable
                seen[frame] = _united(replace(self._inside(joined, frame), reliable=reliable), seen.get(frame))
            rows = sum(map(len, seen.values()))
            limits.refuse_above(rows, limits.MOST_TRACK_POINTS, "track points", "Choose fewer pairs at a time.")
        if not seen:
            raise self.stored(self.chunk_of(pairs[0])).failure(pairs[0])
        frames = self._frames_and_grid()[0]
        tracks = as_tracks({self._time_of(frame, frames.dt): particles for frame, particles in seen.items()}, frames.dt)
        return replace(tracks, units=frames.units)

    def reports(self, pairs: range, progress: Progress) -> dict[int, Report]:
        """The reports of those of some consecutive pairs that could be solved."""
        self.track(numbers := range(self.chunk_of(pairs[0]), self.chunk_of(pairs[-1]) + 1), progress)
        segments = (segment for number in numbers for segment in self.stored(number).segments())
        return {pair: segment.report(pair) for segment in segments for pair in segment.pairs if pair in pairs}

    def _flows_of(self, segment: StoredSegment) -> SegmentFlows:
        if self._flows is None or self._flows[0] != segment.path:
            frames, grid = self._frames_and_grid()
            flows = SegmentFlows(segment, grid, frames.dt, self.settings, segment.path.with_suffix(""))
            self._flows = segment.path, flows
        return self._flows[1]

    def _time_of(self, frame: int, dt: float) -> float:
        """A recording's own times jump where it has lost frames."""
        times = getattr(self.recording, "times", None)
        if times is None:
            return frame * dt
        return float(times[frame] if frame < len(times) else times[-1] + dt)

    def _joined(self, pairs: range) -> Iterator[JoinedSegment]:
        """The segments that hold some of these pairs. Ids are carried on from the latest that was asked for."""
        first = self.ids_start(pairs[0])
        counted_from, latest = self._latest
        if counted_from != first or (latest and latest.segment.pairs.start > pairs.start):
            latest = None
        begun = self.chunk_of(latest.segment.pairs.start) if latest else first
        for stored in map(self.stored, range(begun, self.chunk_of(pairs[-1]) + 1)):
            for segment in (segment for segment in stored.segments() if segment.pairs.start < pairs.stop):
                if latest is None or segment.pairs.start > latest.segment.pairs.start:
                    # Runs over different pairs of one recording never use the same id.
                    latest = JoinedSegment(segment, latest, self.chunks[first].start * limits.MOST_PARTICLES)
                    self._latest = first, latest
                if segment.pairs == latest.segment.pairs and segment.pairs.stop > pairs.start:
                    yield latest

    def _frames_and_grid(self) -> tuple[Frames, GridSpec]:
        """Return the frames and grid of the first pair that was solved. All pairs share its cameras and time step."""
        if self._common is None:
            chunks = (self._opened[number] for number in sorted(self._opened))
            first = next(segment for chunk in chunks if chunk.exists() for segment in chunk.segments())
            frames = self.recording[first.pairs.start]
            grid = flow_grid_of(frames, self.settings)
            assert grid is not None
            self._common = frames, grid
        return self._common

    def _inside(self, joined: JoinedSegment, frame: int) -> Particles:
        particles = joined.particles(frame)
        grid = self._frames_and_grid()[1]
        particles = particles[grid.volume.grown(SKIN * joined.segment.voxel).contains(particles.positions)]
        return particles[~grid.world_geometry.in_solid(particles.positions)] if grid.walls else particles


def _united(particles: Particles, ended: Particles | None) -> Particles:
    """The frame that two segments share: the later one's particles, and the earlier one's that end there."""
    if ended is None:
        return with_accelerations(particles)
    parts = with_accelerations(particles), ended[~np.isin(np.asarray(ended.ids), np.asarray(particles.ids))]
    joined: dict[str, Any] = {
        name: np.concatenate([vars(part)[name] for part in parts]) for name in arrays_of(parts[0])
    }
    return replace(particles, **joined)


def with_accelerations(particles: Particles) -> Particles:
    """The particles with accelerations, which are NaN if their pair was solved by itself."""
    unknown = np.full((len(particles), 3), np.nan, np.float32)
    return particles if particles.accelerations is not None else replace(particles, accelerations=unknown)


def as_tracks(seen: dict[float, Particles], dt: float, longest_step: int = 1) -> Tracks:
    """From the particles at ascending times. A point with no other within `longest_step` frames is left out."""
    times = np.repeat(list(seen), list(map(len, seen.values())))
    ids = np.concatenate([np.asarray(particles.ids) for particles in seen.values()])
    order = np.argsort(ids, kind="stable")
    linked = (np.diff(ids[order]) == 0) & (np.diff(times[order]) < (longest_step + 0.5) * dt)
    order = order[(np.r_[linked, False] | np.r_[False, linked])[: len(order)]]
    positions, velocities, accelerations = (
        np.concatenate([vars(particles)[name] for particles in seen.values()])[order]
        for name in ("positions", "velocities", "accelerations")
    )
    reliable = np.repeat([particles.reliable for particles in seen.values()], list(map(len, seen.values())))[order]
    return Tracks(
        ids[order], times[order], positions, velocities, accelerations, dt, None if reliable.all() else reliable
    )
