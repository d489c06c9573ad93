"""A flow stores no more than was measured, and loses nothing that was."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jointpiv import Volume
from jointpiv.export.folder import write_flow
from jointpiv.flow.grid import flow_grid
from jointpiv.flow.rounding import rounded
from support import point_array, read_vtk, seeds


@given(seed=seeds, scale=st.sampled_from([1e-12, 1.0, 1e9]), error=st.floats(1e-4, 10))
def test_rounding_changes_a_value_far_less_than_its_error_and_the_spread(seed, scale, error):
    rng = np.random.default_rng(seed)
    values = (scale * rng.normal(size=(9, 8, 7, 3))).astype(np.float32)
    errors = (scale * error * rng.uniform(0.1, 1, values.shape[:3])).astype(np.float32)
    change = np.abs(rounded(values, errors) - values)
    assert (change <= errors[..., None] / 32).all()
    assert 0 < change.max() <= values.std() / 63


def test_values_without_an_error_or_a_spread_stay_as_they_are():
    values = np.float32([1.2345, np.nan, -7.891, 0])
    for errors in (np.zeros(4), np.full(4, np.nan)):
        assert np.array_equal(rounded(values, errors), values, equal_nan=True)
    assert (rounded(np.full(4, 1.2345, np.float32), np.ones(4)) == np.float32(1.2345)).all()


def test_a_flows_file_is_smaller_than_its_arrays_and_holds_them_exactly(solved, tmp_path):
    flow = solved.flow
    write_flow(tmp_path / "flow.vti", flow)
    stored = read_vtk(tmp_path / "flow.vti")
    for name, values in (("velocity", flow.values), ("vorticity", flow.vorticity)):
        assert np.array_equal(point_array(stored, name), values.swapaxes(0, 2).reshape(-1, 3))
    assert (tmp_path / "flow.vti").stat().st_size < 0.8 * 40 * stored.GetNumberOfPoints()


@pytest.mark.parametrize(("particles", "step"), [(1000, 0.27), (8000, 0.34), (1_000_000, 0.4)])
def test_only_a_large_grid_is_made_coarser(particles, step):
    grid = flow_grid(Volume([0, 0, 0], [1, 1, 1]), particles, None)
    assert grid.spacing * particles ** (1 / 3) == pytest.approx(step, abs=0.01)
