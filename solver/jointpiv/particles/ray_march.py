"""Marching along a peak's line of sight, to find the depths at which every view is bright.

A point's score is its min-LOS intensity: the least that any view shows where the point projects. Unlike the
paper's triangulation (its section 3.2), this needs no peak in the other cameras, where particle images overlap.

Noise often darkens a faint particle's darkest view. So a search may ask for the mean of the other views instead, in
which none counts for much more than the peak itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv import limits
from jointpiv.cameras.rig import Rig, project_lanes, shifted
from jointpiv.cameras.sight_lines import ROOM, cubic, trace
from jointpiv.compute.cells import sort_into_cells
from jointpiv.compute.jit import Real, clamp, inline, kernel, signed, span
from jointpiv.compute.simd import WIDE, load_wide, stay_scalar, store
from jointpiv.compute.threads import in_pieces, thread_map
from jointpiv.flow.field import Flow
from jointpiv.flow.spline import Spline, value_at
from jointpiv.images.flags import MASKED
from jointpiv.volume import Volume
from jointpiv.walls.shadows import NO_SHADOWS, Shadows, is_hidden

_UNSEEN = np.float32(1e9)  # stands at a masked pixel, so that it is never the darkest view
_ANY_UNSEEN = np.float32(1e3)  # above any intensity; an interpolated value above it has touched a masked pixel
_STRIDE = 1.0  # pixels per step, in the camera where the line is longest: no particle image fits between two steps
_LENIENCE = np.float32(1.3)  # the flow is off by about half a voxel, where a particle image has 1 / 1.3 of its peak
_OF_PEAK = np.float32(0.25)  # the least mean: speckle seldom makes one view four times as bright as the others
_BEYOND_PEAK = np.float32(0.15)  # of a view's light above the peak's: enough to give a bright point a top
_MOST_STEPS = 1 << 14  # the diagonal of the largest image that the limits allow
_TILE = 32.0  # pixels: what the lines of sight of such a square cross fits into a processor's second cache
_SCORE = 6  # the column after a candidate's two positions
_OWN_SCORE = 7  # the next, for the score of the exposure that is marched in
_NO_FLOW = Spline(np.zeros((3, 8, 8, 8), np.float32), np.zeros(3, np.float32), np.ones(3, np.float32))


class _Steps(NamedTuple):
    """Room for the steps along one line of sight that are still in the running.

    alive                  their numbers
    least, unseen          the lowest value so far, and the count of cameras that do not see them
    corners, rights, downs in the camera at hand: the pixel as a flat offset, and x and y within it
    values                 what that camera shows
    """

    alive: np.ndarray
    least: np.ndarray
    unseen: np.ndarray
    corners: np.ndarray
    rights: np.ndarray
    downs: np.ndarray
    values: np.ndarray


class _Search(NamedTuple):
    """What `_march` works on. `reach` is the (2, 3) box that is marched through, and `domain` that of the answers.

    `shake` (cameras, 2) is how many pixels further the other exposure's images lie.
    """

    images: np.ndarray
    rig: Rig
    camera: int
    exposure: int
    floor: np.float32
    least_mean: np.float32
    reach: np.ndarray
    domain: np.ndarray
    guided: bool
    sure_cameras: int
    fewest_cameras: int
    flow: Spline
    shake: np.ndarray
    shadows: Shadows


def with_masks_marked(images: np.ndarray, flags: np.ndarray, in_place: bool = False) -> np.ndarray:
    """Return (views, rows, columns) images to march on, in which masked pixels count neither for nor against."""
    marked = images if in_place else np.empty_like(images)
    thread_map(lambda view: _mark(images[view], flags[view], marked[view]), range(len(images)))
    return marked


@kernel
def _mark(image: np.ndarray, flags: np.ndarray, out: np.ndarray) -> None:
    for j in span(0, len(image)):
        for i in span(0, image.shape[1]):
            value = image[j, i]
            out[j, i] = _UNSEEN if flags[j, i] == MASKED else value


def march_rays(
    images: np.ndarray, rig: Rig, view: int, peaks: np.ndarray, floor: float, domain: Volume, depths: int,
    flow: Flow | None = None, longest: float = 0.0, shake: np.ndarray | None = None,
    shadows: Shadows = NO_SHADOWS, least_mean: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The best `depths` points above `floor` on the line of sight of each of one view's (m, 3) peaks.

    `images` come from `with_masks_marked`. Returns (n, exposures, 3) positions in voxels, and their (n,) scores. With a
    `flow`, whose `longest` displacement is given, both exposures count; without, only the view's own. `shake` and
    `shadows` are as in `Observations`. With a `least_mean`, the score is the mean, and must reach that. So must that of
    the view's own exposure alone, whose views must each reach the `floor` too.
    """
    rows = candidates_by_peak(
        images, rig, view, peaks, floor, domain, depths, flow, longest, shake, shadows, least_mean
    )
    rows = rows.reshape(-1, 7)
    rows = rows[rows[:, 6] > 0]
    return rows[:, :6].reshape(-1, 2, 3)[:, : 2 if flow else 1], rows[:, 6]


