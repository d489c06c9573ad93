"""The world's coordinates of a plate that was held in unknown poses, by bundle adjustment."""

from __future__ import annotations

import numpy as np

from jointpiv.cameras.adjustment import Bundle, Sighting, adjust, noise_of
from jointpiv.cameras.model_choice import behind_wall, held_out_error
from jointpiv.cameras.physical import PhysicalModel
from jointpiv.cameras.pinhole import PinholeCamera
from jointpiv.progress import Progress
from jointpiv.recording.target import Target
from jointpiv.targets.finding.detection import Detection
from jointpiv.targets.labelling.hints import Hints
from jointpiv.targets.labelling.labelled import (
    MOST_OBLONG,
    THIN_PLATE,
    Labelled,
    Markers,
    cameras_named,
    heights,
    oblong_grid,
)
from jointpiv.targets.labelling.matching import Key, Matches
from jointpiv.targets.labelling.origin import origin_of
from jointpiv.targets.labelling.placement import Placement, placements_through
from jointpiv.targets.labelling.poses import FEWEST_POSES, first_guess

_MARKERS_PER_CAMERA = 3000  # that the adjustment uses; far more than a camera has unknowns, and it bounds the time
_ASTRAY = 6.0  # times the usual miss: a photograph with more was mislabelled, or taken at another moment
_LEAST_ASTRAY = 1.0  # pixels; below that, a plate that bends a little is the likelier cause
_WALL_GAIN = 0.85  # of the held-out error without a wall; its parameters also take up some of a plate's own flaws
_STRETCH_GAIN = 0.95  # of the markers' miss on a square grid; one more unknown gains far less by chance
_LEAST_TILT = 2.0  # degrees between the poses; with less, a refracting wall's effect on the depth is not seen


