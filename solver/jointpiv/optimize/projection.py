"""The divergence-free projection of a field on a regular grid (the paper's equations 12 and 20).

D is the mean divergence of the trilinear field in each cell. The projection solves D D^T phi = D u
and returns u - D^T phi. Along each axis D is a difference or an average of neighbours, and the sine
transform diagonalises both, so the solve is direct and exact.
"""

from __future__ import annotations

import numpy as np

from jointpiv.compute.threads import thread_map


def divergence(field: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """D: an (nx, ny, nz, 3) field -> the divergence in its (nx - 1, ny - 1, nz - 1) cells."""

    def term(component: int) -> np.ndarray:
        values = field[..., component]
        for axis in range(3):
            along = np.moveaxis(values, axis, 0)
            values = np.moveaxis(along[1:] - along[:-1] if axis == component else along[1:] + along[:-1], 0, axis)
        return values / float(4 * spacing[component])

    x, y, z = thread_map(term, range(3))
    return x + y + z


def divergence_adjoint(cells: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """D^T."""
    padded = np.pad(cells, 1)

    def term(component: int) -> np.ndarray:
        values = padded
        for axis in range(3):
            along = np.moveaxis(values, axis, 0)
            values = np.moveaxis(along[:-1] - along[1:] if axis == component else along[:-1] + along[1:], 0, axis)
        return values / float(4 * spacing[component])

    return np.stack(thread_map(term, range(3)), axis=-1)


def project_field(field: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The nearest (nx, ny, nz, 3) field with no divergence in any cell, in the field's own precision."""
    sines, differences, averages = [], [], []
    for axis, count in enumerate(field.shape[:3]):
        angles = np.pi * np.arange(1, count) / count
        sines.append((np.sqrt(2 / count) * np.sin(np.outer(angles, np.arange(1, count)))).astype(field.dtype))
        shape = [-1 if other == axis else 1 for other in range(3)]
        differences.append(((2 * np.sin(angles / 2) / spacing[axis]) ** 2).astype(field.dtype).reshape(shape))
        averages.append((np.cos(angles / 2) ** 2).astype(field.dtype).reshape(shape))
    eigenvalues = sum(differences[axis] * averages[axis - 1] * averages[axis - 2] for axis in range(3))
    potential = _transformed(_transformed(divergence(field, spacing), sines) / eigenvalues, sines)
    return field - divergence_adjoint(potential, spacing)


def _transformed(cells: np.ndarray, sines: list[np.ndarray]) -> np.ndarray:
    """The orthonormal sine transform, its own inverse. As matrix products it is fast for any grid size."""
    planes = np.stack(thread_map(lambda plane: sines[1] @ plane @ sines[2], cells), axis=1)
    return np.stack(thread_map(lambda plane: sines[0] @ plane, planes), axis=1)
