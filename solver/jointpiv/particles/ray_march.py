"""Marching along a peak's line of sight, to find the depths at which every view is bright.

A point's score is its min-LOS intensity: the least that any view shows where the point projects. Unlike the
paper's triangulation (its section 3.2), this needs no peak in the other cameras, where particle images overlap.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jointpiv import limits
from jointpiv.cameras.rig import Rig, project_into, project_with_slopes, shifted
from jointpiv.compute.jit import Real, clamp, inline, kernel, span
from jointpiv.compute.threads import in_pieces, serial_blas, thread_map
from jointpiv.flow.field import Flow
from jointpiv.flow.spline import Spline, value_at
from jointpiv.images.flags import MASKED
from jointpiv.volume import Volume
from jointpiv.walls.shadows import NO_SHADOWS, Shadows, is_hidden

_UNSEEN = np.float32(1e9)  # stands at a masked pixel, so that it is never the darkest view
_ANY_UNSEEN = np.float32(1e3)  # above any intensity; an interpolated value above it has touched a masked pixel
_STRIDE = 1.0  # pixels per step, in the camera where the line is longest: no particle image fits between two steps
_LENIENCE = np.float32(1.3)  # the flow is off by about half a voxel, where a particle image has 1 / 1.3 of its peak
_MOST_STEPS = 1 << 14  # the diagonal of the largest image that the limits allow
_CURVED_MARGIN = 8  # voxels by which a distorted line of sight may stray from the nearest pinhole's

# A line of sight is a cubic in a parameter from 0 to 1. These nodes are Chebyshev's, which keep its error even.
_NODES = np.array([0.0, 0.25, 0.75, 1.0])
with serial_blas():
    _TO_CUBIC = np.linalg.inv(np.vander(_NODES, increasing=True))
_NO_FLOW = Spline(np.zeros((3, 8, 8, 8), np.float32), np.zeros(3, np.float32), np.ones(3, np.float32))


class _Search(NamedTuple):
    """What `_march` works on. `reach` is the (2, 3) box that is marched through, and `domain` that of the answers.

    `shake` (cameras, 2) is how many pixels further the other exposure's images lie.
    """

    images: np.ndarray
    rig: Rig
    camera: int
    exposure: int
    floor: np.float32
    reach: np.ndarray
    domain: np.ndarray
    guided: bool
    sure_cameras: int
    fewest_cameras: int
    flow: Spline
    shake: np.ndarray
    shadows: Shadows


def with_masks_marked(images: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """A copy of (views, rows, columns) images to march on, in which masked pixels count neither for nor against."""
    marked = np.empty_like(images)

    def fill(view: int) -> None:
        np.copyto(marked[view], images[view])
        np.copyto(marked[view], _UNSEEN, where=flags[view] == MASKED)

    thread_map(fill, range(len(images)))
    return marked


def march_rays(
    images: np.ndarray, rig: Rig, view: int, peaks: np.ndarray, floor: float, domain: Volume, depths: int,
    flow: Flow | None = None, longest: float = 0.0, shake: np.ndarray | None = None,
    shadows: Shadows = NO_SHADOWS,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The best `depths` points above `floor` on the line of sight of each of one view's (m, 3) peaks.

    `images` come from `with_masks_marked`. Returns (n, exposures, 3) positions in voxels, and their (n,) scores. With a
    `flow`, whose `longest` displacement is given, both exposures count; without, only the view's own. `shake` and
    `shadows` are as in `Observations`.
    """
    rows = candidates_by_peak(images, rig, view, peaks, floor, domain, depths, flow, longest, shake, shadows)
    rows = rows.reshape(-1, 7)
    rows = rows[rows[:, 6] > 0]
    return rows[:, :6].reshape(-1, 2, 3)[:, : 2 if flow else 1], rows[:, 6]


