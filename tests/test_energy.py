"""The energy's terms and their steps, against brute force and finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jointpiv.particles.merging import nearest
from scipy import ndimage, spatial

from jointpiv import Settings, Volume
from jointpiv.benchmark.kernels import packed_multiply_adds
from jointpiv.compute.threads import thread_map
from jointpiv.energy import sparsity
from jointpiv.energy.data_term import DataTerm
from jointpiv.energy.ipalm import Iterate, ParticleSteps, Penalties
from jointpiv.energy.state import ParticleState
from jointpiv.flow import spline
from jointpiv.flow.field import Flow
from jointpiv.flow.fit import fit_flow
from jointpiv.flow.prior import Prior
from jointpiv.progress import Progress
from jointpiv.psf import gaussian_kernels as blobs
from jointpiv.reconstruction.preparation import prepare_problem
from jointpiv.synthetic.case import render
from support import SMALL

seeds = st.integers(0, 9999)


@given(seed=seeds, sigma=st.floats(0.5, 1.3))
def test_blobs_match_a_plain_renderer_and_their_adjoint(seed, sigma):
    rng = np.random.default_rng(seed)
    centres = rng.uniform(4, (65, 45), (70, 2)).astype(np.float32)
    peaks = rng.uniform(0.2, 1, 70).astype(np.float32)
    shapes = np.tile(np.float32([1, sigma**-2, sigma**-2]), (70, 1))
    image = np.zeros((50, 70), np.float32)
    blobs.subtract_gaussians(image, centres, shapes, peaks)
    assert -image == pytest.approx(render(centres, peaks, sigma, image.shape), abs=5e-4)
    other = rng.normal(size=image.shape).astype(np.float32)
    moments = np.empty((70, 3), np.float32)
    blobs.correlate_gaussians(other, centres, shapes, peaks, 1, moments)
    assert moments[:, 0] @ peaks == pytest.approx(-np.vdot(image, other), abs=1e-3)


def test_blobs_off_the_image_touch_nothing():
    image = np.zeros((20, 20), np.float32)
    centres = np.float32([[-50, 5], [5, 1e9], [np.nan, 5], [19, 19]])
    blobs.subtract_gaussians(image, centres, np.ones((4, 3), np.float32), np.ones(4, np.float32))
    assert not image.any()


def test_the_drawing_kernel_is_vectorised():
    arrays = (np.ones(shape, np.float32) for shape in ((20, 20), (1, 2), (1, 3), 1))
    assert packed_multiply_adds(blobs.subtract_gaussians, *arrays) >= 8


@pytest.fixture(scope="module")
def near_truth(frames):
    problem = prepare_problem(frames, Settings(), Progress())
    truth = problem.units.to_voxels(SMALL.tracks.swapaxes(0, 1))
    start = truth + np.random.default_rng(0).normal(0, 0.25, truth.shape)
    return problem.observations, ParticleState.of(start, np.full(len(start), 0.5), 4), truth


def test_the_data_terms_gradient_matches_finite_differences(near_truth):
    observations, cloud, _ = near_truth
    data = DataTerm(observations, cloud)
    p = cloud.positions
    c = cloud.intensities
    slope = data(p, c)
    move = np.float32(0.01) * np.sign(slope.by_position)
    change = np.float32(0.01) * np.sign(slope.by_intensity)
    by_position = (data(p - move, c).value - data(p + move, c).value) / 2
    by_intensity = (data(p, c - change).value - data(p, c + change).value) / 2
    assert (slope.by_position * c[:, None, None] * move).sum() == pytest.approx(by_position, rel=0.01)
    assert slope.by_intensity @ change == pytest.approx(by_intensity, rel=0.01)


def steps_from(near_truth, slack, lipschitz=2.0):
    observations, cloud, truth = near_truth
    guide = (truth[:, 1] - truth[:, 0]).astype(np.float32)
    each = np.ones(len(cloud), np.float32)
    penalties = Penalties(
        0, 0 * each, guide, slack * each, np.float32([observations.domain.min, observations.domain.max])
    )
    return ParticleSteps(
        DataTerm(observations, cloud), penalties, Iterate(cloud.positions, cloud.intensities), lipschitz
    )


def test_ipalm_backtracks_from_too_long_a_step_and_reaches_the_truth(near_truth):
    solver = steps_from(near_truth, slack=100, lipschitz=0.05)
    first = solver.slope.value
    solver.step(inertia=0.0)
    assert solver.slope.value < first
    for _ in range(40):
        solver.step()
    assert np.median(np.abs(solver.current.positions - near_truth[2])) < 0.01


def test_a_rigid_tie_holds_exactly(near_truth):
    solver = steps_from(near_truth, slack=0)
    solver.step()
    assert np.diff(solver.current.positions, axis=1)[:, 0] == pytest.approx(solver.penalties.guide, abs=1e-4)


@given(
    norm=st.sampled_from(sparsity.NORMS),
    value=st.floats(-1, 2),
    threshold=st.floats(0.01, 0.15),
    step=st.floats(0.1, 1),
)
def test_proximal_maps_minimise_their_objective(norm, value, threshold, step):
    def objective(c):
        return step * sparsity.penalty(norm, c, threshold) + (c - value) ** 2 / 2

    found = max(value, 0)
    for _ in range(100):  # the log's tangent moves with the answer; the others need one pass
        found = sparsity.shrink.py_func(sparsity.NORMS.index(norm), value, found, threshold, step)
    assert objective(np.array(found)) <= objective(np.linspace(0, 2, 4001)).min() + 1e-7


@given(seed=seeds)
def test_splines_match_scipy_and_their_adjoint(seed):
    rng = np.random.default_rng(seed)
    grid = rng.normal(size=(3, 11, 9, 10)).astype(np.float32)
    field = spline.Spline(grid, np.zeros(3, np.float32), np.ones(3, np.float32))
    points = rng.uniform(1, 5, (40, 3)).astype(np.float32)
    expected = np.stack([ndimage.map_coordinates(each, points.T, order=3, prefilter=False) for each in grid], axis=1)
    assert spline.evaluate(field, points) == pytest.approx(expected, abs=1e-5)
    values = rng.normal(size=(40, 3)).astype(np.float32)
    spread = field._replace(coefficients=np.ones_like(grid))
    spline.spread(spread, points, values)
    assert np.vdot(spread.coefficients, grid) == pytest.approx(np.vdot(expected, values), abs=1e-4)


@pytest.mark.parametrize(("compressible", "kept"), [(0.0, 0.0), (1.0, 1.0)])
def test_the_flow_step_keeps_divergence_only_if_the_prior_allows_it(compressible, kept):
    box = Volume([-40] * 3, [40] * 3)
    points = np.random.default_rng(0).uniform(box.min, box.max, (3000, 3))
    source = points * np.exp(-(points**2).sum(axis=1) / 15**2)[:, None] / 10
    swirl = np.cross(source, [0, 0, 1])
    prior = Prior("spectral", compressible, 50.0, 3.0)
    rest = Flow.at_rest(box, 10, 0.3).regridded(3)
    flow = fit_flow(rest, prior, points, swirl + source, np.full(3000, 100.0), 60)
    steps = 0.5 * np.eye(3)
    spreading = sum((flow(step[None]) - flow(-step[None]))[0] @ step for step in steps) / 0.5
    assert np.vdot(flow(points), swirl) / np.vdot(swirl, swirl) == pytest.approx(1, abs=0.15)
    assert spreading / 0.3 == pytest.approx(kept, abs=0.15)  # the source's divergence at its centre is 0.3


@pytest.mark.parametrize("spacing", [2, 6])
def test_a_smooth_flow_survives_a_change_of_grid(spacing):
    flow = Flow.at_rest(Volume([-40] * 3, [40] * 3), 10, 0.3).regridded(4)
    waves = np.sin(4 * np.pi * np.indices(flow.shape) / np.reshape(flow.shape, (3, 1, 1, 1)))
    flow = flow.with_coefficients(waves.astype(np.float32))
    points = np.random.default_rng(0).uniform(-40, 40, (99, 3))
    assert flow.regridded(spacing).shape != flow.shape
    assert flow.regridded(spacing)(points) == pytest.approx(flow(points), abs=1e-3)


@given(seed=seeds, radius=st.floats(0.5, 30))
def test_nearest_matches_a_kd_tree(seed, radius):
    queries, points = np.random.default_rng(seed).uniform(0, (50, 20, 30), (2, 300, 3)).astype(np.float32)
    distances, expected = spatial.KDTree(points).query(queries - 5)
    assert np.array_equal(nearest(queries - 5, points, radius), np.where(distances < radius, expected, -1))


def test_threads_keep_the_order_and_pass_on_errors():
    assert thread_map(lambda n: sum(thread_map(abs, range(n))), range(30)) == [sum(range(n)) for n in range(30)]
    with pytest.raises(ZeroDivisionError):
        thread_map(lambda n: 1 / (n - 17), range(30))
