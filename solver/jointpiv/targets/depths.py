"""Where a traversed plate really stood.

A line of sight is straight within the fluid, whatever the lens and the walls do. So the places that one pixel shows on
three planes lie on a line. With X the place on the plate and t = (Z_b - Z_a) / (Z_c - Z_a), the middle plane b lies off
its stated position by the k for which

    X_b - (1 - t) X_a - t X_c + (k_x, k_y) - k_z (X_c - X_a) / (Z_c - Z_a) = 0

at all pixels of all cameras. Nothing shows a shift or a stretch of the whole traverse, so that is taken as stated.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import spatial

from jointpiv.cameras.pinhole import fit_pinhole
from jointpiv.cameras.polynomial import all_exponents, monomials
from jointpiv.targets.labelling.labelled import Labelled, Markers
from jointpiv.targets.labelling.matching import Key

_FEWEST = 12  # markers of a photograph, and of those the ones whose pixels two more planes cover
_MARKERS_PER_TERM = 3  # of the polynomial that takes pixels to the plate
_OUTLYING = 5.0  # median residuals, which is six standard deviations
_LEAST_SHIFT = 0.05  # pixels in the images; markers are no surer than that, so such planes stay as they were stated
# Of the step between planes. If only two can be taken as stated, they may be the wrong two, and the scale of Z errs by
# up to half of the shift. If most are as stated, a plane need only be nearer to its own depth than to the next.
_MOST_SHIFT = 0.1
_MOST_CONFIRMED_SHIFT = 0.5
_AS_STATED = 0.01  # of that step, and so of the scale of Z
_PASSES = 3  # each leaves the square of the last one's relative error


def fit_depths(depths: Sequence[float], labelled: Labelled) -> None:
    """Move the markers of the planes that did not stand at their `depths`, and say so; or doubt them if far off."""
    stated, planes = np.unique(depths, return_inverse=True)
    shifts = np.zeros((len(stated), 3))
    markers = labelled.markers
    for _ in range(_PASSES if len(stated) > 2 else 0):
        bends = [_bend(markers, planes, middle) for middle in range(1, len(stated) - 1)]
        if not np.any(bends):
            break
        shifts = _relative_to_most(stated, shifts + _integrated(stated + shifts[:, 2], np.array(bends)))
        markers = {
            key: markers._replace(points=markers.points + shifts[planes[key[1]]])
            for key, markers in labelled.markers.items()
        }
    if not shifts.any():
        return
    seen = ", ".join(f"{depth:.4g}" for depth in np.round(stated + shifts[:, 2], 9)[planes] + 0.0)
    sideways = float(np.linalg.norm(shifts[:, :2], axis=1).max())
    found = f"the images show the plate at the depths [{seen}], and up to {sideways:.2g} to the side"
    off = np.linalg.norm(shifts, axis=1) / np.median(np.diff(stated))
    is_confirmed = np.count_nonzero(off < _AS_STATED) > max(2, len(stated) / 2)
    if off.max() > (_MOST_CONFIRMED_SHIFT if is_confirmed else _MOST_SHIFT):
        labelled.failures.append(
            f"the planes do not fit their depths: {found}. Check the depths, the order of the photographs, and that "
            "the plate did not slip and no camera changed its focus."
        )
        return
    labelled.markers = markers
    labelled.notes.append(f"{found}. Those positions are used. The scale of Z rests on the depths that are unchanged.")


def _bend(markers: dict[Key, Markers], planes: np.ndarray, middle: int) -> np.ndarray:
    """(3,) k for a plane between its two neighbours. It is 0 if it is within the noise, or if too little shows it."""
    slopes = []
    residuals = []
    for camera in sorted({key[0] for key in markers}):
        keys = {planes[key[1]]: key for key in markers if key[0] == camera}
        if all(middle + step in keys for step in (-1, 0, 1)):
            three = [_one_level(markers[keys[middle + step]]) for step in (-1, 0, 1)]
            if (rays := _rays(*three)) is not None:
                slopes.append(rays[0])
                residuals.append(rays[1])
    if len(slopes) < 2:
        return np.zeros(3)
    design = np.concatenate(slopes)
    wanted = np.concatenate(residuals)
    if np.linalg.cond(design) > 100:  # the cameras look the same way, and cannot tell depth from sideways
        return np.zeros(3)
    bend = np.linalg.lstsq(design, wanted, rcond=None)[0]
    explained, left = (np.sqrt(2 * np.mean(values**2)) for values in (design @ bend, wanted - design @ bend))
    return bend * (explained > max(_LEAST_SHIFT, left))


def _rays(before: Markers, middle: Markers, after: Markers) -> tuple[np.ndarray, np.ndarray] | None:
    """One camera's (2 n, 3) factors of k and (2 n,) right sides, in pixels. None if the planes hardly overlap."""
    if min(len(markers.pixels) for markers in (before, middle, after)) < _FEWEST:
        return None
    pixels = middle.pixels
    for neighbour in (before, after):
        faces = spatial.ConvexHull(neighbour.pixels, qhull_options="QJ").equations
        pixels = pixels[(pixels @ faces[:, :2].T + faces[:, 2]).max(axis=1) <= 0]
    if len(pixels) < _FEWEST:
        return None
    a, b, c = (_on_plate(markers, pixels) for markers in (before, middle, after))
    z_a, z_b, z_c = (markers.points[0, 2] for markers in (before, middle, after))
    slopes = (c - a) / (z_c - z_a)
    factors = np.concatenate([np.broadcast_to(np.eye(2), (len(pixels), 2, 2)), -slopes[..., None]], axis=2)
    per_length = np.sqrt(middle.pixels.var(axis=0).sum() / middle.points.var(axis=0).sum())
    return per_length * factors.reshape(-1, 3), per_length * (a + (z_b - z_a) * slopes - b).ravel()


