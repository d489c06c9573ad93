"""The world's coordinates of a plate that was moved to known depths, or that has two levels.

Where the marks allow several turns, the perspective tells from which side a camera looks, and the plate's flaws
how it is rolled. What is still open is settled by taking all cameras to be upright, and a note says so.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jointpiv.cameras.camera import is_mirrored
from jointpiv.cameras.fitting import rms_error
from jointpiv.cameras.pinhole import PinholeCamera, fit_pinhole
from jointpiv.recording.target import Target
from jointpiv.targets.finding.detection import Detection
from jointpiv.targets.labelling.flaws import best_by_flaws, flaws_of
from jointpiv.targets.labelling.hints import NO_MARKS, Hints, ask_for_hints
from jointpiv.targets.labelling.labelled import THIN_PLATE, Labelled, Markers, cameras_named, heights
from jointpiv.targets.labelling.matching import Key, Matches
from jointpiv.targets.labelling.origin import origin_of
from jointpiv.targets.labelling.placement import TURNS, UPRIGHT, Placement, placements_through
from jointpiv.volume import Volume

_SAME_WAY = 2.7  # of a likeness of 3: a traverse turns the plate's image by less than 25 degrees
_CLEARLY_UPRIGHT = 0.5  # of a likeness, over the next best turn's; a camera that is rolled by 38 degrees has less
_ASSUMED_UPRIGHT = (
    "the plate looks the same when it is turned, so {} taken to be upright, like the others. Give 'hints' to one that "
    "is rolled by a quarter turn or more, or that looks through a mirror."
)


class _Reading(NamedTuple):
    """One way to label a camera's photographs.

    rise         the Z of the odd level over the even one
    left_handed  whether the camera then shows the world mirrored; None if it has no perspective
    mirrored     whether it shows the plate mirrored
    """

    placements: dict[Key, Placement]
    rise: float
    pinhole: PinholeCamera
    left_handed: bool | None
    mirrored: bool

    def likeness(self, detections: dict[Key, Detection], directions: np.ndarray) -> float:
        """Return how like some directions the first photograph's axes are. Seen from behind, it counts 1 less."""
        key, placement = next(iter(self.placements.items()))
        behind = self.mirrored != (np.linalg.det(directions) > 0)
        return placement.likeness(detections[key], directions * (-1 if behind else 1, 1)) - behind

    @property
    def towards(self) -> int:
        """The sign of Z towards the camera."""
        return 1 if self.mirrored == bool(self.left_handed) else -1


def label_traverse(target: Target, detections: dict[Key, Detection], matches: Matches, hints: Hints) -> Labelled:
    """Without hints, the world is right-handed, and Y points up in camera 1."""
    labelled = Labelled()
    readings = _agreeing(target, detections, matches, hints, labelled)
    placements: dict[Key, Placement] = {}
    for k, reading in enumerate(readings):
        placements |= _completed(
            target, {key: detection for key, detection in detections.items() if key[0] == k}, reading
        )
    origin = hints.origin
    turn = np.eye(2, dtype=int)
    if not hints.placements:
        turn = _world_turn(readings, detections)
        if placements[min(placements)].then(Placement(turn, np.zeros(2, int))).is_mirrored(detections[min(placements)]):
            labelled.notes.append(
                "X points to the left in camera 1, so that the world is right-handed. If the depths were meant to "
                "rise towards that camera, they are in the wrong order."
            )
        turned = {key: placement.then(Placement(turn, np.zeros(2, int))) for key, placement in placements.items()}
        origin = -origin_of(detections, turned, target.pattern) * target.spacing / 2
    for key, placement in placements.items():
        own = readings[key[0]]
        sites = placement.apply(detections[key].sites)
        depths = _depth(target, key) + heights(target, sites, own.rise, own.towards, readings[0].towards)
        points = np.c_[origin + sites @ turn.T * target.spacing / 2, depths]
        labelled.markers[key] = Markers(points, detections[key].pixels, points)
    behind = [k for k, reading in enumerate(readings) if reading.towards != readings[0].towards]
    if behind and target.thickness is None:
        labelled.notes.append(THIN_PLATE.format(cameras_named(behind, "sees", "see")))
    if (
        target.step
        and not _is_traversed(target, detections)
        and all(reading.left_handed is None for reading in readings)
    ):
        labelled.failures.append(
            "no camera has the perspective to tell which level is the nearer, so Z may be reversed. Photograph the "
            "plate at a second depth."
        )
    return labelled