def candidates_by_peak(
    images: np.ndarray, rig: Rig, view: int, peaks: np.ndarray, floor: float, domain: Volume, depths: int,
    flow: Flow | None = None, longest: float = 0.0, shake: np.ndarray | None = None,
    shadows: Shadows = NO_SHADOWS, least_mean: float = 0.0,
) -> np.ndarray:  # fmt: skip
    """March as `march_rays` does. Return (m, depths, 7) positions and scores, best first, and zero for none."""
    exposure, camera = divmod(view, len(rig.matrices))
    reach = domain.grown(longest * exposure)
    boxes = np.array([reach.min, reach.max]), np.array([domain.min, domain.max])
    spline = flow.spline if flow else _NO_FLOW
    to_other = np.zeros((len(rig.matrices), 2), np.float32)
    if shake is not None:
        by_exposure = shake.reshape(-1, *to_other.shape)
        rig = shifted(rig, by_exposure[exposure])
        to_other += by_exposure[exposure - 1] - by_exposure[exposure]
    sure = min(limits.SURE_CAMERAS, len(rig.matrices))
    # In a body's shadow two cameras must do. The other exposure then takes the place of a third.
    fewest = limits.FEWEST_CAMERAS if flow and len(shadows.views) else sure
    floors = np.float32(floor), np.float32(least_mean)
    search = _Search(
        images, rig, camera, exposure, *floors, *boxes, bool(flow), sure, fewest, spline, to_other, shadows
    )
    found = np.zeros((len(peaks), depths, 7), np.float32)
    in_pieces(_march, len(peaks), search, _screens(search), peaks, _by_tile(peaks), found, grain=256)
    return found


def _by_tile(peaks: np.ndarray) -> np.ndarray:
    """(m,) an order of the peaks in which lines of sight that follow each other cross the same pixels."""
    return sort_into_cells(peaks * np.array([1, 1, 0], np.float32), _TILE).order


def _screens(search: _Search) -> np.ndarray:
    """(cameras, rows, columns) bool: whether a pixel, or one right of or below it, reaches the floor.

    Most steps fail this in some camera, and one byte tells so more cheaply than interpolating.
    """
    cameras = len(search.rig.matrices)
    images = search.images[search.exposure * cameras :]
    screens = np.empty((cameras, *images.shape[1:]), bool)
    thread_map(lambda k: _screen(images[k], search.floor, screens[k]), set(range(cameras)) - {search.camera})
    return screens


@kernel
def _screen(image: np.ndarray, floor: float, out: np.ndarray) -> None:
    one = np.uint64(1)
    for j in span(0, len(image) - 1):
        for i in span(0, image.shape[1] - 1):
            upper = (image[j, i] >= floor) | (image[j, i + one] >= floor)
            out[j, i] = upper | (image[j + one, i] >= floor) | (image[j + one, i + one] >= floor)


