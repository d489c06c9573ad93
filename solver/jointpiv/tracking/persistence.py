"""Dropping the tracks that do not persist, as ghosts do not."""

from __future__ import annotations

import numpy as np

from jointpiv import limits
from jointpiv.compute.statistics import SIGNIFICANT
from jointpiv.images.estimates import typical
from jointpiv.particles.decoys import LIKELIEST_GHOST, crowding, ghost_share, ghost_shares_by_traits
from jointpiv.tracking.detections import Detections
from jointpiv.tracking.kinks import is_kinked
from jointpiv.tracking.tracker import TrackedFrame

# Counts of detections by three cameras, or by both of two.
_FEWEST = 3  # any two points make a link, and only a third tests it
_FEWEST_AT_ENDS = 2  # where the frames begin or end, a track had no chance of more

_PER_DEVIATION = 3.0  # on the share of a track's frames that accept it, which varies by about a third


class PersistentTracks:
    """The tracks that are reported, end to end: one row for each frame of each, with zeros where it was not seen.

    rows          the detections, with intensities relative to a typical one
    ids, frames   (rows,)
    lengths       (tracks,)
    threshold     the mean intensity that a track had to pass, or else that of the faintest
    shares        for each frame, the share of its tracers that are in these tracks
    ghost_shares  for each frame, the chance matches among these tracks, by the decoys' tracks that pass the same tests
    """

    def __init__(self, frames: list[TrackedFrame], threshold: float | None) -> None:
        arrays = zip(*(vars(frame.detections).values() for frame in frames), strict=True)
        found = Detections(*map(np.concatenate, arrays))
        numbers = np.repeat(np.arange(len(frames)), [len(frame.ids) for frame in frames])
        names, tracks = np.unique(np.concatenate([frame.ids for frame in frames]), return_inverse=True)
        supported = found.support >= np.clip(found.support.max(initial=0), limits.FEWEST_CAMERAS, limits.SURE_CAMERAS)
        found.intensities[:] /= np.float32(typical(found.intensities[supported]) or 1)
        starts = np.full(len(names), len(frames))
        ends = np.zeros(len(names), int)
        np.minimum.at(starts, tracks, numbers)
        np.maximum.at(ends, tracks, numbers)
        counts = np.bincount(tracks[supported], minlength=len(names))

        def mean_by_track(values: np.ndarray) -> np.ndarray:
            return np.bincount(tracks[supported], values[supported], len(names)) / np.maximum(counts, 1)

        intensities = mean_by_track(found.intensities)
        wanted = counts >= np.where((starts == 0) | (ends == len(frames) - 1), _FEWEST_AT_ENDS, _FEWEST)
        significances = np.sqrt(np.bincount(tracks, found.significances**2, len(names)))
        wanted &= (significances > SIGNIFICANT * np.sqrt(counts / 2)) & (intensities > (threshold or 0))
        wanted &= ~is_kinked(found.positions, tracks, numbers)
        decoys = np.bincount(tracks, found.decoys, len(names)) > 0
        stride = frames[0].ghosts.stride
        places = np.stack([mean_by_track(axis) for axis in found.positions.T], axis=1)
        traits = np.c_[
            np.log(significances[wanted] / (2 * SIGNIFICANT)),
            crowding(places[wanted], significances[wanted], decoys[wanted]),
            np.log(counts[wanted] / len(frames)),
            _PER_DEVIATION * (mean_by_track(found.accepted)[wanted] - 1),
        ]
        wanted[wanted] = ghost_shares_by_traits(traits, decoys[wanted], stride) < LIKELIEST_GHOST
        passed = [np.bincount(numbers[(wanted & (decoys == kind))[tracks]], minlength=len(frames)) for kind in (0, 1)]
        self.ghost_shares = [ghost_share(real, decoy, stride) for real, decoy in zip(*passed, strict=True)]
        wanted &= ~decoys
        self.threshold = threshold or float(intensities[wanted].min(initial=1))

        lengths = np.where(wanted, ends - starts + 1, 0)
        offsets = np.cumsum(lengths) - lengths - starts
        within = wanted[tracks]
        self.lengths = lengths[wanted]
        self.ids = np.repeat(np.arange(len(self.lengths)), self.lengths)
        self.frames = np.arange(len(self.ids)) - np.repeat(offsets, lengths)
        self.rows = found[within].scattered((offsets[tracks] + numbers)[within], len(self.ids))
        bright = supported & found.accepted & ~found.decoys
        kept = np.bincount(numbers[bright & within], minlength=len(frames))
        self.shares = kept / np.maximum(np.bincount(numbers[bright], minlength=len(frames)), 1)