def _depth(target: Target, key: Key) -> float:
    return (target.depths or (0.0,))[key[1]]


def _is_traversed(target: Target, photographs: Iterable[Key]) -> bool:
    return len({_depth(target, key) for key in photographs}) > 1


def _agreeing(
    target: Target, detections: dict[Key, Detection], matches: Matches, hints: Hints, labelled: Labelled
) -> list[_Reading]:
    """Each camera's reading. `labelled` gets a note if one was assumed."""
    options = [_readings(target, detections, matches, k) for k in range(len(target.views))]
    first = options[matches.reference[0]][0]
    if target.step and not _is_traversed(target, detections):
        options = _with_one_rise(target, options, first)
    if hints.placements:  # a camera was given those because it is not upright, so the others follow camera 1
        first = max(
            options[0],
            key=lambda each: (each.rise == first.rise, not each.left_handed, each.likeness(detections, UPRIGHT)),
        )
    leader, placement = next(iter(first.placements.items()))
    directions = placement.directions(detections[leader])
    chosen = []
    assumed = []
    for k, own in enumerate(options):
        if len(own) > 1 and k != leader[0]:
            flaws = [flaws_of(detections, option.placements) for option in (first, *own)]
            own = own if (best := best_by_flaws(flaws[1:], flaws[0])) is None else [own[best]]
        fitting = [option for option in own if _fits(target, option, first)] or own
        key = next(iter(fitting[0].placements))
        likeness = [option.likeness(detections, directions) for option in fitting]
        if len(fitting) > 1 and np.diff(np.sort(likeness))[-1] < _CLEARLY_UPRIGHT:
            cause = "the plate looks the same when it is turned, and this camera is rolled against the others"
            raise ask_for_hints(target, key, detections[key], cause)
        chosen.append(fitting[int(np.argmax(likeness))])
        assumed += [k] * (len(fitting) > 1)
        as_front = chosen[k].mirrored == first.mirrored
        if as_front and not _fits(target, chosen[k], first) and all(key[0] != k for key in hints.placements):
            raise ask_for_hints(
                target, key, detections[key],
                f"its marks look as from camera {leader[0] + 1}'s side, but its depths run the other way. "
                "Either its photographs are in another order, or it sees a back that has marks of its own",
            )  # fmt: skip
    if assumed:
        labelled.notes.append(_ASSUMED_UPRIGHT.format(cameras_named(assumed, "is", "are")))
    if target.thickness and len({option.towards for option in chosen}) == 1:
        key = next(iter(chosen[-1].placements))
        raise ask_for_hints(target, key, detections[key], "the plate has a thickness, but all cameras show one face")
    return chosen


def _fits(target: Target, reading: _Reading, first: _Reading) -> bool:
    """Whether two cameras can see one plate so, without a mirror."""
    handed = None in (reading.left_handed, first.left_handed) or reading.left_handed == first.left_handed
    return handed and (reading.rise == first.rise or bool(target.thickness and reading.mirrored != first.mirrored))


def _with_one_rise(target: Target, options: list[list[_Reading]], first: _Reading) -> list[list[_Reading]]:
    """At one depth, each rise was chosen for a right-handed camera. On a face that both see, it must be the first's."""

    def turned_over(reading: _Reading) -> _Reading:
        handed = None if reading.left_handed is None else True
        return reading._replace(rise=first.rise, left_handed=handed)

    return [
        [choice if _fits(target, choice, first) else turned_over(choice) for choice in option] for option in options
    ]