@inline
def _tap(images: np.ndarray, column: Real, row: Real, steps: _Steps, n: int) -> None:
    """Note where step n falls in an image, to which it is clamped."""
    x = clamp(column, np.float32(0), np.float32(images.shape[2] - 2))
    y = clamp(row, np.float32(0), np.float32(images.shape[1] - 2))
    i = np.int32(x)
    j = np.int32(y)
    steps.corners[n] = j * np.int32(images.shape[2]) + i
    steps.rights[n] = x - np.float32(i)
    steps.downs[n] = y - np.float32(j)


@inline
def _tap_along(search: _Search, curves: np.ndarray, k: int, steps: _Steps, count: int, stride: Real) -> None:
    """`_tap` for the living steps in camera k. The loop is vectorised."""
    x0, x1, x2, x3 = _powers(curves, 3 + 2 * k)
    y0, y1, y2, y3 = _powers(curves, 4 + 2 * k)
    for n in span(0, count):
        s = np.float32(steps.alive[n]) * stride
        _tap(search.images, x0 + s * (x1 + s * (x2 + s * x3)), y0 + s * (y1 + s * (y2 + s * y3)), steps, n)


@inline
def _powers(curves: np.ndarray, curve: int) -> tuple[Real, ...]:
    return curves[curve, 0], curves[curve, 1], curves[curve, 2], curves[curve, 3]


@inline
def _tapped(images: np.ndarray, view: int, steps: _Steps, n: int) -> Real:
    """One view's bilinear value at a tap."""
    v = np.uint64(view)
    at = np.uint64(steps.corners[n])  # a flat offset, read through the first row
    below = at + np.uint64(images.shape[2])
    beside = np.uint64(1)
    upper = images[v, 0, at] + steps.rights[n] * (images[v, 0, at + beside] - images[v, 0, at])
    lower = images[v, 0, below] + steps.rights[n] * (images[v, 0, below + beside] - images[v, 0, below])
    return upper + steps.downs[n] * (lower - upper)


@inline
def _is_shaded(search: _Search, k: int, curves: np.ndarray, s: Real) -> bool:
    shadows = search.shadows
    return len(shadows.views) > 0 and is_hidden(
        shadows, k, cubic(curves, 0, s), cubic(curves, 1, s), cubic(curves, 2, s)
    )


@inline
def _needed(search: _Search, height: Real) -> Real:
    """The least score on the line of sight of a peak of this height."""
    return max(search.least_mean, _OF_PEAK * height) if search.least_mean > 0 else search.floor


@inline
def _with_view(search: _Search, score: Real, value: Real, height: Real) -> Real:
    """The score after one more view. A mean starts at what is needed, so a view that is not seen leaves it alone."""
    others = np.float32(len(search.rig.matrices) * (1 + search.guided) - 1)
    change = (
        (min(value, height + _BEYOND_PEAK * (value - height)) - _needed(search, height))
        * np.float32(value < _ANY_UNSEEN)
        / others
    )
    return score + change if search.least_mean > 0 else min(score, value)


@inline
def _bright_steps(
    search: _Search, screens: np.ndarray, curves: np.ndarray, steps: _Steps, count: int, height: Real
) -> int:
    """Of `count` even steps, keep those that reach the floor in all other cameras, and return their number.

    Each camera thins them out, without a branch to mispredict: first by its screen, and then by its values.
    """
    cameras = len(search.rig.matrices)
    stride = np.float32(1 / (count - 1))
    for n in span(0, count):
        steps.alive[n] = n
    for other in range(1, cameras):
        k = (search.camera + other) % cameras
        kept = np.uint64(0)
        _tap_along(search, curves, k, steps, count, stride)
        for n in span(0, count):
            step = steps.alive[n]
            passes = screens[np.uint64(k), 0, steps.corners[n]] | _is_shaded(search, k, curves, step * stride)
            steps.alive[kept] = step
            kept += np.uint64(passes)
        count = signed(kept)

    for n in span(0, count):
        steps.least[n] = _needed(search, height) if search.least_mean > 0 else _ANY_UNSEEN
        steps.unseen[n] = 0
    for other in range(1, cameras):
        k = (search.camera + other) % cameras
        kept = np.uint64(0)
        _tap_along(search, curves, k, steps, count, stride)
        for n in span(0, count):
            stay_scalar()
            steps.values[n] = _tapped(search.images, search.exposure * cameras + k, steps, n)
        for n in span(0, count):
            step = steps.alive[n]
            value = _UNSEEN if _is_shaded(search, k, curves, step * stride) else steps.values[n]
            masked = steps.unseen[n] + (value > _ANY_UNSEEN)
            steps.alive[kept] = step
            steps.least[kept] = _with_view(search, steps.least[n], value, height)
            steps.unseen[kept] = masked
            kept += np.uint64((value >= search.floor) & (masked <= cameras - search.fewest_cameras))
        count = signed(kept)
    return count


