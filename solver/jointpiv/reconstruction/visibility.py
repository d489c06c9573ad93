"""Blanking the flow where too few cameras see it: outside their images, or behind their masks."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from jointpiv import limits
from jointpiv.cameras.coverage import in_image
from jointpiv.compute.filters import resampled
from jointpiv.compute.neighbours import nearest_rows
from jointpiv.flow.seeding import REACH, lattice_shape, mean_spacing, occupied_spacing
from jointpiv.outputs import Result
from jointpiv.recording.frames import Frames
from jointpiv.walls.cells import cell_means

_NODES = 30_000  # that are projected; a mask's outline is then known to about a thirtieth of the volume


def with_unseen_blanked(result: Result, frames: Frames) -> Result:
    """The result with those cells of its flow blanked that are neither seen nor within reach of a particle."""
    volume = frames.volume
    points = result.particles.positions[volume.contains(result.particles.positions)]
    masks = frames.masks or [None] * len(frames.cameras)
    is_plain = all(mask is None for mask in masks) and _is_seen(volume.lattice(4), frames).all()
    if result.flow is None or is_plain or not len(points):
        return result
    shape = lattice_shape(volume, mean_spacing(_NODES, volume))
    nodes = volume.nodes(shape)
    unseen = ~_is_seen(nodes, frames)
    apart = np.zeros(len(nodes), np.float32)
    apart[unseen] = nearest_rows(points, nodes[unseen], 1)[0][:, 0] / occupied_spacing(points, volume)
    blanked = cell_means(resampled(np.minimum(apart, 2 * REACH).reshape(shape), result.flow.values.shape[:3])) > REACH
    blanked |= False if result.flow.blanked is None else result.flow.blanked
    return replace(result, flow=replace(result.flow, blanked=blanked if blanked.any() else None))


def _is_seen(points: np.ndarray, frames: Frames) -> np.ndarray:
    """(n,) whether three cameras, or both of two, have each of (n, 3) points on a pixel that counts."""
    counts = np.zeros(len(points), int)
    for k, (camera, images) in enumerate(zip(frames.cameras, frames.images, strict=True)):
        with np.errstate(all="ignore"):
            pixels = camera.project(points)
            seen = in_image(pixels, images.shape)
        if frames.masks and (mask := frames.masks[k]) is not None:
            columns, rows = np.minimum(np.rint(pixels[seen]).astype(int), np.array(images.shape[:0:-1]) - 1).T
            seen[seen] = np.asarray(mask)[rows, columns] != 0
        counts += seen
    return counts >= min(len(frames.cameras), limits.SURE_CAMERAS)
