"""How a photograph's own axes lie on the plate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv.targets.finding.detection import Detection

TURNS = [np.array(turn) * [[u], [v]] for turn in ([[1, 0], [0, 1]], [[0, 1], [1, 0]]) for u in (1, -1) for v in (1, -1)]
UPRIGHT = np.diag([1.0, -1.0])  # X to the right and Y up, as columns in the image
_OFF_GRID = 0.2  # of a spacing; a marker that lies further from every site was not predicted


class Placement(NamedTuple):
    """site on the plate = turn @ own site + shift, in half spacings. `turn` is one of the square's eight `TURNS`."""

    turn: np.ndarray
    shift: np.ndarray

    def apply(self, sites: np.ndarray) -> np.ndarray:
        return sites @ self.turn.T + self.shift

    def then(self, other: Placement) -> Placement:
        return Placement(other.turn @ self.turn, other.apply(self.shift))

    def equals(self, other: Placement) -> bool:
        return np.array_equal(self.turn, other.turn) and np.array_equal(self.shift, other.shift)

    def directions(self, detection: Detection) -> np.ndarray:
        """(2, 2) the plate's X and Y as unit columns in the image."""
        axes = detection.axes @ self.turn.T
        return axes / np.linalg.norm(axes, axis=0)

    def is_mirrored(self, detection: Detection) -> bool:
        """Whether the plate is then seen from behind, or in a mirror."""
        return bool(np.linalg.det(self.directions(detection)) > 0)

    def likeness(self, detection: Detection, directions: np.ndarray) -> float:
        """How well its directions agree with others, up to 3. Y counts twice: a camera behind the plate shares it."""
        return float((self.directions(detection) * directions).sum(axis=0) @ [1, 2])


def upright(detection: Detection) -> Placement:
    """The turn that makes X point to the right and Y up, as nearly as it can."""
    unmirrored = [each for turn in TURNS if not (each := Placement(turn, np.zeros(2, int))).is_mirrored(detection)]
    return max(unmirrored, key=lambda each: each.likeness(detection, UPRIGHT))


def placements_through(own: np.ndarray, places: np.ndarray, share: float = 0.9) -> list[Placement]:
    """Return the placements that take a `share` of (n, 2) own sites near the (n, 2) places, all in half spacings."""
    found = []
    for turn in TURNS:
        shifts = places - own @ turn.T
        shift = np.rint(np.median(shifts, axis=0)).astype(int)
        if (
            np.quantile(np.linalg.norm(shifts - shift, axis=1), share) < 2 * _OFF_GRID
            and (shift[0] - shift[1]) % 2 == 0
        ):
            found.append(Placement(turn, shift))
    return found