def _readings(target: Target, detections: dict[Key, Detection], matches: Matches, camera: int) -> list[_Reading]:
    """One for each option of the camera's least doubtful photograph. Its others lie the same way round."""
    own = {key: placements for key, placements in matches.options.items() if key[0] == camera}
    anchor = min(own, key=lambda key: (key != matches.reference, len(own[key]) or np.inf))
    readings = []
    for option in own[anchor]:
        directions = option.directions(detections[anchor])
        placements = {anchor: option} | {
            key: option
            for key, options in own.items()
            for option in options
            if option.likeness(detections[key], directions) > _SAME_WAY
        }
        if _is_traversed(target, placements) or target.step:
            readings.append(_reading(target, detections, placements))
    if not readings:
        key = next((key for key in own if not own[key]), None) or next(key for key in own if key != anchor)
        raise ask_for_hints(target, key, detections[key], "the plate lies another way round" if own[key] else NO_MARKS)
    most = max(len(reading.placements) for reading in readings)
    return [reading for reading in readings if len(reading.placements) == most]


def _reading(target: Target, detections: dict[Key, Detection], placements: dict[Key, Placement]) -> _Reading:
    sites = np.concatenate([placement.apply(detections[key].sites) for key, placement in placements.items()])
    depths = np.concatenate([np.full(len(detections[key].sites), _depth(target, key)) for key in placements])
    pixels = np.concatenate([detections[key].pixels for key in placements])
    key = next(iter(placements))
    trials = []
    for rise in dict.fromkeys((-target.step, target.step)):
        points = np.c_[sites * target.spacing / 2, depths + rise * (sites[:, 0] % 2)]
        pinhole = fit_pinhole(points, pixels)
        half = np.ptp(points, axis=0).max() / 2
        handed = is_mirrored(pinhole, Volume(points.mean(axis=0) - half, points.mean(axis=0) + half))
        merit = rms_error(pinhole, points, pixels) if _is_traversed(target, placements) else bool(handed)
        trials.append(
            (merit, _Reading(placements, rise, pinhole, handed, placements[key].is_mirrored(detections[key])))
        )
    return min(trials, key=lambda trial: trial[0])[1]


def _completed(target: Target, detections: dict[Key, Detection], reading: _Reading) -> dict[Key, Placement]:
    """The placements of all of a camera's photographs. Those without marks lie where the others predict them."""
    placements = dict(reading.placements)
    for key in (key for key in detections if key not in placements):
        own = detections[key]
        homography = reading.pinhole.matrix @ np.c_[np.eye(4, 2), [0, 0, _depth(target, key) + reading.rise / 2, 1]]
        rays = np.linalg.solve(homography, np.c_[own.pixels, np.ones(len(own.pixels))].T)
        found = placements_through(own.sites, 2 * (rays[:2] / rays[2]).T / target.spacing)
        other = next(iter(placements.values())).shift
        found = [placement for placement in found if target.step or not ((placement.shift - other) % 2).any()]
        if len(found) != 1:
            raise ask_for_hints(target, key, own, f"{NO_MARKS}, and it does not lie where its depth would put it")
        placements[key] = found[0]
    return placements


def _world_turn(readings: list[_Reading], detections: dict[Key, Detection]) -> np.ndarray:
    """(2, 2) from the plate's axes to the world's."""
    key, placement = next(iter(readings[0].placements.items()))
    votes = [reading.left_handed for reading in readings]
    flipped = votes.count(True) > votes.count(False) if set(votes) != {None} else readings[0].mirrored
    turns = [turn for turn in TURNS if (np.linalg.det(turn) < 0) == flipped]
    return max(
        turns, key=lambda turn: Placement(turn @ placement.turn, placement.shift).likeness(detections[key], UPRIGHT)
    )
