"""The placements of each photograph that agree with the others' marks, with the plate's outline, and with the hints."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from jointpiv.targets.finding.detection import Detection
from jointpiv.targets.finding.lattice import keys_of
from jointpiv.targets.finding.marks import OFFSETS, Marks
from jointpiv.targets.labelling.placement import TURNS, UPRIGHT, Placement, upright

Key = tuple[int, int]  # a camera, and the number of its photograph

_UNLIKE = 0.4  # the correlation of two marks that counts for nothing; different codes have up to this
_ALIKE = 0.9  # and that which counts fully: what one sharp mark has in two cameras
_MISMATCH = -0.3  # of a match: what unlike marks on one site cost. A screw looks different from each side
_MISSING = 0.6  # of a match: what it costs if a mark that several cameras show is plainly not there
_OUTLINE = 1.3  # matches that a whole outline is worth: more than a stain, less than two marks
_LEAST_SCORE = 0.5  # matches; also the margin by which a placement must win
_CONTENDING = 0.5  # of the most matches: placements with fewer are not considered
_CLOSE = 0.2  # of the best score: the margin where there are many marks
_SHORTLIST = 6  # shifts of each turn that are looked at closely
_REFERENCES = 6  # photographs that are tried as the first; one that shows all the marks will do


class Matches(NamedTuple):
    """The `options` of each photograph, one for each turn at most, on the axes of the `reference` photograph.

    One that has none could lie anywhere. `contradicted` are those whose hints disagree with their marks.
    """

    options: dict[Key, list[Placement]]
    reference: Key
    contradicted: list[Key]


class Mosaic:
    """The marks of the photographs that were placed so far, on the plate's axes."""

    def __init__(self) -> None:
        self._marks: dict[tuple[int, ...], list[tuple[int, np.ndarray, float]]] = defaultdict(list)
        self._plain: list[np.ndarray] = []

    def add(self, camera: int, marks: Marks, placement: Placement) -> None:
        patches = _turned(marks.patches, placement.turn)
        for site, patch, strength in zip(placement.apply(marks.sites), patches, marks.strengths, strict=True):
            self._marks[tuple(site)].append((camera, patch, strength))
        self._plain.append(placement.apply(marks.plain))

    def marks(self) -> tuple[Marks, np.ndarray]:
        """The mean marks, without those that most photographs deny; and (m,) which of them several cameras show."""
        sites = np.array(list(self._marks), int).reshape(-1, 2)
        denials = np.sum([np.isin(keys_of(sites), keys_of(plain)) for plain in self._plain], axis=0)
        kept = [(site, seen) for (site, seen), n in zip(self._marks.items(), denials, strict=True) if n <= len(seen)]
        patches = np.array([np.mean([sighting[1] for sighting in seen], axis=0) for _, seen in kept]).reshape(
            -1, len(OFFSETS)
        )
        lengths = np.linalg.norm(patches, axis=1)
        strengths = np.array([np.median([sighting[2] for sighting in seen]) for _, seen in kept]) * lengths
        sites = np.array([site for site, _ in kept], int).reshape(-1, 2)
        shared = np.array([len({sighting[0] for sighting in seen}) > 1 for _, seen in kept], bool) & (
            lengths > 2 * _UNLIKE
        )
        plain = np.unique(np.concatenate(self._plain), axis=0)
        plain = plain[~np.isin(keys_of(plain), keys_of(sites))]
        return Marks(sites, patches / lengths[:, None].clip(1e-9), strengths, plain), shared


