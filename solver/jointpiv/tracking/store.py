"""Tracked chunks on disk, so that memory stays flat, processes can share them, and a run can resume."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from jointpiv import errors
from jointpiv.cameras.camera import Camera
from jointpiv.cameras.packing import pack, with_packed_corrections
from jointpiv.files.atomic import replacing, write_text
from jointpiv.outputs import Particles, Report, arrays_of, report_from_json
from jointpiv.tracking.chunks import Failure
from jointpiv.tracking.segment import Segment


class StoredSegment:
    """A segment whose frames are read when they are asked for. `id_count` is above its highest id."""

    def __init__(self, path: Path, facts: dict[str, Any]) -> None:
        self.path = path
        self._facts = facts
        self.pairs = range(*facts["pairs"])
        self.frames = range(*facts["frames"])
        self.voxel = float(facts["voxel"])
        self.id_count = int(facts["ids"])

    def particles(self, frame: int) -> Particles:
        """One frame's particles, in world units and with the segment's own ids."""
        with np.load(self.path) as arrays:
            names = {member.name: f"{member.name}_{frame}" for member in fields(Particles)}
            return Particles(**{name: arrays[key] for name, key in names.items() if key in arrays.files})

    @property
    def bounds(self) -> np.ndarray:
        """(2, 3) the corners of the box around the volume and all particles."""
        return np.array(self._facts["bounds"])

    def report(self, pair: int) -> Report:
        """One pair's report, which knows nothing of the flow yet."""
        return report_from_json(self._json(f"report_{pair}"))

    def cameras(self, pair: int, given: Sequence[Camera]) -> list[Camera]:
        """The recording's cameras, as self-calibration had corrected them at one pair."""
        return with_packed_corrections(given, self._json(f"corrections_{pair}"))

    def _json(self, name: str) -> Any:
        with np.load(self.path) as arrays:
            return json.loads(arrays[name].tobytes())


class StoredChunk:
    """One chunk's folder. It is whole once its index is there."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._index = folder / "index.json"

    def exists(self) -> bool:
        """Whether the chunk was written to its end."""
        return self._index.exists()

    def write(self, outcomes: Iterable[Segment | Failure]) -> None:
        """Store each segment as it comes, and last the index with the failures."""
        segments = []
        failures = {}
        for outcome in outcomes:
            if isinstance(outcome, Failure):
                failures[outcome.pair] = type(outcome.error).__name__, str(outcome.error)
            else:
                segments.append(self._write_segment(outcome))
        write_text(self._index, json.dumps({"segments": segments, "failures": failures}))

    def segments(self) -> list[StoredSegment]:
        """The segments, in the order of time."""
        listed = json.loads(self._index.read_text("utf-8"))["segments"]
        return [StoredSegment(self.folder / f"{entry['pairs'][0]}.npz", entry) for entry in listed]

    def failure(self, pair: int) -> errors.JointPivError:
        """The error of a pair that is in no segment."""
        kind, message = json.loads(self._index.read_text("utf-8"))["failures"][str(pair)]
        return (errors.InputError if kind == "InputError" else errors.ReconstructionError)(message)

    def _write_segment(self, segment: Segment) -> dict[str, Any]:
        arrays: dict[str, Any] = {}
        for frame, particles in segment.particles.items():
            arrays |= {f"{name}_{frame}": values for name, values in arrays_of(particles).items()}
        for pair, (report, cameras) in enumerate(zip(segment.reports, segment.corrections, strict=True), segment.first):
            arrays[f"report_{pair}"] = _as_bytes(asdict(report))
            arrays[f"corrections_{pair}"] = _as_bytes([list(map(pack, corrections)) for corrections in cameras])
        with replacing(self.folder / f"{segment.first}.npz") as draft, open(draft, "wb") as file:
            np.savez(file, **arrays)
        return {
            "pairs": [segment.first, segment.first + len(segment.reports)],
            "frames": [min(segment.particles), max(segment.particles) + 1],
            "voxel": segment.voxel,
            "ids": 1
            + max(int(np.max(np.asarray(particle.ids), initial=-1)) for particle in segment.particles.values()),
            "bounds": segment.bounds.tolist(),
        }


def _as_bytes(value: object) -> np.ndarray:
    return np.frombuffer(json.dumps(value).encode(), np.uint8)