def _one_level(markers: Markers) -> Markers:
    """Return the markers on the higher level, if the plate has two."""
    return markers.subset(markers.points[:, 2] == markers.points[:, 2].max())


def _on_plate(markers: Markers, pixels: np.ndarray) -> np.ndarray:
    """(n, 2) the X and Y that (n, 2) pixels show of a plane: by a homography, and a polynomial for what that leaves."""
    centre = markers.pixels.mean(axis=0)
    own, wanted = (
        np.c_[(places - centre) / np.ptp(markers.pixels), np.zeros(len(places))] for places in (markers.pixels, pixels)
    )
    flat = [powers[powers[:, 2] == 0] for powers in map(all_exponents, (5, 3, 1))]
    exponents = next(powers for powers in flat if _MARKERS_PER_TERM * len(powers) <= len(own))
    places = markers.points[:, :2]
    terms = monomials(own, exponents)
    kept = np.ones(len(own), bool)
    for _ in range(3):
        homography = fit_pinhole(own[kept], places[kept])
        left = places - homography.project(own)
        coefficients = np.linalg.lstsq(terms[kept], left[kept], rcond=None)[0]
        residuals = np.linalg.norm(left - terms @ coefficients, axis=1)
        kept = residuals <= _OUTLYING * np.median(residuals)
    return homography.project(wanted) + monomials(wanted, exponents) @ coefficients


def _integrated(depths: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """(n, 3) the shifts of n planes that leave the outer two in place, from the (n - 2, 3) k of the others."""
    system = np.eye(len(depths))
    for n in range(1, len(depths) - 1):
        share = (depths[n] - depths[n - 1]) / (depths[n + 1] - depths[n - 1])
        system[n, [n - 1, n + 1]] = share - 1, -share
    return np.linalg.solve(system, np.pad(bends, ((1, 1), (0, 0))))


def _relative_to_most(depths: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """(n, 3) shifts, less the straight line through two of them that leaves most planes where they were stated."""
    trials = [
        shifts - shifts[a] - np.outer((depths - depths[a]) / (depths[b] - depths[a]), shifts[b] - shifts[a])
        for a, b in itertools.combinations(range(len(depths)), 2)
    ]
    return min(trials, key=lambda neighbour: np.sqrt(np.linalg.norm(neighbour, axis=1)).sum())