def match(detections: dict[Key, Detection], hinted: dict[Key, list[Placement]], pattern: str) -> Matches:
    """From the reference that settles the most photographs. If there are `hinted` placements, the axes are theirs."""
    whole = _whole(detections)

    def promise(key: Key) -> tuple[float, ...]:
        return -len(hinted.get(key, TURNS)), key in whole, len(detections[key].sites)

    def merit(matches: Matches) -> float:
        return sum(1 + 1 / len(option) for option in matches.options.values() if option)

    keys = sorted(hinted or detections, key=promise, reverse=True)
    by_marks = sorted(keys, key=lambda key: -detections[key].marks.weights.sum())
    best = None
    for reference in keys[:1] if hinted else dict.fromkeys(keys[: _REFERENCES // 2] + by_marks[: _REFERENCES // 2]):
        matches = _from_reference(detections, hinted, pattern, whole, reference)
        best = matches if best is None or merit(matches) > merit(best) else best
        if merit(best) == 2 * len(detections):
            break
    assert best is not None
    return best


def _whole(detections: dict[Key, Detection]) -> set[Key]:
    """The photographs that show the whole plate. Its size is that which most show of those that show all its sides."""
    sizes = {key: tuple(sorted(np.ptp(detection.outline, axis=0))) for key, detection in detections.items()}
    counts = Counter(size for key, size in sizes.items() if detections[key].closed)
    if not counts:
        return set()
    usual = max(counts, key=lambda size: (counts[size], size))
    larger = sum(size[0] > usual[0] or size[1] > usual[1] for size in sizes.values())
    whole = {key for key, size in sizes.items() if size == usual}
    return whole if 4 * larger < len(whole) else set()  # or else a window's frame made those sides


def _from_reference(
    detections: dict[Key, Detection], hinted: dict[Key, list[Placement]], pattern: str, whole: set[Key], reference: Key
) -> Matches:
    first = detections[reference]
    start = max(hinted.get(reference, [upright(first)]), key=lambda each: each.likeness(first, UPRIGHT))
    options: dict[Key, list[Placement]] = {key: [] for key in detections} | {reference: [start]}
    outline = np.sort(start.apply(first.outline), axis=0) if reference in whole else None
    mosaic = Mosaic()
    mosaic.add(reference[0], first.marks, start)
    settled = {reference}
    contradicted = []
    count = 0
    while len(settled) > count:
        count = len(settled)
        known = mosaic.marks()
        for key in (key for key in detections if key not in settled):
            own = detections[key]
            found = _best(own, *known, outline if key in whole else None, pattern, start)
            if key in hinted:
                agreed = [placement for placement in hinted[key] if any(map(placement.equals, found))]
                contradicted += [key] * bool(found and not agreed)
                found = agreed or hinted[key]
            options[key] = found
            if len(found) == 1:
                mosaic.add(key[0], own.marks, found[0])
                settled.add(key)
                if outline is None and key in whole:
                    outline = np.sort(found[0].apply(own.outline), axis=0)
    return Matches(options, reference, list(dict.fromkeys(contradicted)))


def _best(
    own: Detection, known: Marks, shared: np.ndarray, outline: np.ndarray | None, pattern: str, start: Placement
) -> list[Placement]:
    """The placements that score about as well as the best. None, if two of those differ only by a shift.

    A nearly symmetric plate matches well in a wrong turn too. So among the good ones it counts against a placement if
    a mark falls where the other side is plain, provided that it is like those that matched and so no stain.
    """
    scored = _by_matches(own, known, outline, pattern, start)
    top, best = max(scored, key=lambda each: each[0], default=(0, start))
    marks = own.marks._replace(patches=_turned(own.marks.patches, best.turn))
    on_site = keys_of(best.apply(marks.sites))[:, None] == keys_of(known.sites)
    matched = marks.patches[(on_site & (marks.patches @ known.patches.T > 1.5 * _UNLIKE)).any(axis=1)]
    own_weights, known_weights = (
        side.weights * ((side.patches @ matched.T).max(axis=1, initial=0) > 2 * _UNLIKE) for side in (marks, known)
    )
    judged = []
    for score, placement in (candidate for candidate in scored if candidate[0] > _CONTENDING * top):
        denied = np.isin(keys_of(known.sites), keys_of(placement.apply(marks.plain)))
        against = own_weights[np.isin(keys_of(placement.apply(marks.sites)), keys_of(known.plain))].sum()
        if score - _MISSING * known.weights[denied & shared].sum() > _LEAST_SCORE:
            judged.append(
                (score - against - np.maximum(known_weights, known.weights * shared)[denied].sum(), placement)
            )
    least = max((score for score, _ in judged), default=0) - max(_LEAST_SCORE, _CLOSE * top)
    close = [placement for score, placement in judged if score > least]
    return close if len({placement.turn.tobytes() for placement in close}) == len(close) else []


def _by_matches(
    own: Detection, known: Marks, outline: np.ndarray | None, pattern: str, start: Placement
) -> list[tuple[float, Placement]]:
    """For each turn, the shifts that lay the most marks on like ones, and the number of those."""
    scored = []
    weights = np.minimum(own.marks.weights[:, None], known.weights)
    for turn in TURNS:
        likeness = _turned(own.marks.patches, turn) @ known.patches.T
        votes = (weights * np.clip((likeness - _UNLIKE) / (_ALIKE - _UNLIKE), _MISMATCH, 1)).ravel()
        shifts = (known.sites - (own.marks.sites @ turn.T)[:, None]).reshape(-1, 2)
        turned = np.sort(own.outline @ turn.T, axis=0)
        if outline is not None and np.array_equal(np.ptp(turned, axis=0), np.ptp(outline, axis=0)):
            shifts = np.r_[shifts, outline[:1] - turned[:1]]
            votes = np.r_[votes, _OUTLINE]
        allowed = _keep_pattern(turn, shifts, pattern, start)
        _, first, groups = np.unique(keys_of(shifts[allowed]), return_index=True, return_inverse=True)
        scores = np.bincount(groups, votes[allowed], len(first))
        best = np.argsort(-scores, kind="stable")[:_SHORTLIST]
        scored += [(float(scores[n]), Placement(turn, shifts[allowed][first[n]])) for n in best]
    return scored


def _keep_pattern(turn: np.ndarray, shifts: np.ndarray, pattern: str, start: Placement) -> np.ndarray:
    """(m,) whether each of (m, 2) shifts takes markers to markers, and dark squares to dark ones."""
    if pattern == "two-level":
        return shifts.sum(axis=1) % 2 == 0
    allowed = ((shifts - start.shift) % 2 == 0).all(axis=1)
    if pattern == "checkerboard":
        allowed &= (turn.sum() + shifts.sum(axis=1) - start.apply(np.ones(2, int)).sum()) % 4 == 0
    return allowed


def _turned(patches: np.ndarray, turn: np.ndarray) -> np.ndarray:
    return patches[:, np.lexsort(np.round(OFFSETS @ turn.T, 6).T[::-1])]