def candidates_by_peak(
    images: np.ndarray, rig: Rig, view: int, peaks: np.ndarray, floor: float, domain: Volume, depths: int,
    flow: Flow | None = None, longest: float = 0.0, shake: np.ndarray | None = None,
    shadows: Shadows = NO_SHADOWS,
) -> np.ndarray:  # fmt: skip
    """As `march_rays`, but (m, depths, 7): both positions and the score, best first, and zero where there is none."""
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
    search = _Search(
        images, rig, camera, exposure, np.float32(floor), *boxes, bool(flow), sure, fewest, spline, to_other, shadows
    )
    found = np.zeros((len(peaks), depths, 7), np.float32)
    in_pieces(_march, len(peaks), search, peaks, found, grain=256)
    return found


@inline
def _sample(images: np.ndarray, view: int, column: float, row: float) -> float:
    """One view's bilinear value at a pixel, which is clamped to the image."""
    x = clamp(column, np.float32(0), np.float32(images.shape[2] - 2))
    y = clamp(row, np.float32(0), np.float32(images.shape[1] - 2))
    i = np.uint32(x)
    j = np.uint32(y)
    v = np.uint32(view)
    one = np.uint32(1)
    right = x - np.float32(i)
    down = y - np.float32(j)
    upper = images[v, j, i] + right * (images[v, j, i + one] - images[v, j, i])
    lower = images[v, j + one, i] + right * (images[v, j + one, i + one] - images[v, j + one, i])
    return upper + down * (lower - upper)


@inline
def _sample_along(
    image: np.ndarray, curves: np.ndarray, steps: np.ndarray, count: int, stride: float,
    taps: tuple[np.ndarray, np.ndarray, np.ndarray], values: np.ndarray,
) -> None:  # fmt: skip
    """`_sample` at some steps of the curve (curves[0], curves[1]). The first loop is vectorised."""
    corners, rights, downs = taps
    width = np.int32(image.shape[1])
    zero = np.float32(0)
    widest = np.float32(image.shape[1] - 2)
    lowest = np.float32(image.shape[0] - 2)
    x0 = curves[0, 0]
    x1 = curves[0, 1]
    x2 = curves[0, 2]
    x3 = curves[0, 3]
    y0 = curves[1, 0]
    y1 = curves[1, 1]
    y2 = curves[1, 2]
    y3 = curves[1, 3]
    for n in range(count):
        s = np.float32(steps[n]) * stride
        x = clamp(x0 + s * (x1 + s * (x2 + s * x3)), zero, widest)
        y = clamp(y0 + s * (y1 + s * (y2 + s * y3)), zero, lowest)
        i = np.int32(x)
        j = np.int32(y)
        corners[n] = j * width + i
        rights[n] = x - np.float32(i)
        downs[n] = y - np.float32(j)
    row = np.uint64(0)
    below = np.uint64(width)
    beside = np.uint64(1)
    for n in range(count):
        at = np.uint64(corners[n])  # a flat offset, read through the first row
        upper = image[row, at] + rights[n] * (image[row, at + beside] - image[row, at])
        lower = image[row, at + below] + rights[n] * (image[row, at + below + beside] - image[row, at + below])
        values[n] = upper + downs[n] * (lower - upper)


@inline
def _cubic(curves: np.ndarray, curve: int, s: float) -> float:
    return curves[curve, 0] + s * (curves[curve, 1] + s * (curves[curve, 2] + s * curves[curve, 3]))


