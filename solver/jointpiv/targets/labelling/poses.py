"""First guesses of a hand-held plate's poses, and of the cameras that saw it, from its homographies (Zhang)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.cameras.pinhole import PinholeCamera, fit_pinhole
from jointpiv.errors import InputError
from jointpiv.recording.target import Target
from jointpiv.targets.finding.detection import Detection
from jointpiv.targets.labelling.hints import NO_MARKS, ask_for_hints
from jointpiv.targets.labelling.matching import Key, Matches
from jointpiv.targets.labelling.placement import UPRIGHT, Placement

FEWEST_POSES = 3  # of a camera; two determine a pinhole only if its pixels are exactly square
_FOCAL_LENGTHS = np.geomspace(0.3, 100, 120)  # in image diagonals: from a wide angle to nearly telecentric
_STRAY = 0.7  # the difference of two rotation matrices that are 30 degrees apart; a wrong turn is 90 or more
_UNSURE = 0.03  # the same for about a degree, which the first guesses are off


class FirstGuess(NamedTuple):
    """Each camera; the (3, 4) map from the plate to the world of each pose; and the photographs' placements.

    `directions` are those of each pose's X and Y in the first camera that saw it.
    """

    pinholes: dict[int, PinholeCamera]
    poses: dict[int, np.ndarray]
    placements: dict[Key, Placement]
    directions: dict[int, np.ndarray]


def first_guess(
    target: Target, detections: dict[Key, Detection], matches: Matches, shapes: list[tuple[int, int]]
) -> FirstGuess:
    """Cameras are added one by one. Of a photograph's options, that is taken in which its camera has not moved."""
    guess = FirstGuess({}, {}, {}, {})
    options = {key: placements for key, placements in matches.options.items() if placements}
    while len(guess.pinholes) < len(shapes):
        waiting = [k for k in range(len(shapes)) if k not in guess.pinholes]
        links = {k: [key for key in options if key[0] == k and key[1] in guess.poses] for k in waiting}
        k = max(waiting, key=lambda k: (len(links[k]), k == matches.reference[0]))
        if len(links[k]) < 2 * bool(guess.poses) or sum(key[0] == k for key in options) < FEWEST_POSES:
            raise _too_few(target, detections, options, k)
        own = {key: detection for key, detection in detections.items() if key[0] == k}
        intrinsics, seen = _seen_poses(own, target.spacing, shapes[k])
        view = _view(seen, {key: options[key] for key in links[k]}, own, guess, target.spacing)
        guess.pinholes[k] = PinholeCamera(intrinsics @ view)
        back = np.linalg.inv(_square(view))[:3]
        sign = np.sign(np.linalg.det(view[:, :3]))
        for key in (key for key in options if key[0] == k):
            poses = [back @ _square(_placed(seen[key], placement, target.spacing, sign)) for placement in options[key]]
            if key[1] in guess.poses:
                merits = [-float(np.linalg.norm((pose - guess.poses[key[1]])[:, :3])) for pose in poses]
            else:
                merits = [_plausibility(placement, own[key], sign) for placement in options[key]]
            guess.placements[key] = options[key][int(np.argmax(merits))]
            guess.poses.setdefault(key[1], poses[int(np.argmax(merits))])
            guess.directions.setdefault(key[1], guess.placements[key].directions(own[key]))
    return guess


def _too_few(
    target: Target, detections: dict[Key, Detection], options: dict[Key, list[Placement]], k: int
) -> InputError:
    for key in (key for key in sorted(detections, key=lambda key: key[0] != k) if key not in options):
        return ask_for_hints(target, key, detections[key], NO_MARKS)
    return InputError(
        f"camera {k + 1} shows the plate in too few poses. Photograph it in {FEWEST_POSES} or more, better ten, that "
        "another camera sees too. If it was moved along Z instead, give its 'depths'."
    )


