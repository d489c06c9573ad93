"""The data term of variational flow between two volumes (Lasinger et al. 2017): squared differences in windows."""

from __future__ import annotations

import numpy as np

from jointpiv.baselines.mart import Tomogram
from jointpiv.compute.jit import Real, inline, kernel, span
from jointpiv.compute.threads import in_pieces

_RADIUS = 2  # nodes: a window of 5^3 holds one particle whole
_LONGEST_STEP = 1.0  # nodes; the volumes are linear only that far
_PER_AXIS = 2.5  # one axis has a third of the squared gradient; taking a little more damps the step


def linearise(
    first: Tomogram, second: Tomogram, points: np.ndarray, displacements: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For windows at (n, 3) points and their (n, 3) displacements: a Gauss-Newton step, and its (n,) variance."""
    nodes = np.rint((points - first.origin) / first.step).astype(np.int64)
    out = np.empty((len(points), 4))
    in_pieces(
        _linearise,
        len(points),
        first.values,
        second.values,
        nodes,
        displacements.astype(float) / first.step,
        out,
        grain=1024,
    )
    return np.clip(out[:, :3], -_LONGEST_STEP, _LONGEST_STEP) * first.step, out[:, 3] * first.step**2


@inline
def _at(values: np.ndarray, i: int, j: int, k: int) -> Real:
    inside = (0 <= i < values.shape[0]) & (0 <= j < values.shape[1]) & (0 <= k < values.shape[2])
    return values[i, j, k] if inside else np.float32(0)


@kernel
def _linearise(
    start: int,
    stop: int,
    first: np.ndarray,
    second: np.ndarray,
    nodes: np.ndarray,
    displacements: np.ndarray,
    out: np.ndarray,
) -> None:
    side = 2 * _RADIUS + 3
    here = np.zeros((side, side, side))
    there = np.zeros((side, side, side))
    for n in span(start, stop):
        x = nodes[n, 0] - side // 2
        y = nodes[n, 1] - side // 2
        z = nodes[n, 2] - side // 2
        u = int(np.floor(displacements[n, 0]))
        v = int(np.floor(displacements[n, 1]))
        w = int(np.floor(displacements[n, 2]))
        du = displacements[n, 0] - u
        dv = displacements[n, 1] - v
        dw = displacements[n, 2] - w
        for m in range(side**3):
            i = m // side**2
            j = m // side % side
            k = m % side
            here[i, j, k] = _at(first, x + i, y + j, z + k)
            there[i, j, k] = 0.0
            for corner in range(8):
                a = corner // 4
                b = corner // 2 % 2
                c = corner % 2
                weight = (du if a else 1 - du) * (dv if b else 1 - dv) * (dw if c else 1 - dw)
                there[i, j, k] += weight * _at(second, x + i + u + a, y + j + v + b, z + k + w + c)
        px = 0.0
        py = 0.0
        pz = 0.0
        square = 0.0
        curvature = 1e-12
        for i in range(1, side - 1):
            for j in range(1, side - 1):
                for k in range(1, side - 1):
                    gx = (here[i + 1, j, k] - here[i - 1, j, k] + there[i + 1, j, k] - there[i - 1, j, k]) / 4
                    gy = (here[i, j + 1, k] - here[i, j - 1, k] + there[i, j + 1, k] - there[i, j - 1, k]) / 4
                    gz = (here[i, j, k + 1] - here[i, j, k - 1] + there[i, j, k + 1] - there[i, j, k - 1]) / 4
                    difference = here[i, j, k] - there[i, j, k]
                    px = px + gx * difference
                    py = py + gy * difference
                    pz = pz + gz * difference
                    curvature += (gx * gx + gy * gy + gz * gz) / _PER_AXIS
                    square += difference * difference
        out[n, 0] = px / curvature
        out[n, 1] = py / curvature
        out[n, 2] = pz / curvature
        out[n, 3] = square / curvature
