"""Whether the fitted cameras can be trusted, and where."""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize, spatial

from jointpiv.cameras.coverage import points_in_view
from jointpiv.cameras.pinhole import fit_pinhole
from jointpiv.errors import InputError
from jointpiv.recording.target import Target
from jointpiv.targets.fitting import CameraFit
from jointpiv.targets.labelling.labelled import Labelled, cameras_named, oblong_grid
from jointpiv.volume import Volume

POOR_RESIDUAL = 1.0  # pixels; self-calibration must then do much of the work
_WORST_RESIDUAL = 0.05  # of the distance between markers, and over twice the poor one: the labels or poses are wrong
_MOST_DROPPED = 0.25  # of a camera's markers; a scratched body among particles loses up to 15 %
_WORST_HINT = 0.5  # of the distance between markers: a hint that is further off is nearer to another
_LEAST_PARALLAX = 0.02  # of a marker's sideways motion for a step in depth: about a degree of view
_MOST_PARALLAX = 6.0  # the same for 80 degrees, from where no marker can be seen
_MOST_ZOOM = 0.0007  # of the magnification; poses hide most of a change, and lengths err by seven times what is left
_MOST_UNSQUARE = 0.03  # of a traversed grid, as the pixels' squareness shows it; a wall that is missed gives up to 0.01
_CLEARLY = 2.0  # a cause must explain so many times what it leaves
_BEYOND = 0.15  # of the markers' extent; so far past them a camera holds about as well as between them
_MOST_UNCOVERED = 0.1  # of the volume that a camera sees


def judge(target: Target, labelled: Labelled, fits: list[CameraFit], shapes: list[tuple[int, int]]) -> None:
    """Add the warnings and the failures to `labelled`. Raises InputError if the markers show no depth."""
    if target.depths:
        _check_parallax(fits)
        labelled.failures += _oblong(fits)
    # A wrong depth changes the magnification too, and a changing one makes free poses seem oblong.
    refocused = _refocused(labelled, fits)
    labelled.failures = labelled.failures + refocused if target.depths else refocused + labelled.failures
    if len(set(target.depths or ())) > 2 and not labelled.failures:
        labelled.failures += _misplaced(target, labelled, fits)
    for k, fit in enumerate(fits):
        own = [markers.pixels for key, markers in labelled.markers.items() if key[0] == k]
        spacing = np.median([spatial.KDTree(pixels).query(pixels, 2)[0][:, 1].mean() for pixels in own])
        residual = fit.calibration.residual or 0
        hints = target.views[k].hints[: None if target.pattern == "points" else 0]
        residuals = np.linalg.norm(fit.calibration.camera.project(hints[:, :3]) - hints[:, 3:], axis=1)
        labelled.warnings += [
            "camera {}: the hint for {:g} {:g} {:g} lies {:.0f} px from where the other markers put it. Check it, and "
            "the labels in the report.".format(k + 1, *row[:3], miss)
            for row, miss in zip(hints, residuals, strict=True)
            if miss > _WORST_HINT * spacing
        ]
        if residual > max(_WORST_RESIDUAL * spacing, 2 * POOR_RESIDUAL) or fit.kept.mean() < 1 - _MOST_DROPPED:
            labelled.failures.append(
                f"camera {k + 1}: no camera fits its markers: {residual:.2f} px are left, without the "
                f"{1 - fit.kept.mean():.0%} that fit worst. {_remedy(target)}"
            )
        elif residual > POOR_RESIDUAL and not labelled.failures:
            labelled.warnings.append(f"camera {k + 1}: its markers leave {residual:.2f} px. {_remedy(target)}")
    if target.volume:
        labelled.warnings += _uncovered(target.volume, fits, shapes)


def _remedy(target: Target) -> str:
    if target.pattern == "points":
        return "Check the hints and the body's points."
    if target.depths:
        return "Check the pattern and the depths, and that the plate is flat and did not turn."
    return (
        "Check that the plate is flat, and that the cameras' photographs are of the same moments, in one order. If "
        "it has no marks and a camera is rolled, give 'hints'."
    )


def _misplaced(target: Target, labelled: Labelled, fits: list[CameraFit]) -> list[str]:
    """A doubt if whole planes still lie off the physical cameras, which a polynomial would hide."""
    offsets = {
        key: float(np.linalg.norm(np.median(markers.pixels - fits[key[0]].physical.project(markers.points), axis=0)))
        for key, markers in labelled.markers.items()
    }
    k, n = max(offsets, key=offsets.__getitem__)
    order = zip(target.views[k].photographs, target.depths or (), strict=True)
    doubt = (
        f"the planes do not fit their depths: camera {k + 1}'s {target.views[k].photographs[n]} lies "
        f"{offsets[k, n]:.1f} px off. They were taken as {', '.join(f'{name} at {depth:g}' for name, depth in order)}. "
        "Check that order, and that the plate did not slip."
    )
    return [doubt] * (offsets[k, n] >= 2 * POOR_RESIDUAL)


