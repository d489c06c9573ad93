"""The markers of a plate that a user has named, and asking for some."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.errors import InputError, error_context
from jointpiv.recording.target import Target
from jointpiv.targets.finding.detection import Detection
from jointpiv.targets.finding.lattice import local_map
from jointpiv.targets.labelling.matching import Key
from jointpiv.targets.labelling.placement import Placement, placements_through

NO_MARKS = "it shows neither the whole plate, nor origin marks that other photographs show"
_NEAR = 0.3  # of a spacing; a click further from every marker means none of them


class Hints(NamedTuple):
    """The `placements` that each hinted photograph allows, and the (2,) X and Y of the site (0, 0)."""

    placements: dict[Key, list[Placement]]
    origin: np.ndarray


def hinted_placements(target: Target, detections: dict[Key, Detection]) -> Hints:
    """A hint's Z names its photograph: it is the depth or, of free poses, the number from 0."""
    rows = np.concatenate([view.hints for view in target.views])
    origin = rows[0, :2] if len(rows) else np.zeros(2)
    placements = {}
    for k, view in enumerate(target.views):
        names = np.array(target.depths or range(len(view.photographs)), float)
        numbers = np.abs(view.hints[:, 2:3] - names).argmin(axis=1)
        with error_context(view.hints_path):
            allowed = target.step + (target.thickness or 0) + 0.01 * np.ptp(names) / len(names) + 1e-9
            for z in view.hints[np.abs(view.hints[:, 2] - names[numbers]) > allowed, 2][:1]:
                meaning = "one of the depths" if target.depths else "the number of a photograph, from 0"
                raise InputError(f"a hint has Z = {z:g}, which names no photograph. Give {meaning}.")
            for n in np.unique(numbers).tolist():
                if (k, n) in detections:
                    own = view.hints[numbers == n]
                    sites = _sites_at(detections[k, n], own[:, 3:], str(view.photographs[n]))
                    found = placements_through(sites, 2 * (own[:, :2] - origin) / target.spacing, share=1)
                    placements[k, n] = [
                        placement for placement in found if target.step or not (placement.shift % 2).any()
                    ]
                    if not placements[k, n]:
                        raise InputError(
                            f"the hints for {view.photographs[n]} do not lie on one grid of the spacing "
                            f"{target.spacing:g}. Check each row's X and Y, and that its columns are x y X Y Z."
                        )
    return Hints(placements, origin)


def ask_for_hints(target: Target, key: Key, detection: Detection, cause: str) -> InputError:
    """The error for a photograph that cannot be labelled, with an example of its remedy."""
    camera, number = key
    x, y = detection.pixels[np.linalg.norm(detection.pixels - detection.pixels.mean(axis=0), axis=1).argmin()]
    name = f"{target.depths[number]:g} is its depth" if target.depths else f"{number} is its number"
    which = "two of its photographs" if target.depths and not target.step else "each such photograph"
    return InputError(
        f"camera {camera + 1}: the labels of {target.views[camera].photographs[number]} are ambiguous: {cause}. Give "
        f"each camera 'hints': a file that names three markers, not in a line, of {which}. A row is x y X Y Z, such as "
        f"'{x:.0f} {y:.0f} 0 0 {name.split()[0]}' if the marker at that pixel is the origin; {name}."
    )


def _sites_at(detection: Detection, pixels: np.ndarray, name: str) -> np.ndarray:
    """(m, 2) the sites at (m, 2) pixels. An origin mark may not be among the markers, so the grid is asked."""
    best = np.full(len(pixels), np.inf)
    sites = np.zeros((len(pixels), 2), int)
    for level in np.unique(detection.sites[:, 0] % 2):
        own = detection.sites[:, 0] % 2 == level
        nodes = detection.sites[own] // 2
        nearest = nodes[np.linalg.norm(detection.pixels[own] - pixels[:, None], axis=2).argmin(axis=1)]
        steps = local_map(nodes, detection.pixels[own], nearest).steps_to(pixels)
        residuals = np.where(np.abs(steps).max(axis=1) < 2.5, np.linalg.norm(steps - np.rint(steps), axis=1), np.inf)
        sites[residuals < best] = (2 * (nearest + np.rint(steps)) + level)[residuals < best]
        best = np.minimum(best, residuals)
    for x, y in pixels[best > _NEAR][:1]:
        raise InputError(f"{name} has no marker at the hint's pixel ({x:g}, {y:g}). Give x and y from its top left.")
    return sites
