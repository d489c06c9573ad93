"""A first look at all cameras' images: cleaning them, and counting their particles."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jointpiv.cameras import coverage as geometry
from jointpiv.compute.threads import thread_map
from jointpiv.errors import error_context
from jointpiv.images.cleaning import CleanImages, clean
from jointpiv.recording.frames import Frames


def clean_frames(frames: Frames) -> list[CleanImages]:
    outline = frames.volume.lattice(5)

    def one(k: int) -> CleanImages:
        window = geometry.footprint(frames.cameras[k].project(outline), frames.images[k].shape)
        background, mask = (None if each is None else each[k] for each in (frames.backgrounds, frames.masks))
        with error_context(f"camera {k + 1}"):
            return clean(frames.images[k], window, background, mask)

    return thread_map(one, range(len(frames.cameras)))


def particle_count(frames: Frames, cleaned: Sequence[CleanImages] | None = None) -> float:
    """The frames' own figure if they have one, or else the number of distinct blobs in an image."""
    return frames.particle_count or float(np.median([each.peaks for each in cleaned or clean_frames(frames)]))
