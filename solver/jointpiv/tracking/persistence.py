"""Dropping what does not persist."""

from __future__ import annotations

import numpy as np

from jointpiv import limits
from jointpiv.images import estimates as statistics
from jointpiv.particles import selection
from jointpiv.tracking.detections import Detections
from jointpiv.tracking.tracker import Frame

_FEWEST = 3  # sightings by three cameras; two do where the frames begin or end
_LONG = 6  # ghosts seldom last this long, so such a track may be fainter
_SPARSE_THRESHOLD = 0.27  # for long tracks, where they are too few for a histogram
_BRIGHT = 0.5


class PersistentTracks:
    """The tracks that are reported, end to end: one row for each frame of each, with zeros where it was not seen.

    rows          the sightings, with intensities relative to a typical one
    ids, frames   (rows,)
    lengths       (tracks,)
    shares        for each frame, the share of its bright sightings that are in these tracks
    """

    def __init__(self, frames: list[Frame], threshold: float | None) -> None:
        found = Detections(*map(np.concatenate, zip(*(vars(each.detections).values() for each in frames), strict=True)))
        numbers = np.repeat(np.arange(len(frames)), [len(each.ids) for each in frames])
        names, tracks = np.unique(np.concatenate([each.ids for each in frames]), return_inverse=True)
        clear = found.support >= limits.FEWEST_CAMERAS
        found.intensities[:] /= np.float32(statistics.typical(found.intensities[clear]) or 1)
        starts = np.full(len(names), len(frames))
        ends = np.zeros(len(names), int)
        np.minimum.at(starts, tracks, numbers)
        np.maximum.at(ends, tracks, numbers)

        counts = np.bincount(tracks[clear], minlength=len(names))
        means, murk = (
            np.bincount(tracks[clear], each[clear], len(names)) / np.maximum(counts, 1)
            for each in (found.intensities, found.low_snr)
        )
        wanted = counts >= np.where((starts == 0) | (ends == len(frames) - 1), 2, _FEWEST)
        midway = wanted & (starts <= len(frames) // 2) & (ends >= len(frames) // 2)
        self.threshold = threshold or selection.ghost_threshold(means[midway], _SPARSE_THRESHOLD)
        wanted &= means > self.threshold
        wanted &= (counts >= _LONG) | (
            ((murk <= 0.5) | (counts > _FEWEST)) & (means > (threshold or selection.CAUTIOUS_THRESHOLD))
        )

        lengths = np.where(wanted, ends - starts + 1, 0)
        self.lengths = lengths[wanted]
        offsets = np.cumsum(lengths) - lengths - starts
        within = wanted[tracks]
        self.ids = np.repeat(np.arange(len(self.lengths)), self.lengths)
        self.frames = np.arange(len(self.ids)) - np.repeat(offsets, lengths)
        self.rows = found[within].scattered((offsets[tracks] + numbers)[within], len(self.ids))
        bright = clear & (found.intensities > _BRIGHT)
        totals, kept = (np.bincount(numbers[each], minlength=len(frames)) for each in (bright, bright & within))
        self.shares = kept / np.maximum(totals, 1)
