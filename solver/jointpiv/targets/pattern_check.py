"""Whether the photographs show a plate, and the one that the target file names."""

from __future__ import annotations

import numpy as np

from jointpiv.errors import InputError
from jointpiv.recording.target import Photograph, Target
from jointpiv.targets.finding.checkerboard import find_corners
from jointpiv.targets.finding.detection import Detection, pattern_in
from jointpiv.targets.labelling.matching import Key

_NAMES = {"dots": "grid of dots", "checkerboard": "checkerboard", "two-level": "two-level plate"}
_MOST_OVAL = 1.3  # print and blur reach 1.1; a hexagonal grid gives 1.7


def check_pattern(target: Target, found: dict[Key, Detection | None]) -> list[str]:
    """Raises InputError if they do not. Of free poses a camera may miss some, and warnings on those are returned."""
    seen = {key: detection for key, detection in found.items() if detection}
    if seen and target.pattern != "checkerboard":
        k, n = max(seen, key=lambda key: seen[key].levels)
        photograph = target.views[k].photographs[n]
        board = find_corners(photograph.read())  # the corners of its squares, or its codes, can pass for dots
        if board and 4 * len(board.nodes) > len(seen[k, n].sites):
            raise _not_found(target, k, photograph, "checkerboard")
        if (
            target.pattern == "dots"
            and np.mean([detection.levels for key, detection in seen.items() if key[0] == k]) > 1.5
        ):
            raise _not_found(target, k, photograph, "two-level")
        if target.pattern == "two-level" and seen[k, n].levels == 1:
            raise _not_found(target, k, photograph, "dots")
    if seen and (ovalness := min(detection.ovalness for detection in seen.values())) > _MOST_OVAL:
        raise InputError(
            f"the dots are {ovalness:.1f} times as long as wide beside their grid, so that grid is not square. Use a "
            "plate with the same spacing along X and Y."
        )
    warnings = []
    for k, view in enumerate(target.views):
        empty = [photograph for n, photograph in enumerate(view.photographs) if (k, n) not in seen]
        if empty and (target.depths or len(empty) == len(view.photographs)):
            raise _not_found(target, k, empty[0], pattern_in(empty[0].read()))
        if empty:
            warnings.append(f"camera {k + 1}: left out as no plate was found: {', '.join(map(str, empty))}.")
    return warnings


def _not_found(target: Target, camera: int, photograph: Photograph, other: str | None) -> InputError:
    cause = (
        f"no {_NAMES[target.pattern]} was found in {photograph}. Replace it with one that shows at least 4 x 3 markers"
    )
    remedy = "or leave it out in all cameras"
    if other and other != target.pattern:
        cause = f"{photograph} shows a {_NAMES[other]}, and no {_NAMES[target.pattern].replace('grid', 'flat grid')}"
        remedy = f'so set pattern = "{other}"'
    return InputError(f"camera {camera + 1}: {cause}, {remedy}.")