def _refocused(labelled: Labelled, fits: list[CameraFit]) -> list[str]:
    """A doubt if a camera's photographs miss its physical model mostly by a magnification of their own."""
    for k, fit in enumerate(fits):
        found = []
        for of_photograph in (markers for key, markers in labelled.markers.items() if key[0] == k):
            residuals = of_photograph.pixels - fit.physical.project(of_photograph.points)
            residuals -= np.median(residuals, axis=0)
            arms = of_photograph.pixels - of_photograph.pixels.mean(axis=0)
            zoom = np.sum(residuals * arms) / np.sum(arms**2)
            found.append(
                [
                    zoom,
                    *(np.median(np.linalg.norm(vectors, axis=1)) for vectors in (zoom * arms, residuals - zoom * arms)),
                ]
            )
        zoom, explained, left = np.sqrt(np.square(found).mean(axis=0))
        if zoom > _MOST_ZOOM and explained > left:
            return [
                f"camera {k + 1}'s magnification changes by {zoom:.1%} or more from one photograph to the next. Switch "
                "off its autofocus, leave its focus and zoom as they are for the recording, and photograph the "
                "plate again."
            ]
    return []


def _oblong(fits: list[CameraFit]) -> list[str]:
    """A doubt if the cameras of a traverse have square pixels only once the plate's Y is stretched.

    A wall changes the apparent scale of Z, so that is left free. A curved one stretches the image as well, so cameras
    that need a wall or a polynomial prove nothing.
    """
    if any(fit.calibration.model not in ("pinhole", "lens") for fit in fits):
        return []
    matrices = [fit_pinhole(*np.hsplit(np.asarray(fit.calibration.markers), [3])).matrix[:, :3] for fit in fits]

    def unsquare(log_y: float, log_z: float) -> np.ndarray:
        uppers = [linalg.rq(matrix * np.exp([0, -log_y, -log_z]))[0] for matrix in matrices]
        return np.ravel([(upper[0, 1] / upper[1, 1], np.log(abs(upper[0, 0] / upper[1, 1]))) for upper in uppers])

    square = optimize.least_squares(lambda logs: unsquare(0, logs[0]), [0.0], bounds=(-1, 1))
    free = optimize.least_squares(lambda logs: unsquare(*logs), [0.0, square.x[0]], bounds=(-1, 1))
    is_clear = np.abs(square.fun).max() > _MOST_UNSQUARE / _CLEARLY and square.cost > _CLEARLY**4 * free.cost
    return [oblong_grid(np.exp(free.x[0]))] * bool(is_clear and abs(free.x[0]) > _MOST_UNSQUARE)


def _check_parallax(fits: list[CameraFit]) -> None:
    parallaxes = []
    for fit in fits:
        points = np.asarray(fit.calibration.markers)[:, :3]
        jacobians = fit.physical.jacobian(points.mean(axis=0))[0]
        parallaxes.append(np.linalg.norm(np.linalg.solve(jacobians[:, :2], jacobians[:, 2])))
    if not _LEAST_PARALLAX < max(parallaxes) < _MOST_PARALLAX:
        raise InputError(
            f"the plate moves in the images by {max(parallaxes):.2g} times its change of depth, which no cameras that "
            "measure depth would show. Give all lengths in the same units."
        )


def _uncovered(volume: Volume, fits: list[CameraFit], shapes: list[tuple[int, int]]) -> list[str]:
    """A warning if much of the volume that some cameras see lies far outside the hull of their markers."""
    shares = {}
    everywhere = np.concatenate([np.asarray(fit.calibration.markers)[:, :3] for fit in fits])
    for k, (fit, shape) in enumerate(zip(fits, shapes, strict=True)):
        points, pixels = np.hsplit(np.asarray(fit.calibration.markers), [3])
        places = points_in_view(points, pixels, shape, volume.lattice(12))
        places = volume.lattice(12) if places is points else places
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        faces = spatial.ConvexHull((points - middle) * (1 + 2 * _BEYOND), qhull_options="QJ").equations
        shares[k] = float((((places - middle) @ faces[:, :3].T + faces[:, 3]).max(axis=1) > 0).mean())
    short = [k for k, share in shares.items() if share > _MOST_UNCOVERED]
    if not short:
        return []
    return [
        f"the markers do not cover the volume: {cameras_named(short, 'is', 'are')} extrapolated over up to "
        f"{max(shares.values()):.0%} of it. The markers reach {extent_of(everywhere)}. Photograph the target nearer to "
        "the volume's faces, or narrow the volume."
    ]


def extent_of(points: np.ndarray) -> str:
    """Such as "from [0, 0, -5] to [40, 30, 5]"."""
    return "from [{:.4g}, {:.4g}, {:.4g}] to [{:.4g}, {:.4g}, {:.4g}]".format(*points.min(axis=0), *points.max(axis=0))
