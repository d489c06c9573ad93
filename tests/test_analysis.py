"""Pressure, statistics and derivatives, against analytic flows and numpy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jointpiv
from jointpiv import Grid
from jointpiv.analysis.statistics import Statistics
from support import SERIES, point_array, points_of, read_grid, read_vtk

ORIGIN = np.array([0.3, -1, 0])
SPACING = np.array([0.08, 0.1, 0.3])
X, Y, Z = np.moveaxis(ORIGIN + SPACING * np.moveaxis(np.indices((41, 30, 5)), 0, -1), -1, 0)


def on_grid(*components, **others):
    return Grid(np.stack(components, axis=-1), ORIGIN, SPACING, **others)


def taylor_green(time, viscosity=0.1):
    """A decaying vortex array in a stream, and its pressure over the density."""
    x = X - 0.7 * time
    decay = np.exp(-2 * viscosity * time)
    flow = on_grid(0.7 + decay * np.cos(x) * np.sin(Y), -decay * np.sin(x) * np.cos(Y), 0 * Z)
    pressure = -(decay**2) * (np.cos(2 * x) + np.cos(2 * Y)) / 4
    return flow, pressure - pressure.mean()


@pytest.mark.parametrize("offsets", [(-0.05, 0.05), (0.03, 0.1), (-0.01,)])
def test_the_pressure_of_a_series_of_velocities(offsets):
    flow, truth = taylor_green(1)
    others = {each: taylor_green(1 + each)[0] for each in offsets}
    found = jointpiv.pressure(flow, 998, 99.8, neighbours=others).values
    assert np.abs(found / 998 - truth).max() < 0.015 * np.ptp(truth)


def test_viscosity_drives_the_pressure_drop_in_a_channel():
    flow = on_grid(1 - Y**2, 0 * Y, 0 * Y, acceleration=np.zeros((*X.shape, 3)))
    assert jointpiv.pressure(flow, 5, 0.3).values == pytest.approx(-0.6 * (X - X.mean()), abs=1e-9)


def test_noise_breeds_no_checkerboard():
    noise = np.random.default_rng(0).normal(size=(*X.shape, 3))
    found = jointpiv.pressure(on_grid(0 * X, 0 * X, 0 * X, acceleration=noise)).values
    assert np.std(np.diff(found, axis=0)) < SPACING[0]
    assert abs(np.mean(found * (-1.0) ** np.indices(X.shape).sum(axis=0))) < 1e-3 * found.std()


def test_pressure_says_what_is_missing(solved):
    with pytest.raises(jointpiv.InputError, match="two exposures give only its velocity"):
        jointpiv.pressure(solved.flow)
    with pytest.raises(jointpiv.ReconstructionError, match="time-resolved"):
        jointpiv.pressure(taylor_green(0)[0], neighbours={3: taylor_green(3)[0]})
    with pytest.raises(jointpiv.InputError, match="density above 0"):
        jointpiv.pressure(solved.flow, 0)


def test_the_pressure_command(cli, series_results):
    assert cli("pressure", series_results, "--density", "2", "--viscosity", 2 * SERIES.viscosity)[0] == 0
    image = read_vtk(series_results / "pressure_0009.vti")
    truth = 2 * SERIES.pressure(np.array([image.GetPoint(n) for n in range(image.GetNumberOfPoints())]), 9)
    assert np.std(point_array(image, "pressure") - truth) < 0.15 * truth.std()


@given(st.integers(2, 9), st.floats(0, 1e4), st.integers(0, 99))
def test_statistics_agree_with_numpy(count, offset, seed):
    flows = offset + np.random.default_rng(seed).normal(size=(count, 4, 3, 2, 3))
    statistics = Statistics()
    for each in flows:
        statistics.add(Grid(each, ORIGIN, SPACING))
    statistics.add(Grid(9 * flows[0], ORIGIN, SPACING, support=np.zeros((4, 3, 2))))
    covariance = np.cov(flows[:, 3, 1, 0].T, bias=True)
    assert statistics.mean.values == pytest.approx(flows.mean(axis=0), rel=1e-5, abs=1e-6)
    assert statistics.stresses[3, 1, 0] == pytest.approx(covariance[[0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]], abs=1e-5)


def test_a_run_writes_its_statistics(series_results):
    flows = np.array([point_array(read_vtk(path)) for path in sorted(series_results.glob("flow_*.vti"))], float)
    image = read_vtk(series_results / "statistics.vti")
    full = point_array(image, "samples") == len(flows)
    assert full.mean() > 0.9
    assert point_array(image)[full] == pytest.approx(flows.mean(axis=0)[full], abs=1e-4)
    assert point_array(image, "reynolds_stress")[full, :3] == pytest.approx(flows.var(axis=0)[full], abs=1e-3)


def test_vorticity_and_q_are_those_of_the_true_flow(series_results):
    path = series_results / "flow_0006.vti"
    step = 1e-3
    image = read_vtk(path)
    points = points_of(read_vtk(series_results / "particles_0006.vtp"))
    ahead, behind = (np.array([SERIES.velocity(points + way * each, 6) for each in np.eye(3)]) for way in (step, -step))
    jacobians = (ahead - behind).transpose(1, 0, 2) / (2 * step)  # [point, along, of]
    curl = (jacobians - jacobians.swapaxes(1, 2))[:, [1, 2, 0], [2, 0, 1]]
    for name, truth in {"vorticity": curl, "q_criterion": -np.einsum("nab,nba->n", jacobians, jacobians) / 2}.items():
        values = point_array(image, name).reshape(*image.GetDimensions()[::-1], *truth.shape[1:]).swapaxes(0, 2)
        assert np.linalg.norm(replace(read_grid(path), values=values).at(points) - truth) < 0.1 * np.linalg.norm(truth)
