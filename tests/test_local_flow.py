"""Local priors, and pairing points by growing them, against dense algebra and analytic flows."""

import numpy as np
import pytest
from hypothesis import given

import jointpiv
from jointpiv import Particles, Volume
from jointpiv.flow.estimator import FlowEstimator
from jointpiv.flow.local import kriging
from jointpiv.flow.local.fit import Kriging
from jointpiv.flow.local.patches import samples_around
from jointpiv.flow.local.priors import covariances_of
from jointpiv.flow.seeding import Voids
from jointpiv.linking import strays
from jointpiv.linking.growing import match_points
from jointpiv.linking.seeds import seed_links
from jointpiv.synthetic.flows import jet, turbulence
from jointpiv.walls.cells import cell_means
from support import seeds

BOX = Volume([-100] * 3, [100] * 3)
SPACING = 16.0
MODEL = Kriging(SPACING, 1.0)


def scattered(rng, box=BOX):
    return rng.uniform(box.min, box.max, (round(np.prod(box.size) / SPACING**3), 3))


def patch(seed):
    rng = np.random.default_rng(seed)
    points, values = rng.normal(size=(2, 12, 3)) * [[[20]], [[1]]]
    samples = samples_around(np.zeros((1, 3)), 12, points, values, np.full(12, 0.01), None)
    return samples, covariances_of(rng.normal(size=(1, 10)) / 2 - 2 * np.eye(10)[9], SPACING, 1.0)


def dense(samples, covariances, first, second):
    """The formula of kriging.py, and the variance of the patch's mean."""
    r = first[:, None] - second
    total = samples.values.var(axis=0).sum() * np.eye(3)
    for amplitude, shape in zip(covariances.amplitudes[0], covariances.shapes[0], strict=True):
        w = 1 / (1 + np.einsum("abi,ij,abj->ab", r, np.linalg.inv(shape), r))[..., None, None]
        total = total + amplitude * (w**0.5 * (1 + w) * shape + w**1.5 * r[..., None] * r[..., None, :]) / 2
    return total.swapaxes(1, 2).reshape(3 * len(first), -1)


def dense_system(samples, covariances):
    matrix = dense(samples, covariances, samples.points, samples.points) + (0.01 + covariances.nuggets[0]) * np.eye(36)
    return matrix, (samples.values - samples.values.mean(axis=0)).ravel()


@given(seeds)
def test_a_patch_is_the_exact_posterior(seed):
    samples, covariances = patch(seed)
    matrix, values = dense_system(samples, covariances)
    point = np.array([[3.0, -4, 5]])
    between = dense(samples, covariances, point, samples.points)
    solved = kriging.solve(samples, covariances, derivatives=False)
    mean = samples.values.mean(axis=0) + between @ np.linalg.solve(matrix, values)
    covariance = dense(samples, covariances, point, point) - between @ np.linalg.solve(matrix, between.T)
    own = 3 * samples.members[0, 0] + np.arange(3)
    others = np.delete(np.arange(36), own)
    miss = values[own] - matrix[np.ix_(own, others)] @ np.linalg.solve(matrix[np.ix_(others, others)], values[others])
    assert kriging.means_at(samples, covariances, solved, np.zeros(1, int), point)[0] == pytest.approx(mean)
    assert kriging.covariances_at(samples, covariances, np.zeros(1, int), point)[0] == pytest.approx(covariance)
    assert solved.residuals[0, 0] == pytest.approx(miss)


@given(seeds)
def test_a_patch_has_no_divergence(seed):
    samples, covariances = patch(seed)
    solved = kriging.solve(samples, covariances, derivatives=False)
    points = np.random.default_rng(seed).normal(0, 10, 3) + 1e-3 * np.r_[np.eye(3), -np.eye(3)]
    values = kriging.means_at(samples, covariances, solved, np.zeros(6, int), points)
    gradient = values[:3] - values[3:]
    assert abs(np.trace(gradient)) < 1e-5 * np.abs(gradient).max()


@given(seeds)
def test_the_likelihoods_gradient_is_that_of_finite_differences(seed):
    samples, covariances = patch(seed)
    change = np.random.default_rng(seed).normal(size=15)
    by_component = change[:14].reshape(1, 2, 7)
    by_shape = np.zeros((1, 2, 3, 3))
    by_shape[..., kriging.ROWS, kriging.COLUMNS] = by_shape[..., kriging.COLUMNS, kriging.ROWS] = by_component[..., 1:]
    by_component[..., 0] *= covariances.amplitudes / 1000
    change[14] *= covariances.nuggets[0] / 1000

    def likelihood(step):
        moved = covariances._replace(
            amplitudes=covariances.amplitudes + step * by_component[..., 0],
            shapes=covariances.shapes + step * by_shape,
            nuggets=covariances.nuggets + step * change[14],
        )
        matrix, values = dense_system(samples, moved)
        return -(values @ np.linalg.solve(matrix, values) + np.linalg.slogdet(matrix)[1]) / 2

    slope = kriging.solve(samples, covariances, derivatives=True).gradients[0] @ change
    assert slope == pytest.approx((likelihood(1e-3) - likelihood(-1e-3)) / 2e-3, rel=1e-4, abs=1e-7)