@inline
def _list_maxima(
    search: _Search, curves: np.ndarray, steps: _Steps, count: int, stride: Real, least: Real, points: np.ndarray
) -> int:
    """points <- the living steps' local maxima from `least` on, each at a parabola's vertex. Returns their number."""
    zero = np.float32(0)
    one = np.uint64(1)
    listed = np.uint64(0)
    steps.alive[count] = -1
    before = zero
    for n in span(0, count):
        adjacent = steps.alive[n + one] == steps.alive[n] + 1
        score = steps.least[n]
        following = steps.least[n + one]
        after = following if adjacent else zero
        steps.values[listed] = np.float32(steps.alive[n]) + np.float32(0.5) * (before - after) / (
            before - score + after - score
        )
        steps.unseen[listed] = steps.unseen[n]
        points[_SCORE, listed] = score
        listed += np.uint64((score > before) & (score >= after) & (score >= least))
        before = score if adjacent else zero
    for at in range(0, signed(listed), WIDE):
        s = load_wide(steps.values, at) * stride
        for axis in range(3):
            store(points, axis * points.shape[1] + at, cubic(curves, axis, s))
            store(points, (3 + axis) * points.shape[1] + at, cubic(curves, axis, s))
    for n in span(0, listed if len(search.shadows.views) else np.uint64(0)):
        seeing = len(search.rig.matrices) - steps.unseen[n]
        points[_SCORE, n] *= _in_view(search, points[0, n], points[1, n], points[2, n], seeing)
    return signed(listed)


@inline
def _in_view(search: _Search, x: float, y: float, z: float, seeing: int) -> bool:
    """Whether the marching camera sees a point, and the `seeing` cameras are three, or all that no body hides."""
    free = 0
    for k in range(len(search.rig.matrices)):
        free += not is_hidden(search.shadows, k, x, y, z)
    return seeing >= min(search.sure_cameras, free) and not is_hidden(search.shadows, search.camera, x, y, z)


@inline
def _follow_flow(search: _Search, points: np.ndarray, count: int) -> None:
    """Move the points of the exposure that is not marched in: q = p + u(p), or p = q - u(p) by two iterations."""
    column = np.uint64(3 * search.exposure)
    other = np.uint64(3 - 3 * search.exposure)
    sign = np.float32(1 - 2 * search.exposure)
    for _ in range(1 + search.exposure):
        for n in span(0, count):
            moves = value_at(search.flow, points[0, n], points[1, n], points[2, n])
            for axis in span(0, 3):
                points[other + axis, n] = points[column + axis, n] + sign * moves[axis]


