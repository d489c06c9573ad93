"""A pixel's line of sight through a rig, for kernels: cubics in a parameter s from 0 to 1.

`curves` (3 + 2 cameras, 4) has the powers of s for x, y and z in voxels, and then for each camera's column and row.
"""

from __future__ import annotations

import numpy as np

from jointpiv.cameras.rig import Rig, project_lanes
from jointpiv.compute.jit import Real, inline
from jointpiv.compute.simd import WIDE, load_wide, store
from jointpiv.compute.threads import serial_blas

ROOM = (5, WIDE)  # the shape of the float32 array that `trace` works in

_CURVED_MARGIN = 8  # voxels by which a distorted line of sight may stray from the nearest pinhole's

_NODES = np.array([0.0, 0.25, 0.75, 1.0])  # Chebyshev's, which keep a cubic's error even
with serial_blas():
    _TO_CUBIC = np.linalg.inv(np.vander(_NODES, increasing=True))


@inline
def cubic(curves: np.ndarray, curve: int, s: Real) -> Real:
    """One of the curves at a number, or at a vector of them."""
    return curves[curve, 0] + s * (curves[curve, 1] + s * (curves[curve, 2] + s * curves[curve, 3]))


@inline
def trace(
    rig: Rig, camera: int, column: float, row: float, box: np.ndarray, room: np.ndarray, curves: np.ndarray
) -> bool:
    """Fill `curves` with the part of a pixel's line of sight in a (2, 3) box. Returns False if it misses that.

    Lane n of `room`'s first three rows holds node n, and lanes 4 + n, 8 + n and 12 + n that node moved along an axis.
    """
    point, heading = _pinholes_line(rig.matrices, camera, column, row)
    margin = _CURVED_MARGIN * (rig.degree > 1)
    enter = -1e30
    leave = 1e30
    for axis in range(3):
        slope = heading[axis] if abs(heading[axis]) > 1e-12 else 1e-12
        low = (box[0, axis] - margin - point[axis]) / slope
        high = (box[1, axis] + margin - point[axis]) / slope
        enter = max(enter, min(low, high))
        leave = min(leave, max(low, high))
    if not enter < leave:
        return False
    for axis in range(3):
        for node in range(4):
            room[axis, node] = point[axis] + (enter + _NODES[node] * (leave - enter)) * heading[axis]
    for _ in range(2 if rig.degree > 1 else 0):
        _newton_step(rig, camera, column, row, room)
    for axis in range(3):
        _through_nodes(room, axis, curves, axis)
    for k in range(len(rig.matrices)):
        _project_room(rig, k, room)
        _through_nodes(room, 3, curves, 3 + 2 * k)
        _through_nodes(room, 4, curves, 4 + 2 * k)
    return True


@inline
def _cross(a: tuple[float, ...], b: tuple[float, ...]) -> tuple[float, float, float]:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _plane(matrices: np.ndarray, k: int, axis: int, pixel: float) -> tuple[float, float, float, float]:
    """The normal and offset of the points that a pinhole sees at one column or row."""
    return (
        matrices[k, axis, 0] - pixel * matrices[k, 2, 0],
        matrices[k, axis, 1] - pixel * matrices[k, 2, 1],
        matrices[k, axis, 2] - pixel * matrices[k, 2, 2],
        matrices[k, axis, 3] - pixel * matrices[k, 2, 3],
    )


@inline
def _pinholes_line(matrices: np.ndarray, k: int, column: float, row: float) -> tuple[tuple[float, ...], ...]:
    """A point and the direction of the line on which the nearest pinhole's two planes meet."""
    a = _plane(matrices, k, 0, column)
    b = _plane(matrices, k, 1, row)
    heading = _cross(a, b)
    square = heading[0] ** 2 + heading[1] ** 2 + heading[2] ** 2
    x, y, z = _cross((b[3] * a[0] - a[3] * b[0], b[3] * a[1] - a[3] * b[1], b[3] * a[2] - a[3] * b[2]), heading)
    return (x / square, y / square, z / square), heading


@inline
def _project_room(rig: Rig, camera: int, room: np.ndarray) -> None:
    """Rows 3 and 4 <- the columns and rows of the points in rows 0 to 2."""
    columns, rows = project_lanes(rig, camera, load_wide(room, 0), load_wide(room, WIDE), load_wide(room, 2 * WIDE))
    store(room, 3 * WIDE, columns)
    store(room, 4 * WIDE, rows)


@inline
def _newton_step(rig: Rig, camera: int, column: float, row: float, room: np.ndarray) -> None:
    """Move each node by the shortest way towards the true line of sight."""
    for axis in range(3):
        for lane in range(4, WIDE):
            room[axis, lane] = room[axis, lane % 4] + np.float32(lane // 4 == axis + 1)
    _project_room(rig, camera, room)
    for node in range(4):
        across = (
            room[3, 4 + node] - room[3, node],
            room[3, 8 + node] - room[3, node],
            room[3, 12 + node] - room[3, node],
        )
        down = (
            room[4, 4 + node] - room[4, node],
            room[4, 8 + node] - room[4, node],
            room[4, 12 + node] - room[4, node],
        )
        xx = across[0] * across[0] + across[1] * across[1] + across[2] * across[2]
        xy = across[0] * down[0] + across[1] * down[1] + across[2] * down[2]
        yy = down[0] * down[0] + down[1] * down[1] + down[2] * down[2]
        right = (column - room[3, node]) / (xx * yy - xy * xy)
        below = (row - room[4, node]) / (xx * yy - xy * xy)
        for axis in range(3):
            room[axis, node] += across[axis] * (yy * right - xy * below) + down[axis] * (xx * below - xy * right)


@inline
def _through_nodes(room: np.ndarray, source: int, curves: np.ndarray, curve: int) -> None:
    for power in range(4):
        coefficient = 0.0
        for node in range(4):
            coefficient += _TO_CUBIC[power, node] * room[source, node]
        curves[curve, power] = coefficient
