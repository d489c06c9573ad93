"""The fit under the momentum equation: its operators against independent answers, and its flows against the truth."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jointpiv
from jointpiv.assimilation import fit
from jointpiv.assimilation.cost import Collocation, Cost, Weights
from jointpiv.assimilation.modes import Modes, grid_over, transposed
from jointpiv.assimilation.momentum import Residual, smooth_mask
from jointpiv.assimilation.tiles import tiles_of
from jointpiv.assimilation.unsteady_flow import Basis, Snapshot
from jointpiv.assimilation.window import Window, is_held_out
from jointpiv.compute.lbfgs import descending
from jointpiv.compute.separable import along_axes, along_first_axis
from jointpiv.flow.frame_fit import Motion
from jointpiv.flow.prior import Prior
from jointpiv.synthetic import simulated
from jointpiv.synthetic.case import DT, VOXEL
from jointpiv.synthetic.scoring import pressure_error, score
from jointpiv.synthetic.simulated import SimulatedTurbulence
from jointpiv.volume import Volume
from jointpiv.walls.geometry import Geometry
from support import THIN, seeds, true_tracks

BOX = Volume([-40, -30, -35], [40, 30, 35])
MIDDLE = THIN.exposures // 2


def normal(rng, *shape):
    return rng.normal(size=shape).astype(np.float32)


@given(seeds, st.lists(st.integers(8, 21), min_size=6, max_size=6), st.integers(1, 19))
def test_separable_products_are_einsums(seed, sizes, rows):
    rng = np.random.default_rng(seed)
    fields = normal(rng, 2, *sizes[:3])
    matrices = tuple(normal(rng, *pair) for pair in zip(sizes[:3], sizes[3:], strict=True))
    expected = np.einsum("cijk,il,jm,kn->clmn", fields, *matrices, optimize=True)
    assert np.allclose(along_axes(fields, matrices), expected, atol=2e-3)
    matrix = normal(rng, 2, rows)
    assert np.allclose(along_first_axis(fields, matrix), np.tensordot(matrix.T, fields, 1), atol=1e-5)


def test_lbfgs_finds_the_minimum_of_rosenbrocks_valley():
    def valley(x):
        return optimize.rosen(x.astype(float)), optimize.rosen_der(x.astype(float)).astype(np.float32)

    points = list(itertools.islice(descending(valley, np.zeros(10, np.float32)), 300))
    assert (np.diff([valley(each)[0] for each in points]) <= 0).all()
    assert points[-1] == pytest.approx(1, abs=1e-3)


def test_a_snapshot_has_no_divergence_and_its_acceleration_is_that_along_a_path():
    rng = np.random.default_rng(0)
    basis = Basis(BOX, BOX.size + 40, 0.3, 10, 4, normal(rng, 3, 3) * [[0], [2], [0.05]])
    coefficients = normal(rng, 4, 3, *basis.modes.shape) * np.exp(-200 * basis.modes.squares)
    points = rng.uniform(BOX.min, BOX.max, (200, 3))
    now = Snapshot(basis, coefficients, 4)
    jacobians = np.array([now.velocities(points + step) - now.velocities(points - step) for step in 0.5 * np.eye(3)])
    assert np.einsum("ana->n", jacobians).std() < 0.01 * jacobians.std()
    later, earlier = (
        Snapshot(basis, coefficients, 4 + step).velocities(points + step * now.velocities(points))
        for step in (0.05, -0.05)
    )
    assert np.std((later - earlier) / 0.1 - now.accelerations(points)) < 0.02 * now.accelerations(points).std()


def test_an_exact_solution_leaves_no_residual_and_a_missing_term_leaves_its_masked_curl():
    """The ABC flow is its own curl over k, so in a stream it only drifts and decays. Its pressure is not small."""
    k = 2 * np.pi * 3 / 256
    stream = np.array([1.0, -2, 0.5])
    modes = Modes(np.full(3, 256.0), 0.26)
    like = grid_over(Volume([0] * 3, [248] * 3), 8)
    nodes = Volume(like.box.min, like.box.max - 8).nodes(like.shape)
    sampling = modes.at_nodes(like, np.zeros(3))
    analysis = transposed(sampling)

    def eddies(time):
        phases = k * (nodes - time * stream)
        return np.exp(-3 * k * k * time) * (np.sin(np.roll(phases, 1, 1)) + np.cos(np.roll(phases, -1, 1)))

    def modes_of(values):
        return along_axes(np.ascontiguousarray(values.T.reshape(3, *like.shape), np.float32), analysis) / len(nodes)

    velocity = modes_of(stream + eddies(0))
    change = modes_of((eddies(0.01) - eddies(-0.01)) / 0.02)
    mask = smooth_mask((np.linalg.norm(nodes - 124, axis=1) < 80).reshape(like.shape), 8) / len(nodes)
    whole, inviscid = (
        Residual(modes, mask, sampling, analysis, velocity, rate).values
        for rate in (change + 3 * modes.squares * velocity, change)
    )
    expected = -3 * k**3 * modes_of(mask[0].reshape(-1, 1) * len(nodes) * eddies(0))
    assert np.linalg.norm(whole) < 0.02 * np.linalg.norm(expected)
    assert np.linalg.norm(inviscid - expected) < 0.02 * np.linalg.norm(expected)


def test_the_simulated_turbulence_obeys_the_momentum_equation():
    points = np.random.default_rng(0).uniform(THIN.volume.min, THIN.volume.max, (2000, 3))
    step = VOXEL
    here = THIN.velocity(points, 3)
    later, earlier = (THIN.velocity(points + each * DT * here, 3 + each) for each in (0.5, -0.5))
    push = -np.array([THIN.pressure(points + d, 3) - THIN.pressure(points - d, 3) for d in step * np.eye(3)]).T
    bends = sum(THIN.velocity(points + d, 3) + THIN.velocity(points - d, 3) - 2 * here for d in 4 * step * np.eye(3))
    acceleration = THIN.acceleration(points, 3)
    forces = push / (2 * step) + THIN.viscosity * bends / (4 * step) ** 2
    assert np.linalg.norm(forces - acceleration) < 0.03 * np.linalg.norm(acceleration)
    # A path also feels the products of modes that are too short to be simulated.
    assert np.linalg.norm((later - earlier) / DT - acceleration) < 0.15 * np.linalg.norm(acceleration)


@pytest.mark.parametrize("times", [np.array([0.0, 2, 3, 5]), np.arange(11) / 2])
def test_the_costs_gradient_is_that_of_finite_differences(times):
    rng = np.random.default_rng(1)
    frames = [
        Motion(rng.uniform(BOX.min, BOX.max, (60, 3)).astype(np.float32), normal(rng, 60, 3), None, np.arange(60))
        for _ in range(6)
    ]
    walls = Geometry([jointpiv.Wall(face="y_min", slip=True), jointpiv.Wall(face="z_max", velocity=(1, 0, 0))], BOX)
    window = Window(frames, BOX, 18.0, walls, Prior("spectral", 0, 300, 5, 1), 0.5, 0.5)
    basis = Basis(BOX, BOX.size + 40, 0.3, 5, 4, normal(rng, 2, 3))
    start = normal(rng, 4, 3, *basis.modes.shape) / 20
    cost = Cost(window, Collocation(window, basis, times), 1.0, Weights(30, 0.01, 0.1), start)
    unknowns = 20 * normal(rng, *start.shape)  # so large that advection is most of the cost
    gradient = cost(unknowns)[1]
    for direction in (normal(rng, *start.shape), gradient / gradient.std()):
        values = [cost(unknowns + step * direction)[0] for step in (-4, -2, 2, 4)]
        slope = np.dot([1, -8, 8, -1], values) / 24  # exact, as the cost is a quartic
        assert slope == pytest.approx(np.vdot(gradient, direction), rel=2e-3)


@given(seeds, st.floats(400, 30_000))
def test_the_tiles_weights_add_up_to_one_and_lie_within_their_boxes(seed, most):
    rng = np.random.default_rng(seed)
    box = Volume([0, 0, 0], rng.uniform(5, 60, 3))
    points = rng.uniform(box.min, box.max, (500, 3))
    tiles = tiles_of(box, 1.0, lambda size: size.prod() < most)
    assert sum(tile.weights(points) for tile in tiles) == pytest.approx(1)
    assert all(tile.box.contains(points[tile.weights(points) > 0]).all() for tile in tiles)
    assert max(tile.box.size.prod() for tile in tiles) < max(most, 20**3)


@pytest.mark.parametrize("stride", [1, 2, 10, 1000])
def test_a_tenth_of_the_tracks_is_held_out_however_they_are_numbered(stride):
    assert is_held_out(5 * 2**32 + stride * np.arange(1000)).mean() == pytest.approx(0.1, abs=0.02)


@functools.cache
def fitted(case, **settings):
    flows = jointpiv.TrackFlows(true_tracks(case), jointpiv.Settings(**settings), volume=case.volume, walls=case.walls)
    result = flows[MIDDLE]
    return result, score(case, result.particles, result.flow, MIDDLE)


@pytest.mark.slow
def test_the_viscosity_gives_what_a_single_frame_cannot_show():
    (single, alone), (quick, unknown), (result, known) = (
        fitted(THIN, assimilation="off"),
        fitted(THIN),
        fitted(THIN, kinematic_viscosity=THIN.viscosity),
    )
    errors = [
        pressure_error(THIN, jointpiv.pressure(each.flow, 1, THIN.viscosity), MIDDLE) for each in (single, result)
    ]
    assert known.aee < min(0.7 * alone.aee, unknown.aee)
    assert unknown.aee < 0.85 * alone.aee
    assert errors[1] < 0.75 * errors[0]
    assert known.divergence < 1e-4
    assert all(0.7 < each.flow_ratio < 1.4 for each in (unknown, known))
    assert result.report.held_out_errors[1] < 0.8 * result.report.held_out_errors[0]
    assert single.report.held_out_errors is None
    assert result.report.warnings == quick.report.warnings == []


@pytest.mark.slow
@pytest.mark.parametrize(("flow", "factor"), [("simulated", 10), ("simulated-forced", 1)])
def test_a_wrong_viscosity_or_a_missing_force_does_no_harm(flow, factor):
    case = replace(THIN, flow=flow) if flow != THIN.flow else THIN
    found = fitted(case, kinematic_viscosity=factor * case.viscosity)[1]
    assert found.aee <= fitted(case, assimilation="off")[1].aee
    assert 0.7 < found.flow_ratio < 1.4


def test_the_quick_fit_is_left_out_where_noise_makes_most_of_the_error():
    tracks = true_tracks(replace(THIN, exposures=8))
    ids, rows = np.unique(tracks.ids, return_inverse=True)
    slips = np.random.default_rng(0).normal(0, 2 * VOXEL / DT, (len(ids), 3))
    noisy = replace(tracks, positions=tracks.positions + slips[rows] * (tracks.times[:, None] - 4 * DT))
    assert jointpiv.TrackFlows(noisy, volume=THIN.volume)[4].report.held_out_errors is None


def test_where_it_predicts_worse_the_single_frames_fit_is_kept_and_that_is_said():
    result = fitted(THIN, kinematic_viscosity=1e6 * THIN.viscosity)[0]  # as if in mm^2/s, where metres are the unit
    assert np.array_equal(result.flow.values, fitted(THIN, assimilation="off")[0].flow.values)
    assert result.report.reliable
    assert "own flow is kept in 100%" in result.report.warnings[0]


@pytest.mark.parametrize(
    ("case", "settings", "cause"),
    [(replace(THIN, exposures=6), {}, "needs 150 tracks in each of 7 frames"), (THIN, {"smoothness": 1}, "is set")],
)
def test_a_viscosity_that_cannot_be_used_is_remarked_on(case, settings, cause):
    flows = jointpiv.TrackFlows(true_tracks(case), jointpiv.Settings(kinematic_viscosity=1, **settings))
    assert cause in flows[0].report.warnings[0]


@pytest.mark.slow
def test_tiles_join_without_loss(monkeypatch):
    case = replace(THIN, size=(520, 160, 192), ppp=0.007)
    whole = fitted(case)[1]
    monkeypatch.setattr(fit, "_MOST_UNKNOWNS", 1)
    result, tiled = fitted.__wrapped__(case)
    assert tiled.aee != whole.aee
    assert tiled.aee < 1.1 * whole.aee
    assert result.report.held_out_errors[1] < 0.9 * result.report.held_out_errors[0]


@pytest.mark.slow
def test_calm_fluid_beside_turbulence_keeps_its_accuracy(monkeypatch):
    def in_a_slab(self, rng, amplitudes, rms):
        values = self._values(everywhere(self, rng, amplitudes * np.sqrt(self._squares), 1.5 * rms))
        heights = np.linspace(0, 1, values.shape[1], endpoint=False)[:, None, None]
        return self._across(self._modes(values * np.exp(-(((heights - 0.75) / 0.13) ** 4)))).astype(np.complex64)

    everywhere = SimulatedTurbulence._random
    monkeypatch.setattr(SimulatedTurbulence, "_random", in_a_slab)
    case = replace(THIN, size=(520, 160, 160), ppp=0.009, seed=5)
    probes = np.random.default_rng(0).uniform(case.volume.min, case.volume.max, (20_000, 3))
    alone, together = (
        np.linalg.norm(fitted(case, **settings)[0].flow.at(probes) - case.velocity(probes, MIDDLE), axis=1)
        for settings in ({"assimilation": "off"}, {})
    )
    parts = np.digitize(probes[:, 0], np.linspace(case.volume.min[0], case.volume.max[0], 9)[1:-1])
    ratios = np.bincount(parts, together) / np.bincount(parts, alone)
    assert ratios.min() < 0.9
    assert ratios.max() < 1.2


@pytest.mark.slow
def test_a_declared_wall_counts(monkeypatch):
    """Turbulence that is its own mirror image in the face y_min slides along it. The volume is a thin sheet."""

    def mirrored(self, *given):
        values = self._values(anywhere(self, *given))
        image = values.take(-32 - np.arange(values.shape[2]), 2, mode="wrap")  # the face is 16 cells below 0
        image[1] *= -1
        return self._modes((values + image) * 0.5**0.5).astype(np.complex64)

    anywhere = SimulatedTurbulence._random
    monkeypatch.setattr(SimulatedTurbulence, "_random", mirrored)
    monkeypatch.setattr(simulated, "_STREAM", np.array([2.0, 0, 0.5]))
    case = replace(THIN, size=(384, 192, 128), ppp=0.004, seed=6)
    walls = [jointpiv.Wall(face="y_min", slip=True)]
    probes = np.random.default_rng(0).uniform(case.volume.min, case.volume.max * [1, -0.3, 1], (5000, 3))
    alone, unwalled, flow = (
        jointpiv.TrackFlows(true_tracks(case), settings, volume=case.volume, walls=given)[MIDDLE].flow
        for settings, given in ((jointpiv.Settings(assimilation="off"), walls), (None, []), (None, walls))
    )
    errors = [np.linalg.norm(each.at(probes) - case.velocity(probes, MIDDLE)) for each in (alone, unwalled, flow)]
    assert errors[2] < 0.9 * errors[0]
    assert errors[2] < errors[1]
    assert np.abs(flow.values[:, 0, :, 1]).max() < 1e-4 * np.abs(flow.values).max()


def test_an_aborted_fit_goes_on_to_the_same_flow():
    flows = jointpiv.TrackFlows(true_tracks(THIN), volume=THIN.volume)
    shares = []
    with pytest.raises(jointpiv.Cancelled):
        flows.result(MIDDLE, progress=lambda share, message: shares.append(share) or share < 0.3)
    assert np.diff(shares).max() < 0.05
    assert np.array_equal(flows[MIDDLE].flow.values, fitted(THIN)[0].flow.values)