@inline
def _score_other_exposure(search: _Search, points: np.ndarray, count: int, steps: _Steps, height: Real) -> None:
    """Let each score take in the exposure that is not marched in. It is 0 if too few cameras see it there.

    For a mean, that exposure alone must show half of what is needed. Or a wrong flow would link a bright particle to
    nothing.
    """
    cameras = len(search.rig.matrices)
    first = 3 - 3 * search.exposure
    length = points.shape[1]
    slack = _needed(search, height) * np.float32(cameras / 2 / (2 * cameras - 1))
    for n in span(0, count):
        steps.unseen[n] = 0
        points[_OWN_SCORE, n] = points[_SCORE, n]
    for k in range(cameras):
        for at in range(0, count, WIDE):
            x = load_wide(points, first * length + at)
            y = load_wide(points, (first + 1) * length + at)
            columns, rows = project_lanes(search.rig, k, x, y, load_wide(points, (first + 2) * length + at))
            store(steps.least, at, columns + search.shake[k, 0])
            store(steps.values, at, rows + search.shake[k, 1])
        for n in span(0, count):
            stay_scalar()
            _tap(search.images, steps.least[n], steps.values[n], steps, n)
            value = _tapped(search.images, (1 - search.exposure) * cameras + k, steps, n)
            if len(search.shadows.views) and is_hidden(
                search.shadows, k, points[first, n], points[first + 1, n], points[first + 2, n]
            ):
                value = _UNSEEN
            points[_SCORE, n] = _with_view(search, points[_SCORE, n], _LENIENCE * value, height)
            steps.unseen[n] += not value < _ANY_UNSEEN
    for n in span(0, count):
        shows = search.least_mean == 0 or points[_SCORE, n] >= points[_OWN_SCORE, n] - slack
        points[_SCORE, n] *= shows and cameras - steps.unseen[n] >= 2


@inline
def _keep_best(search: _Search, points: np.ndarray, count: int, found: np.ndarray, peak: int, height: Real) -> None:
    """Sort the points that lie in the domain and reach the floor into a peak's rows of `found`."""
    for n in span(0, count):
        score = points[_SCORE, n]
        passes = (score >= _needed(search, height)) & (score > found[peak, -1, _SCORE])
        for axis in range(3):
            passes &= (search.domain[0, axis] <= points[axis, n]) & (points[axis, n] <= search.domain[1, axis])
        if passes:
            slot = found.shape[1] - 1
            while slot > 0 and score > found[peak, slot - 1, _SCORE]:
                for m in range(_SCORE + 1):
                    found[peak, slot, m] = found[peak, slot - 1, m]
                slot -= 1
            for m in range(_SCORE + 1):
                found[peak, slot, m] = points[m, n]


@inline
def _march_one(
    search: _Search, screens: np.ndarray, curves: np.ndarray, steps: _Steps, points: np.ndarray, found: np.ndarray,
    peak: int, height: Real,
) -> None:  # fmt: skip
    """Each stage takes all of the line's points, so that their waits for memory overlap."""
    longest = 0.0
    for curve in range(3, len(curves), 2):
        across = cubic(curves, curve, 1.0) - curves[curve, 0]
        longest = max(longest, across**2 + (cubic(curves, curve + 1, 1.0) - curves[curve + 1, 0]) ** 2)
    length = int(clamp(np.sqrt(longest) / _STRIDE + 2, 2.0, _MOST_STEPS))
    count = _bright_steps(search, screens, curves, steps, length, height)
    count = _list_maxima(search, curves, steps, count, np.float32(1 / (length - 1)), _needed(search, height), points)
    if search.guided:
        _follow_flow(search, points, count)
        _score_other_exposure(search, points, count, steps, height)
    _keep_best(search, points, count, found, peak, height)


@kernel
def _march(
    start: int, stop: int, search: _Search, screens: np.ndarray, peaks: np.ndarray, order: np.ndarray, found: np.ndarray
) -> None:
    """found <- as `candidates_by_peak` returns it."""
    room = np.zeros(ROOM, np.float32)
    curves = np.zeros((3 + 2 * len(search.rig.matrices), 4), np.float32)
    whole = np.zeros((2, _MOST_STEPS + 3 * WIDE), np.int32)
    real = np.zeros((4, _MOST_STEPS + 3 * WIDE), np.float32)
    steps = _Steps(whole[0], real[0], whole[1], np.zeros(real.shape[1], np.uint32), real[1], real[2], real[3])
    points = np.zeros((_OWN_SCORE + 1, _MOST_STEPS // 2 + 3 * WIDE), np.float32)
    for place in span(start, stop):
        peak = order[place]
        if trace(search.rig, search.camera, peaks[peak, 0], peaks[peak, 1], search.reach, room, curves):
            _march_one(search, screens, curves, steps, points, found, peak, peaks[peak, 2])
            for slot in range(found.shape[1]):
                found[peak, slot, _SCORE] = min(found[peak, slot, _SCORE], peaks[peak, 2])