@inline
def _trace(
    search: _Search, column: float, row: float, line: np.ndarray, projected: np.ndarray, curves: np.ndarray
) -> bool:
    """Fill `curves` with a pixel's line of sight: cubics for x, y, z and each camera's column and row.

    Returns False if it misses the box. `line` (3, 3) is room for its direction, a moving point, and a fixed one.
    """
    m = search.rig.matrices[search.camera]
    k = search.camera
    for axis in range(3):  # the line on which the nearest pinhole's two planes meet
        b = (axis + 1) % 3
        c = (axis + 2) % 3
        first_b = m[0, b] - column * m[2, b]
        first_c = m[0, c] - column * m[2, c]
        second_b = m[1, b] - row * m[2, b]
        second_c = m[1, c] - row * m[2, c]
        line[0, axis] = first_b * second_c - first_c * second_b
        line[1, axis] = (m[1, 3] - row * m[2, 3]) * (m[0, axis] - column * m[2, axis])
        line[1, axis] -= (m[0, 3] - column * m[2, 3]) * (m[1, axis] - row * m[2, axis])
    square = line[0, 0] ** 2 + line[0, 1] ** 2 + line[0, 2] ** 2
    enter = -1e30
    leave = 1e30
    for axis in range(3):
        b = (axis + 1) % 3
        c = (axis + 2) % 3
        line[2, axis] = (line[1, b] * line[0, c] - line[1, c] * line[0, b]) / square
        heading = line[0, axis] if abs(line[0, axis]) > 1e-12 else 1e-12
        low = (search.reach[0, axis] - _CURVED_MARGIN * (search.rig.degree > 1) - line[2, axis]) / heading
        high = (search.reach[1, axis] + _CURVED_MARGIN * (search.rig.degree > 1) - line[2, axis]) / heading
        enter = max(enter, min(low, high))
        leave = min(leave, max(low, high))
    if not enter < leave:
        return False
    for curve in range(len(curves)):
        for power in range(4):
            curves[curve, power] = 0
    for node in range(4):
        along = enter + _NODES[node] * (leave - enter)
        for axis in range(3):
            line[1, axis] = line[2, axis] + along * line[0, axis]
        for _ in range(2 if search.rig.degree > 1 else 0):  # Newton steps onto the true line of sight
            project_with_slopes(search.rig, line[1, 0], line[1, 1], line[1, 2], projected)
            xx = 0.0
            xy = 0.0
            yy = 0.0
            for axis in range(3):
                xx += projected[axis, 0, k] ** 2
                xy += projected[axis, 0, k] * projected[axis, 1, k]
                yy += projected[axis, 1, k] ** 2
            right = (column - projected[3, 0, k]) / (xx * yy - xy * xy)
            down = (row - projected[3, 1, k]) / (xx * yy - xy * xy)
            for axis in range(3):
                line[1, axis] += projected[axis, 0, k] * (yy * right - xy * down) + projected[axis, 1, k] * (
                    xx * down - xy * right
                )
        project_into(search.rig, line[1, 0], line[1, 1], line[1, 2], projected, 0)
        for curve in range(len(curves)):
            value = line[1, curve] if curve < 3 else projected[0, (curve - 3) % 2, (curve - 3) // 2]
            for power in range(4):
                curves[curve, power] += _TO_CUBIC[power, node] * value
    return True


@inline
def _other_exposure(search: _Search, x: float, y: float, z: float, pixels: np.ndarray) -> Real:
    """The score of a point in the exposure that is not marched in, or 0 if too few cameras see it."""
    cameras = len(search.rig.matrices)
    project_into(search.rig, x, y, z, pixels, 0)
    least = _UNSEEN
    seeing = 0
    for k in range(cameras):
        column = pixels[0, 0, k] + search.shake[k, 0]
        row = pixels[0, 1, k] + search.shake[k, 1]
        value = _sample(search.images, (1 - search.exposure) * cameras + k, column, row)
        value = _UNSEEN if is_hidden(search.shadows, k, x, y, z) else value
        least = min(least, value)
        seeing += 1 if value < _ANY_UNSEEN else 0
    return _LENIENCE * least if seeing >= 2 else np.float32(0)


@inline
def _in_view(search: _Search, x: float, y: float, z: float, seeing: int) -> bool:
    """Whether the marching camera sees a point, and the `seeing` cameras are three, or all that no body hides."""
    free = 0
    for k in range(len(search.rig.matrices)):
        free += not is_hidden(search.shadows, k, x, y, z)
    return seeing >= min(search.sure_cameras, free) and not is_hidden(search.shadows, search.camera, x, y, z)


@kernel
def _march(start: int, stop: int, search: _Search, peaks: np.ndarray, found: np.ndarray) -> None:
    """found <- as `candidates_by_peak` returns it."""
    cameras = len(search.rig.matrices)
    images = search.images
    floor = search.floor
    line = np.zeros((3, 3))
    projected = np.zeros((4, 2, search.rig.coefficients.shape[2]), np.float32)
    curves = np.zeros((3 + 2 * cameras, 4), np.float32)
    alive = np.zeros(_MOST_STEPS + 1, np.int32)
    least = np.zeros(_MOST_STEPS + 1, np.float32)
    unseen = np.zeros(_MOST_STEPS + 1, np.int32)
    values = np.zeros(_MOST_STEPS + 1, np.float32)
    taps = np.zeros(_MOST_STEPS, np.uint32), np.zeros(_MOST_STEPS, np.float32), np.zeros(_MOST_STEPS, np.float32)
    for peak in range(start, stop):
        if not _trace(search, peaks[peak, 0], peaks[peak, 1], line, projected, curves):
            continue
        longest = 0.0
        for curve in range(3, len(curves), 2):
            across = _cubic(curves, curve, 1.0) - curves[curve, 0]
            longest = max(longest, across**2 + (_cubic(curves, curve + 1, 1.0) - curves[curve + 1, 0]) ** 2)
        count = int(clamp(np.sqrt(longest) / _STRIDE + 2, 2.0, _MOST_STEPS))
        stride = np.float32(1 / (count - 1))
        for n in range(count):
            alive[n] = n
            least[n] = _ANY_UNSEEN
            unseen[n] = 0

        for other in range(1, cameras):  # each camera thins out the steps, without a branch to mispredict
            k = (search.camera + other) % cameras
            kept = np.uint64(0)
            _sample_along(
                images[search.exposure * cameras + k], curves[3 + 2 * k :], alive, count, stride, taps, values
            )
            for n in span(0, count if len(search.shadows.views) else 0):
                s = alive[n] * stride
                if is_hidden(search.shadows, k, _cubic(curves, 0, s), _cubic(curves, 1, s), _cubic(curves, 2, s)):
                    values[n] = _UNSEEN
            for n in span(0, count):
                value = values[n]
                masked = unseen[n] + (value > _ANY_UNSEEN)
                alive[kept] = alive[n]
                least[kept] = min(least[n], value)
                unseen[kept] = masked
                kept += np.uint64((value >= floor) & (masked <= cameras - search.fewest_cameras))
            count = int(kept)

        for n in range(count):  # the local maxima, each placed at the vertex of a parabola
            before = least[n - 1] if n > 0 and alive[n - 1] == alive[n] - 1 else np.float32(0)
            after = least[n + 1] if n + 1 < count and alive[n + 1] == alive[n] + 1 else np.float32(0)
            score = least[n]
            if score <= before or score < after or score <= found[peak, -1, 6]:
                continue
            s = (alive[n] + (before - after) / (2 * ((before - score) + (after - score)))) * stride
            x = _cubic(curves, 0, s)
            y = _cubic(curves, 1, s)
            z = _cubic(curves, 2, s)
            if len(search.shadows.views) and not _in_view(search, x, y, z, cameras - unseen[n]):
                continue
            u = np.float32(0)
            v = np.float32(0)
            w = np.float32(0)
            if search.guided:
                u, v, w = value_at(search.flow, x, y, z)
                if search.exposure:
                    u, v, w = value_at(search.flow, x - u, y - v, z - w)
                    x = x - u
                    y = y - v
                    z = z - w
                ahead = 1 - search.exposure
                score = min(score, _other_exposure(search, x + ahead * u, y + ahead * v, z + ahead * w, projected))
            box = search.domain
            inside = box[0, 0] <= x <= box[1, 0] and box[0, 1] <= y <= box[1, 1] and box[0, 2] <= z <= box[1, 2]
            if inside and score >= floor and score > found[peak, -1, 6]:
                slot = found.shape[1] - 1
                while slot > 0 and score > found[peak, slot - 1, 6]:
                    for m in range(7):
                        found[peak, slot, m] = found[peak, slot - 1, m]
                    slot -= 1
                found[peak, slot, 0] = x
                found[peak, slot, 1] = y
                found[peak, slot, 2] = z
                found[peak, slot, 3] = x + u
                found[peak, slot, 4] = y + v
                found[peak, slot, 5] = z + w
                found[peak, slot, 6] = score
        for slot in range(found.shape[1]):
            found[peak, slot, 6] = min(found[peak, slot, 6], peaks[peak, 2])