class _Poses:
    """The adjustment's state: the labelled photographs, and the bundle, whose poses have the `numbers`."""

    def __init__(
        self, target: Target, detections: dict[Key, Detection], placements: dict[Key, Placement], origin: np.ndarray
    ) -> None:
        self.target = target
        self.detections = detections
        self.placements = placements
        self.origin = origin
        self.numbers = sorted({key[1] for key in placements})
        self.rises = {1: 0.0, -1: 0.0}  # of the odd level, on the front and on the back
        self.in_mirror: set[int] = set()

    def side(self, key: Key) -> int:
        """The sign of the plate's Z towards the camera."""
        return 1 if self.placements[key].is_mirrored(self.detections[key]) == (key[0] in self.in_mirror) else -1

    def sighting(self, key: Key, which: slice | np.ndarray = slice(None)) -> Sighting:
        sites = self.placements[key].apply(self.detections[key].sites)
        front = self.side(min(self.placements))
        depths = heights(self.target, sites, self.rises[self.side(key)], self.side(key), front)
        points = np.c_[self.origin + sites * self.target.spacing / 2, depths]
        return Sighting(key[0], self.numbers.index(key[1]), points[which], self.detections[key].pixels[which])

    def sightings(self, level: int | None = None) -> list[Sighting]:
        """Return the sightings of some of each photograph's markers, on one level or on both."""
        most = max(_MARKERS_PER_CAMERA // len(self.numbers), 40)
        found = []
        for key, placement in self.placements.items():
            levels = placement.apply(self.detections[key].sites)[:, 0] % 2
            order = np.random.default_rng(key).permutation(len(levels))
            found.append(self.sighting(key, order[(levels[order] == level) | (level is None)][:most]))
        return found


def label_free_poses(
    target: Target, detections: dict[Key, Detection], matches: Matches, hints: Hints, shapes: list[tuple[int, int]],
    progress: Progress,
) -> Labelled:  # fmt: skip
    """The world's axes are the plate's in the first usable pose."""
    guess = first_guess(target, detections, matches, shapes)
    origin = hints.origin
    if not hints.placements:
        origin = -origin_of(detections, guess.placements, target.pattern) * target.spacing / 2
    state = _Poses(target, detections, dict(sorted(guess.placements.items())), origin)
    state.in_mirror = {k for k, pinhole in guess.pinholes.items() if np.linalg.det(pinhole.matrix[:, :3]) < 0}
    bundle = _first_bundle(state, guess.pinholes, guess.poses, shapes)
    if target.step:
        bundle = _with_levels(state, bundle)
    progress(0.2, "adjusting the bundle")
    bundle = adjust(bundle, state.sightings())
    bundle = adjust(bundle._replace(models=[model.with_lens() for model in bundle.models]), state.sightings())
    bundle = _with_stretch_if_better(bundle, state.sightings())
    labelled = Labelled()
    _place_the_rest(state, bundle)
    _drop_strays(state, bundle, labelled)
    progress(0.5, "looking for a wall")
    bundle = _with_walls_if_better(adjust(bundle, state.sightings()), state.sightings())
    labelled.models = bundle.models
    for key in state.placements:
        seen = state.sighting(key)
        labelled.markers[key] = Markers(bundle.in_world(seen), seen.pixels, seen.points)
    _remark(state, bundle, labelled)
    return labelled


def _first_bundle(
    state: _Poses, pinholes: dict[int, PinholeCamera], poses: dict[int, np.ndarray], shapes: list[tuple[int, int]]
) -> Bundle:
    shift = np.eye(4)
    shift[:2, 3] = -state.origin
    whole = np.array([np.r_[poses[number], [[0, 0, 0, 1]]] @ shift for number in state.numbers])
    bundle = Bundle([], np.linalg.solve(whole[0], whole)[:, :3])
    for k, shape in enumerate(shapes):
        points = np.concatenate([bundle.in_world(sighting) for sighting in state.sightings() if sighting.camera == k])
        bundle.models.append(PhysicalModel.like(PinholeCamera(pinholes[k].matrix @ whole[0]), points, shape))
    return bundle


def _with_levels(state: _Poses, bundle: Bundle) -> Bundle:
    """One level is adjusted by itself. The other then lies where it fits, before or behind that."""
    bundle = adjust(bundle, state.sightings(level=0))
    for side in state.rises:
        errors = {}
        for rise in (-state.target.step, state.target.step):
            odd = [
                sighting
                for key, sighting in zip(state.placements, state.sightings(1), strict=True)
                if state.side(key) == side
            ]
            lifted = [sighting._replace(points=sighting.points + np.array([0, 0, rise])) for sighting in odd]
            errors[rise] = noise_of(np.concatenate(bundle.residuals(lifted))) if odd else 0.0
        state.rises[side] = min(errors, key=errors.__getitem__)
    return bundle


def _place_the_rest(state: _Poses, bundle: Bundle) -> None:
    """A photograph without marks is labelled by the pose that other cameras give."""
    cameras = [model.camera() for model in bundle.models]
    parity = next(iter(state.placements.values())).shift
    for key, detection in state.detections.items():
        if key not in state.placements and key[1] in state.numbers:
            pose = bundle.poses[state.numbers.index(key[1])]
            with np.errstate(all="ignore"):
                points, directions = cameras[key[0]].line_of_sight(detection.pixels, bundle.models[key[0]].centre)
                points = (points - pose[:, 3]) @ pose[:, :3]
                directions = directions @ pose[:, :3]
                hits = points[:, :2] - directions[:, :2] * points[:, 2:] / directions[:, 2:]
                hits = hits / (1, bundle.stretch or 1) - state.origin
            found = placements_through(detection.sites, np.nan_to_num(2 * hits / state.target.spacing).clip(-1e6, 1e6))
            if len(found) == 1 and (state.target.step or not ((found[0].shift - parity) % 2).any()):
                state.placements[key] = found[0]


def _drop_strays(state: _Poses, bundle: Bundle, labelled: Labelled) -> None:
    """Leave out the photographs that do not fit, unless a camera would keep too few."""
    errors = dict(zip(state.placements, map(noise_of, bundle.residuals(state.sightings())), strict=True))
    most = max(_ASTRAY * float(np.median(list(errors.values()))), _LEAST_ASTRAY)
    for key in sorted((key for key in errors if errors[key] > most), key=lambda key: -errors[key]):
        others = [other for other in state.placements if other != key]
        if sum(other[0] == key[0] for other in others) >= FEWEST_POSES and any(other[1] == key[1] for other in others):
            del state.placements[key]
    for cause, astray in (("its labels are ambiguous", False), ("it does not fit the other cameras' pose", True)):
        for k, view in enumerate(state.target.views):
            left = [key for key in state.detections if key not in state.placements and key[0] == k]
            if names := [str(view.photographs[key[1]]) for key in left if (key in errors) == astray]:
                labelled.warnings.append(f"camera {k + 1}: left out as {cause}: {', '.join(names)}.")


def _with_stretch_if_better(bundle: Bundle, sightings: list[Sighting]) -> Bundle:
    """Poses that are tilted in different ways show whether the plate's grid is square."""
    stretched = adjust(bundle._replace(stretch=1.0), sightings)
    square, oblong = (noise_of(np.concatenate(trial.residuals(sightings))) for trial in (bundle, stretched))
    return stretched if oblong < _STRETCH_GAIN * square else bundle


def _with_walls_if_better(bundle: Bundle, sightings: list[Sighting]) -> Bundle:
    normal = bundle.poses[:, :, 2].mean(axis=0, keepdims=True)
    models = [behind_wall(model, *_seen_by(k, bundle, sightings), normal) for k, model in enumerate(bundle.models)]
    walled = adjust(bundle._replace(models=models), sightings)
    dry, wet = (
        sum(held_out_error(model, *_seen_by(k, trial, sightings)) for k, model in enumerate(trial.models))
        for trial in (bundle, walled)
    )
    return walled if wet < _WALL_GAIN * dry else bundle


def _seen_by(camera: int, bundle: Bundle, sightings: list[Sighting]) -> tuple[np.ndarray, np.ndarray]:
    """A camera's (n, 3) markers in the world and their (n, 2) pixels, without the few that are far off."""
    own = [sighting for sighting in sightings if sighting.camera == camera]
    residuals = np.concatenate(bundle.residuals(own))
    kept = np.linalg.norm(residuals, axis=1) < _ASTRAY * noise_of(residuals)
    return np.concatenate(list(map(bundle.in_world, own)))[kept], np.concatenate([sighting.pixels for sighting in own])[
        kept
    ]


def _remark(state: _Poses, bundle: Bundle, labelled: Labelled) -> None:
    normals = bundle.poses[:, :, 2]
    tilt = np.degrees(np.arccos(np.abs(normals @ normals.T).min().clip(max=1)))
    if tilt < _LEAST_TILT:
        labelled.failures.append(
            f"the plate's poses are parallel to within {tilt:.1f} degrees, which leaves the scale of Z open. If it was "
            "traversed, give its 'depths'. Otherwise photograph it tilted in several directions."
        )
    elif abs(np.log(bundle.stretch or 1)) > MOST_OBLONG:
        labelled.failures.append(oblong_grid(bundle.stretch or 1))
    front = state.side(min(state.placements))
    behind = sorted({key[0] for key in state.placements if state.side(key) != front})
    if behind and state.target.thickness is None:
        labelled.notes.append(THIN_PLATE.format(cameras_named(behind, "sees", "see")))
