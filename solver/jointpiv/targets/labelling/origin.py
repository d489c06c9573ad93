"""Where the world's origin lies on a plate."""

from __future__ import annotations

import itertools

import numpy as np

from jointpiv.targets.finding.detection import Detection
from jointpiv.targets.labelling.matching import Key, Mosaic
from jointpiv.targets.labelling.placement import Placement

_MOST_ORIGIN_MARKS = 16  # with the screws; more are codes


def origin_of(detections: dict[Key, Detection], placements: dict[Key, Placement], pattern: str) -> np.ndarray:
    """(2,) the site of the marker at the corner of three marks, or at the strongest mark, or else at the lower left."""
    sites = np.unique(
        np.concatenate([placement.apply(detections[key].sites) for key, placement in placements.items()]), axis=0
    )
    mosaic = Mosaic()
    for key, placement in placements.items():
        mosaic.add(key[0], detections[key].marks, placement)
    marks, shared = mosaic.marks()
    usable = shared & (marks.weights > 0.7) & (pattern != "checkerboard")
    if pattern == "dots" and (on_nodes := usable & ((marks.sites - sites[0]) % 2 == 0).all(axis=1)).any():
        usable = on_nodes
    if not 0 < usable.sum() <= _MOST_ORIGIN_MARKS:
        return sites[sites.sum(axis=1).argmin()]
    strongest = marks.sites[usable][np.argsort(-marks.strengths[usable], kind="stable")]
    corners = [
        (abs(along[0] - corner[0]) + abs(up[1] - corner[1]), n)
        for (n, corner), (_, along), (_, up) in itertools.permutations(enumerate(strongest), 3)
        if along[1] == corner[1] and up[0] == corner[0]
    ]
    mark = strongest[min(corners)[1] if corners else 0]
    return (
        mark if ((mark - sites[0]) % 2 == 0).all() else sites[np.abs(sites - mark - (0.1, 0.05)).sum(axis=1).argmin()]
    )
