"""The divergence-free projection of a field on a regular grid (the paper's equations 12, 20 and 21).

D is the mean divergence of the trilinear field in each cell. M has each value's variance on its diagonal, and 0 for
those that walls hold. The projection solves D M D^T phi = D u and returns u - M D^T phi. Along each axis D is a
difference or an average of neighbours, and one transform diagonalises both. So for equal variances the solve is direct
and exact, and otherwise it preconditions conjugate gradients. `spacing` is (3,), in any unit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from jointpiv.compute.conjugate_gradients import conjugate_gradients
from jointpiv.compute.threads import thread_map
from jointpiv.walls.cells import cell_means, solid_cells, with_face_conditions
from jointpiv.walls.wall import Wall, axis_and_side

_NULL = 1e-12  # of the largest eigenvalue; walls on opposite faces leave patterns that no free value can change

# Of conjugate gradients. The direct solve removes the rest of the divergence, and spreads that share evenly.
_TOLERANCE = 1e-2
_MOST_ITERATIONS = 40
_NEGLIGIBLE = 0.2  # of the median error, per axis; a smaller correction adds at most 6 % to it, wherever it is put
_UNSUREST = 30.0  # median errors; such a node gives way fully, and a higher ratio would only slow the solve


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


def project_field(
    field: np.ndarray, spacing: np.ndarray, walls: Sequence[Wall] = (), wall_distance: np.ndarray | None = None,
    blanked: np.ndarray | None = None, errors: np.ndarray | None = None,
) -> np.ndarray:  # fmt: skip
    """Return the nearest (nx, ny, nz, 3) field with no divergence in any cell, in the field's own precision.

    Distances count in units of the nodes' (nx, ny, nz) `errors`, if those are known. So a guess gives way, and does not
    spread its errors over what was measured. The result meets the conditions of the `walls` that are faces, and nearly
    keeps its values where the (nx, ny, nz) distance is negative. `blanked` cells may keep a divergence.
    """
    field = with_face_conditions(field, walls)
    axes = _spanned(field.shape)
    solve = _direct_solver(field, spacing, walls)
    free = np.isnan(with_face_conditions(np.full_like(field, np.nan), walls)) if walls else True
    shown = np.ones([max(count - 1, 1) for count in field.shape[:3]], bool) if blanked is None else ~blanked
    tight = shown
    variances = np.ones(field.shape[:3], field.dtype)

    def correction(field: np.ndarray) -> np.ndarray:
        return free * divergence_adjoint(solve(shown * divergence(field, spacing)), spacing, axes)

    has_body = wall_distance is not None and any(wall.surface for wall in walls)
    if not has_body:
        even = correction(field)
        if errors is None or np.mean(np.square(even)) <= (_NEGLIGIBLE * np.median(errors[::3, ::3, ::3])) ** 2:
            return field - even
    if errors is not None:
        variances = np.clip(errors / np.median(errors), 1, _UNSUREST).astype(field.dtype) ** 2
    scales = cell_means(variances) ** -0.5
    if wall_distance is not None and has_body:
        variances *= wall_distance >= 0
        solid = solid_cells(wall_distance)
        # Blanked cells that the surface cuts count too, or the flow would vanish into them.
        tight = (shown | solid) & (cell_means(variances) > 0)
        shown = shown & ~solid
    mobility = free * variances[..., None]
    scales *= tight
    potential = conjugate_gradients(
        lambda cells: tight * divergence(mobility * divergence_adjoint(cells, spacing), spacing),
        tight * divergence(field, spacing), lambda cells: scales * solve(scales * cells), _TOLERANCE, _MOST_ITERATIONS,
    )  # fmt: skip
    field = field - mobility * divergence_adjoint(potential, spacing)
    return field - correction(field)


def _direct_solver(field: np.ndarray, spacing: np.ndarray, walls: Sequence[Wall]) -> Callable[[np.ndarray], np.ndarray]:
    """The pseudo-inverse of D M D^T where only faces are walls, by fast diagonalisation (Lynch et al. 1964)."""
    faces = {axis_and_side(wall): wall for wall in walls if wall.face}
    bases = []
    differences = []
    averages = []
    for axis, count in enumerate(field.shape[:3]):
        # Four times the averages' matrix is 2 on its diagonal and 1 beside it, and the differences' has -1 there.
        size = max(count - 1, 1)
        beside = np.eye(size, k=1) + np.eye(size, k=-1)
        across = 2 * np.eye(size) - beside
        along = 2 * np.eye(size) + beside if count > 1 else np.full((1, 1), 4.0)
        for side in (side for side in range(2) if (axis, side) in faces):
            across[-side, -side] -= 1
            along[-side, -side] -= not faces[axis, side].slip
        values, basis = linalg.eigh(across, across + along)
        shape = [-1 if other == axis else 1 for other in range(3)]
        bases.append(basis.astype(field.dtype))
        differences.append((values / spacing[axis] ** 2).astype(field.dtype).reshape(shape))
        averages.append(((1 - values) / 4).astype(field.dtype).reshape(shape))
    eigenvalues = sum(differences[axis] * averages[axis - 1] * averages[axis - 2] for axis in _spanned(field.shape))
    eigenvalues = np.where(eigenvalues > _NULL * np.max(eigenvalues), eigenvalues, np.inf)
    return lambda cells: transformed(transformed(cells, [basis.T for basis in bases]) / eigenvalues, bases)


def _spanned(shape: tuple[int, ...]) -> list[int]:
    return [axis for axis in range(3) if shape[axis] > 1]


def _stencil(values: np.ndarray, axes: Sequence[int], differenced: int) -> np.ndarray:
    """The difference of neighbours along one axis, and their mean along the others."""
    for axis in axes:
        along = np.moveaxis(values, axis, 0)
        values = np.moveaxis(along[1:] - along[:-1] if axis == differenced else along[1:] + along[:-1], 0, axis)
    return values * 0.5 ** (len(axes) - 1)


def transformed(cells: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """Each matrix applied along its axis. As matrix products, the transform is fast for any grid size."""
    planes = np.stack(thread_map(lambda plane: matrices[1] @ plane @ matrices[2].T, cells), axis=1)
    return np.stack(thread_map(lambda plane: matrices[0] @ plane, planes), axis=1)
