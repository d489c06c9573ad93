import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersGeneral import vtkCellDerivatives

from jointpiv import Grid, InputError, project_divergence_free
from jointpiv.export.vtk.datasets import grid_to_vtk
from jointpiv.flow.projection import divergence, divergence_adjoint, project_field

shapes = st.tuples(*[st.integers(1, 5)] * 3).filter(lambda shape: sorted(shape)[1] > 1)
spacings = st.tuples(*[st.floats(0.3, 3)] * 3).map(np.array)


def noise(shape):
    return np.random.default_rng(shape).normal(size=shape)


def test_divergence_is_vtks_own_per_cell():
    grid = Grid(noise((5, 4, 6, 3)), np.zeros(3), np.array([1, 2, 0.5]))
    derivatives = vtkCellDerivatives()
    derivatives.SetInputData(grid_to_vtk(grid))
    derivatives.SetVectorModeToPassVectors()
    derivatives.Update()
    traces = vtk_to_numpy(derivatives.GetOutput().GetCellData().GetTensors())[:, ::4].sum(axis=1)
    assert divergence(grid.values, grid.spacing).ravel(order="F") == pytest.approx(traces)


@given(spacing=spacings)
def test_the_adjoint(spacing):
    field = noise((5, 4, 6, 3))
    cells = noise((4, 3, 5))
    assert np.vdot(divergence(field, spacing), cells) == pytest.approx(
        np.vdot(field, divergence_adjoint(cells, spacing))
    )


@given(shape=shapes, spacing=spacings)
def test_the_projection_is_the_nearest_field_without_divergence(shape, spacing):
    field = noise((*shape, 3))
    matrix = np.array([divergence(unit.reshape(field.shape), spacing).ravel() for unit in np.eye(field.size)]).T
    expected = field.ravel() - np.linalg.pinv(matrix) @ matrix @ field.ravel()
    assert project_divergence_free(Grid(field, np.zeros(3), spacing)).values.ravel() == pytest.approx(
        expected, abs=1e-9
    )


@pytest.mark.parametrize(
    ("values", "cause"), [(np.zeros((4, 4, 4)), "3 components"), (np.full((4, 4, 4, 3), np.nan), "finite")]
)
def test_other_fields_are_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        project_divergence_free(Grid(values, np.zeros(3), np.ones(3)))


def test_unsure_nodes_give_way_as_in_weighted_least_squares():
    shape, spacing = (7, 6, 5), np.array([1.0, 1.5, 0.8])
    errors = np.full(shape, 0.01)
    errors[2:5, 2:4, 1:4] = 0.1
    field = noise((*shape, 3)) * (errors > 0.01)[..., None]
    matrix = np.array([divergence(unit.reshape(field.shape), spacing).ravel() for unit in np.eye(field.size)]).T
    roots = np.repeat(errors.ravel(), 3)
    expected = field - (roots * (np.linalg.pinv(matrix * roots) @ matrix @ field.ravel())).reshape(field.shape)
    weighted = project_field(field, spacing, errors=errors)
    assert divergence(weighted, spacing) == pytest.approx(0, abs=1e-9)
    assert np.linalg.norm(weighted - expected) < np.linalg.norm(project_field(field, spacing) - expected) / 10