def oblique_layer(points):
    """Thinner than the particles' spacing, and along no axis."""
    return 4 * np.tanh(points @ [0.6, 0.8, 0] / 9)[:, None] * [0.8, -0.6, 0.5]


def test_the_resolution_follows_a_thin_layer_and_the_uncertainty_says_where_it_is():
    rng = np.random.default_rng(0)
    points = scattered(rng)
    particles = Particles(points, oblique_layer(points) + rng.normal(0, 0.03, points.shape))
    probes = rng.uniform(BOX.min, BOX.max, (20_000, 3))
    settings = [jointpiv.Settings(grid_spacing=3, smoothness=length) for length in (None, 4, 12)]
    flows = [jointpiv.flow_from_particles(particles, BOX, each) for each in settings]
    own, *fixed = (np.linalg.norm(flow.at(probes) - oblique_layer(probes), axis=1) for flow in flows)
    stated = jointpiv.Grid(flows[0].uncertainty, BOX.min, flows[0].spacing).at(probes)
    within = np.abs(probes @ [0.6, 0.8, 0]) < 15
    for region in (within, ~within):
        assert own[region].mean() < 0.5 * min(each[region].mean() for each in fixed)
        assert 0.3 < np.linalg.norm(own[region]) / np.linalg.norm(stated[region]) < 1.7


def test_the_uncertainty_is_honest_in_turbulence_whose_seeding_varies():
    rng = np.random.default_rng(1)
    field = turbulence(BOX.size, rng)
    points = np.r_[scattered(rng)[::3], scattered(rng, Volume([0, -100, -100], BOX.max))]
    flow = jointpiv.flow_from_particles(Particles(points, field(points)), BOX)
    probes = rng.uniform(BOX.min, BOX.max, (20_000, 3))
    errors = flow.at(probes) - field(probes)
    stated = jointpiv.Grid(flow.uncertainty, BOX.min, flow.spacing).at(probes)
    for third in np.array_split(np.argsort(stated), 3):
        assert 0.6 < np.linalg.norm(errors[third]) / np.linalg.norm(stated[third]) < 1.6
    assert stated[probes[:, 0] < -20].mean() > 1.4 * stated[probes[:, 0] > 20].mean()


def opposed_streams(points):
    """Each moves over three particle spacings."""
    return 50 * np.tanh(points[:, 1:2] / 25) * [1, 0, 0]


@pytest.mark.parametrize("field", [jet(BOX.size, np.random.default_rng(0)), opposed_streams], ids=["jet", "opposed"])
def test_points_are_paired_with_no_link_to_start_from(field):
    """A tenth of each exposure's points has no partner."""
    rng = np.random.default_rng(2)
    first = scattered(rng)
    second = first + field(first) + rng.normal(0, 0.05, first.shape)
    lone = rng.random(len(first)) < 0.1
    second[lone] = scattered(rng)[lone]
    rows, partners = match_points(MODEL, first, second, np.empty((0, 2), int), (32, 96)).T
    assert np.mean(rows == partners) > 0.995
    assert len(rows) > 0.97 * np.count_nonzero(~lone)


@pytest.mark.parametrize("reach", [32, 96])
def test_unrelated_points_give_no_seed(reach):
    rng = np.random.default_rng(reach)
    assert len(seed_links(scattered(rng), scattered(rng), reach)) == 0


def test_a_region_of_chance_links_is_unmatched_and_scattered_ones_are_not():
    rng = np.random.default_rng(3)
    points = scattered(rng)
    radii = np.linalg.norm(points, axis=1)
    wrong = (radii < 50) | (rng.random(len(points)) < 0.08)
    displacements = wrong[:, None] * rng.normal(0, SPACING / 3, points.shape)
    at_rest = FlowEstimator(Volume(points.min(axis=0), points.max(axis=0)), SPACING, "spectral", "hard")
    found = strays.is_stray(at_rest, points, displacements)
    unmatched = strays.is_unmatched(points, found)
    assert not found[~wrong].any()
    assert found[wrong].mean() > 0.9
    assert not strays.is_stray(at_rest, points, displacements, scatter=SPACING / 2).any()
    assert unmatched[radii < 40].all()
    assert not unmatched[radii > 70].any()


@given(seeds)
def test_a_gap_is_blanked_despite_a_ghost_and_even_seeding_never_is(seed):
    rng = np.random.default_rng(seed)
    points = scattered(rng)
    shape = (30, 31, 32)
    radii = cell_means(np.linalg.norm(BOX.nodes(shape), axis=1).reshape(shape))
    blanked = Voids.among(np.r_[points[np.linalg.norm(points, axis=1) > 60], [[0, 0, 0]]], BOX).cells(shape)
    assert blanked[radii < 40].all()
    assert not blanked[radii > 72].any()
    assert Voids.among(points, BOX).cells(shape) is None
    assert Voids.among(scattered(rng, sheet := Volume([0, 0, 0], [600, 600, 20])), sheet).cells((90, 90, 4)) is None
