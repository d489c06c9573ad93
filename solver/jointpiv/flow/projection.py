"""The divergence-free projection of a field on a regular grid (the paper's equations 12, 20 and 21).

D is the mean divergence of the trilinear field in each cell. The projection solves D D^T phi = D u
and returns u - D^T phi. Along each axis D is a difference or an average of neighbours, and the sine
transform diagonalises both, so the solve is direct and exact. `spacing` is (3,), in any unit.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jointpiv.compute.threads import thread_map


def divergence(field: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """D: an (nx, ny, nz, 3) field -> the divergence in its (nx - 1, ny - 1, nz - 1) cells. A plane stays one."""
    axes = _spanned(field.shape)
    first, *others = thread_map(lambda c: _stencil(field[..., c], axes, c) / float(spacing[c]), axes)
    return sum(others, first)


def divergence_adjoint(cells: np.ndarray, spacing: np.ndarray, axes: Sequence[int] = (0, 1, 2)) -> np.ndarray:
    """D^T: (nx - 1, ny - 1, nz - 1) values in the cells -> an (nx, ny, nz, 3) field that spans the given axes."""
    padded = np.pad(cells, [(1, 1) if axis in axes else (0, 0) for axis in range(3)])
    terms = dict(zip(axes, thread_map(lambda c: _stencil(padded, axes, c) / -float(spacing[c]), axes), strict=True))
    return np.stack([terms[c] if c in axes else np.zeros_like(terms[axes[0]]) for c in range(3)], axis=-1)


def project_field(field: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The nearest (nx, ny, nz, 3) field with no divergence in any cell, in the field's own precision."""
    axes = _spanned(field.shape)
    sines = []
    differences = []
    averages = []
    for axis, count in enumerate(max(2, count) for count in field.shape[:3]):
        angles = np.pi * np.arange(1, count) / count
        sines.append((np.sqrt(2 / count) * np.sin(np.outer(angles, np.arange(1, count)))).astype(field.dtype))
        shape = [-1 if other == axis else 1 for other in range(3)]
        differences.append(((2 * np.sin(angles / 2) / spacing[axis]) ** 2).astype(field.dtype).reshape(shape))
        averages.append((np.cos(angles / 2) ** 2 if axis in axes else np.ones(1)).astype(field.dtype).reshape(shape))
    eigenvalues = sum(differences[axis] * averages[axis - 1] * averages[axis - 2] for axis in axes)
    potential = _transformed(_transformed(divergence(field, spacing), sines) / eigenvalues, sines)
    return field - divergence_adjoint(potential, spacing, axes)


def _spanned(shape: tuple[int, ...]) -> list[int]:
    return [axis for axis in range(3) if shape[axis] > 1]


def _stencil(values: np.ndarray, axes: Sequence[int], differenced: int) -> np.ndarray:
    """The difference of neighbours along one axis, and their mean along the others."""
    for axis in axes:
        along = np.moveaxis(values, axis, 0)
        values = np.moveaxis(along[1:] - along[:-1] if axis == differenced else along[1:] + along[:-1], 0, axis)
    return values * 0.5 ** (len(axes) - 1)


def _transformed(cells: np.ndarray, sines: list[np.ndarray]) -> np.ndarray:
    """The orthonormal sine transform, its own inverse. As matrix products it is fast for any grid size."""
    planes = np.stack(thread_map(lambda plane: sines[1] @ plane @ sines[2], cells), axis=1)
    return np.stack(thread_map(lambda plane: sines[0] @ plane, planes), axis=1)