def _seen_poses(
    detections: dict[Key, Detection], spacing: float, shape: tuple[int, int]
) -> tuple[np.ndarray, dict[Key, np.ndarray]]:
    """The (3, 3) intrinsics that make the plate's axes most nearly square, and the (3, 4) poses before that camera."""
    homographies = []
    for seen in detections.values():
        level = seen.sites[:, 0] % 2 == 0
        flat = np.c_[seen.sites * spacing / 2, np.zeros(len(level))]
        homographies.append(fit_pinhole(flat[level], seen.pixels[level]).matrix[:, [0, 1, 3]])

    def intrinsics(focal: float) -> np.ndarray:
        return np.c_[np.eye(3, 2) * focal * np.hypot(*shape), [(shape[1] - 1) / 2, (shape[0] - 1) / 2, 1]]

    def unsquare(focal: float) -> float:
        lengths = np.linalg.svd(np.linalg.solve(intrinsics(focal), homographies)[..., :2], compute_uv=False)
        return float(np.log(lengths[:, 0] / lengths[:, 1]).mean())

    best = intrinsics(min(_FOCAL_LENGTHS, key=unsquare))
    poses = {}
    for (key, seen), columns in zip(detections.items(), np.linalg.solve(best, homographies), strict=True):
        left, lengths, right = np.linalg.svd(columns[:, :2], full_matrices=False)
        axes = left @ right
        middle = seen.sites.mean(axis=0) * spacing / 2
        place = columns @ np.r_[middle, 1] / lengths.mean() - axes @ middle
        poses[key] = np.c_[axes, np.cross(*axes.T), place]
    return best, poses


def _placed(pose: np.ndarray, placement: Placement, spacing: float, sign: float) -> np.ndarray:
    """The (3, 4) pose of the plate's axes, from that of a photograph's own. `sign` is -1 behind a mirror."""
    axes = pose[:, :2] @ placement.turn.T
    return np.c_[axes, sign * np.cross(*axes.T), pose[:, 3] - axes @ placement.shift * spacing / 2]


def _square(pose: np.ndarray) -> np.ndarray:
    return np.r_[pose, [[0, 0, 0, 1]]]


def _plausibility(placement: Placement, detection: Detection, sign: float) -> float:
    """No mirror, then the plate's front, and then upright."""
    return 20 * sign - 10 * (placement.is_mirrored(detection) == (sign > 0)) + placement.likeness(detection, UPRIGHT)


def _view(
    seen: dict[Key, np.ndarray], links: dict[Key, list[Placement]], detections: dict[Key, Detection], guess: FirstGuess,
    spacing: float,
) -> np.ndarray:  # fmt: skip
    """The (3, 4) map from the world to a camera that the most of its known poses agree on.

    Where the poses leave a choice, the camera is taken to be upright. If it is not, the adjustment then fits badly.
    """
    if not links:
        return np.eye(3, 4)
    trials = [(key, option, sign) for key, options in links.items() for option in options for sign in (1, -1)]
    views = np.array(
        [
            _placed(seen[key], placement, spacing, sign) @ np.linalg.inv(_square(guess.poses[key[1]]))
            for key, placement, sign in trials
        ]
    )
    owners = np.array([key[1] for key, _, _ in trials])
    turns = views[..., :3].reshape(-1, 9)
    apart = np.sqrt(np.maximum(6 - 2 * turns @ turns.T, 0))
    scatters = np.mean([apart[:, owners == pose].min(axis=1).clip(max=_STRAY) for pose in np.unique(owners)], axis=0)
    close = np.flatnonzero(scatters < 1.5 * scatters.min() + _UNSURE)

    def likeness(n: int) -> float:
        key, each, sign = trials[n]
        return 20 * sign + each.likeness(detections[key], guess.directions[key[1]])

    best = max(close.tolist(), key=likeness)
    agreeing = views[apart[best] < _STRAY]
    left, _, right = np.linalg.svd(agreeing[..., :3].mean(axis=0))
    rotation = left @ right
    members = [trials[n] for n in np.flatnonzero(apart[best] < _STRAY)]
    shifts = [
        _placed(seen[key], placement, spacing, sign)[:, 3] - rotation @ guess.poses[key[1]][:, 3]
        for key, placement, sign in members
    ]
    return np.c_[rotation, np.median(shifts, axis=0)]
