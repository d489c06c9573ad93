"""Dropping the tracks that do not persist, as ghosts do not."""

from __future__ import annotations

import numpy as np

from jointpiv import limits
from jointpiv.images.estimates import typical
from jointpiv.particles.selection import CAUTIOUS_THRESHOLD, ghost_threshold
from jointpiv.tracking.detections import Detections
from jointpiv.tracking.tracker import TrackedFrame

# Counts of detections by three cameras.
_FEWEST = 3  # any two points make a link, and only a third tests it
_FEWEST_AT_ENDS = 2  # where the frames begin or end, a track had no chance of more
_LONG = 6  # ghosts seldom last this long, so such a track may be fainter

_SPARSE_THRESHOLD = 0.27  # for long tracks that are too few for a histogram: below the cautious one, above the ghosts
_BRIGHT = 0.5  # of a typical intensity; a detection this bright that forms no track counts against the frame


class PersistentTracks:
    """The tracks that are reported, end to end: one row for each frame of each, with zeros where it was not seen.

    rows          the detections, with intensities relative to a typical one
    ids, frames   (rows,)
    lengths       (tracks,)
    threshold     the mean intensity that a track had to pass: the given one, or else the one chosen
    shares        for each frame, the share of its bright detections that are in these tracks
    """

    def __init__(self, frames: list[TrackedFrame], threshold: float | None) -> None:
        arrays = zip(*(vars(frame.detections).values() for frame in frames), strict=True)
        found = Detections(*map(np.concatenate, arrays))
        numbers = np.repeat(np.arange(len(frames)), [len(frame.ids) for frame in frames])
        names, tracks = np.unique(np.concatenate([frame.ids for frame in frames]), return_inverse=True)
        supported = found.support >= limits.FEWEST_CAMERAS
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
        # One frame's tracks, so that short ones do not count more often than long ones.
        midway = wanted & (starts <= len(frames) // 2) & (ends >= len(frames) // 2)
        self.threshold = threshold or ghost_threshold(intensities[midway], _SPARSE_THRESHOLD)
        wanted &= intensities > self.threshold
        clear = (mean_by_track(found.low_snr) <= 0.5) | (counts > _FEWEST)
        wanted &= (counts >= _LONG) | (clear & (intensities > (threshold or CAUTIOUS_THRESHOLD)))

        lengths = np.where(wanted, ends - starts + 1, 0)
        offsets = np.cumsum(lengths) - lengths - starts
        within = wanted[tracks]
        self.lengths = lengths[wanted]
        self.ids = np.repeat(np.arange(len(self.lengths)), self.lengths)
        self.frames = np.arange(len(self.ids)) - np.repeat(offsets, lengths)
        self.rows = found[within].scattered((offsets[tracks] + numbers)[within], len(self.ids))
        bright = supported & (found.intensities > _BRIGHT)
        kept = np.bincount(numbers[bright & within], minlength=len(frames))
        self.shares = kept / np.maximum(np.bincount(numbers[bright], minlength=len(frames)), 1)
