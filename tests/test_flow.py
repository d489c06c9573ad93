"""The flow's spline, its terms, their fit and the choice of prior, against analytic answers."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from scipy import ndimage

from extensions import SlipWall
from jointpiv import ReconstructionError, Volume
from jointpiv.flow import spline
from jointpiv.flow.estimator import FlowEstimator
from jointpiv.flow.field import Flow
from jointpiv.flow.fit import fit_flow
from jointpiv.flow.fourier import to_modes
from jointpiv.flow.homogeneous import fit_hyperparameters, flow_variances_at
from jointpiv.flow.model import FINE, TAIL, Effort, Measurements, variances_against_flow
from jointpiv.flow.prior import COMPRESSIBILITY, SPECTRA, CovarianceTable, Prior
from jointpiv.flow.seeding import occupied_spacing, relative_density
from jointpiv.flow.smoothness import SmoothnessTerm
from jointpiv.flow.terms import Displacements
from jointpiv.linking.first_guess import voted_flow
from jointpiv.linking.voting import passes_median_test, vote
from jointpiv.progress import Progress
from jointpiv.settings import CHOICES
from support import seeds

BOX = Volume([-40] * 3, [40] * 3)
WIDE = Volume([-120] * 3, [120] * 3)
REST = Flow.at_rest(BOX, 10, 0.3).regridded(5)
PRIOR = Prior("spectral", 0.0, 50.0, 3.0, 0.1)


def scattered(box, count, seed=0):
    return np.random.default_rng(seed).uniform(box.min, box.max, (count, 3)).astype(np.float32)


def waves(points, wavelength):
    """It has no divergence, as each component varies along another axis."""
    return np.sin(2 * np.pi * np.roll(points, 1, axis=1) / wavelength)


def random_flow(seed):
    return REST.with_coefficients(np.random.default_rng(seed).normal(size=(3, *REST.shape)).astype(np.float32))


def test_every_choice_of_a_setting_has_its_prior():
    assert (CHOICES["prior"], CHOICES["divergence"]) == (tuple(SPECTRA), tuple(COMPRESSIBILITY))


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
    flow = fit_flow(rest, prior, [Displacements(points, swirl + source, np.full(3000, 100.0))], 60).flow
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


@pytest.mark.parametrize(
    "term",
    [
        Displacements(scattered(BOX, 200), waves(scattered(BOX, 200), 50), np.linspace(1, 9, 200)),
        SlipWall(scattered(BOX, 200), 3.0),
    ],
    ids=lambda term: type(term).__name__,
)
def test_a_flow_terms_derivatives_match_finite_differences(term):
    flow = random_flow(0)
    direction = random_flow(1)
    ahead, behind = (
        flow.with_coefficients(flow.spline.coefficients + s * direction.spline.coefficients) for s in (1, -1)
    )
    slope = -np.vdot(term.negative_gradient(flow), direction.spline.coefficients)
    assert (term.value(ahead) - term.value(behind)) / 2 == pytest.approx(slope, rel=1e-3)
    change = (term.negative_gradient(behind) - term.negative_gradient(ahead)) / 2
    assert term.hessian_product(direction) == pytest.approx(change, abs=1e-4)


@pytest.mark.parametrize("kind", SPECTRA)
@pytest.mark.parametrize(
    ("component", "compressibility"), [(1, 0.0), (1, 0.1), (0, 0.1)], ids=["hard", "across", "along"]
)
def test_the_smoothness_of_one_wave_is_its_power_over_the_spectrum(kind, component, compressibility):
    prior = replace(PRIOR, kind=kind, compressibility=compressibility)
    coefficients = np.zeros((3, *REST.shape), np.float32)
    coefficients[component] = np.sin(4 * np.pi * np.arange(REST.shape[0]) / REST.shape[0])[:, None, None]
    flow = REST.with_coefficients(coefficients)
    along = np.linspace(-30, -30 + REST.box.size[0] / 2, 100, endpoint=False)
    squared = np.mean(flow(np.c_[along, 0 * along, 0 * along]) ** 2) * 3 * np.prod(REST.box.size)
    power = prior.power(4 * np.pi / REST.box.size[0]) * (1 if component else compressibility)
    term = SmoothnessTerm(REST, prior, 1e5)
    assert term.value(term.unknowns(flow)) == pytest.approx(squared / power / 2, rel=1e-3)


def test_the_smoothness_terms_gradient_matches_finite_differences():
    term = SmoothnessTerm(REST, PRIOR, 1e5)
    here, step = (random_flow(seed).spline.coefficients for seed in (0, 1))
    step = step + here
    gradient = np.fft.irfftn(term.gradient(to_modes(here)), REST.shape, (1, 2, 3), norm="ortho")
    change = (term.value(to_modes(here + step)) - term.value(to_modes(here - step))) / 2
    assert change == pytest.approx(np.vdot(gradient, step), rel=1e-3)


@pytest.mark.parametrize("divergence", COMPRESSIBILITY)
def test_every_iteration_lowers_the_sum_until_its_gradient_vanishes(divergence):
    prior = replace(PRIOR, compressibility=COMPRESSIBILITY[divergence])
    points = scattered(BOX, 400)
    terms = [Displacements(points, waves(points, 70), np.full(400, 30.0)), SlipWall(points * (1, 1, 0), 5.0)]
    smoothness = SmoothnessTerm(REST, prior, sum(term.total_weight for term in terms))

    def total(unknowns):
        return smoothness.value(unknowns) + sum(term.value(smoothness.flow(unknowns)) for term in terms)

    fits = [fit_flow(REST, prior, terms, iterations) for iterations in (*range(8), 300)]
    totals = [fit.smoothness + sum(term.value(fit.flow) for term in terms) for fit in fits]
    assert np.diff(totals).max() < 0
    best = smoothness.unknowns(fits[-1].flow)
    assert total(best) == pytest.approx(totals[-1], rel=1e-3)
    for step in (0.02 * best, 0.02 * smoothness.unknowns(fits[2].flow)):
        assert abs(total(best + step) - total(best - step)) < 0.05 * (total(best + step) - total(best))


@pytest.mark.parametrize("scatter", [0.03, 0.2])
def test_the_scatter_is_found(scatter):
    points = scattered(WIDE, 4000)
    noise = np.random.default_rng(1).normal(0, scatter, points.shape)
    for length in (70, 250):
        assert fit_hyperparameters(PRIOR, points, waves(points, length) + noise, 8.0).scatter == pytest.approx(
            scatter, rel=0.2
        )


@pytest.mark.parametrize("length", [6.0, 15.0])
def test_the_cutoff_of_a_flow_that_is_drawn_from_the_prior_is_found(length):
    rng = np.random.default_rng(2)
    points = scattered(WIDE, 4000)
    k = rng.normal(size=(3000, 3))
    sizes = np.exp(rng.uniform(np.log(0.01), np.log(np.pi / 4), 3000))
    k *= (sizes / np.linalg.norm(k, axis=1))[:, None]
    amplitudes = np.sqrt(replace(PRIOR, cutoff_length=length).power(sizes) * sizes**3) / sizes
    flow = np.cos(points @ k.T + rng.uniform(0, 7, 3000)) @ (
        np.cross(k, rng.normal(size=k.shape)) * amplitudes[:, None]
    )
    assert fit_hyperparameters(PRIOR, points, flow, 4.0).prior.cutoff_length == pytest.approx(length, rel=0.3)
    assert fit_hyperparameters(PRIOR, points, flow, 4.0, keep_cutoff=True).prior.cutoff_length == PRIOR.cutoff_length


def test_under_the_gradient_prior_a_wave_of_the_given_length_is_halved():
    points = scattered(WIDE, 20_000)
    estimator = FlowEstimator(WIDE, 9.0, "gradient", "hard", fixed_length=10.0)
    estimator.fit(points, waves(points, 20 * np.pi), np.full(20_000, 0.01), Effort(FINE, 60))
    inner = points[WIDE.grown(-30).contains(points)]
    truth = waves(inner, 20 * np.pi)
    assert np.vdot(estimator.flow(inner), truth) / np.vdot(truth, truth) == pytest.approx(0.5, abs=0.03)
    assert estimator.smoothing_length == 10
    assert Prior("gradient", 0.0, 1e4, 1.0, 3.0).length_at(3.0 * 25) == pytest.approx(5, rel=1e-3)


def test_a_robust_fit_ignores_wrong_links():
    points = scattered(WIDE, 3000)
    displacements = waves(points, 150).astype(np.float32)
    displacements[::100] += 8
    estimator = FlowEstimator(WIDE, 16.0, "spectral", "hard")
    estimator.fit_robustly(points, displacements, Progress())
    assert np.abs(estimator.flow(points[::100]) - waves(points[::100], 150)).mean() < 0.1


def test_the_flows_error_is_that_of_a_dense_gaussian_process_with_a_free_mean():
    rng = np.random.default_rng(0)
    points = scattered(BOX, 20).astype(float)
    queries = scattered(BOX.grown(20), 5, 1).astype(float)
    values = 3 + rng.normal(0, 0.2, points.shape)
    noise = rng.uniform(0.001, 0.01, len(points))
    table = CovarianceTable(250.0, np.pi / 5)
    isotropic, longitudinal = table(PRIOR)

    def covariance(first, second):
        apart = first[:, None] - second
        r = np.linalg.norm(apart, axis=2)[..., None, None]
        along = apart[..., None] * apart[..., None, :] / np.maximum(r, 1e-9) ** 2
        blocks = (np.interp(r, table.distances, isotropic) + 1e3) * np.eye(3)
        blocks += np.interp(r, table.distances, longitudinal) * along
        return blocks.swapaxes(1, 2).reshape(3 * len(first), -1)

    inverse = np.linalg.inv(covariance(points, points) + np.diag(noise.repeat(3)))
    between = covariance(queries, points)
    traces = np.diag(covariance(queries, queries) - between @ inverse @ between.T).reshape(-1, 3).sum(axis=1)
    amplitude = (values.ravel() @ inverse @ values.ravel() + 3) / values.size
    found = flow_variances_at(PRIOR, Measurements(points, values, noise, noise), 0.02, 5.0, queries)
    assert found == pytest.approx(amplitude * (traces + 3 * 0.02**2), rel=0.02)


def test_neighbours_that_differ_alike_from_the_flow_are_no_outliers():
    points = np.float32([[0, 0, 0], [1, 0, 0], [50, 0, 0], [51, 0, 0], [200, 0, 0]])
    residuals = np.float32([[3, 0, 0], [3.1, 0, 0], [3, 0, 0], [0.1, 0, 0], [3, 0, 0]])
    variances = variances_against_flow(Flow.at_rest(WIDE, 30.0, 0.3), points, residuals, 5.0)
    assert np.sqrt(TAIL * variances) == pytest.approx([0.1, 0.1, 2.9, 0.1, 3], abs=1e-6)


def test_spacing_and_support_leave_out_the_empty_half():
    points = scattered(Volume(WIDE.min, [0, 120, 120]), 4000)
    density = relative_density(points, WIDE, (20, 20, 20))
    assert occupied_spacing(points, WIDE) == pytest.approx(12, rel=0.03)
    assert density[:7].mean() == pytest.approx(1, abs=0.1)
    assert not density[12:].any()


def among_ghosts(points, seed):
    rows = np.r_[points, scattered(WIDE, 2 * len(points), seed)]
    return np.c_[rows, np.ones(len(rows))]


def test_votes_find_a_shift_among_twice_as_many_ghosts_and_none_in_chance():
    points = scattered(WIDE, 3000)
    first = among_ghosts(points, 1)
    _, shifts, agreement = vote(first, among_ghosts(points + np.array([5.3, -2, 0.6]), 2), WIDE, 100, 80, 2.0, 5)
    assert agreement > 0.9
    assert shifts == pytest.approx(np.tile([5.3, -2, 0.6], (len(shifts), 1)), abs=0.6)
    assert vote(first, among_ghosts(scattered(WIDE, 3000, 3), 2), WIDE, 100, 80, 2.0, 5)[2] < 0.1


def test_the_median_test_drops_only_the_wild_window():
    shifts = np.indices((5, 5, 5)).transpose(1, 2, 3, 0) * 0.5
    shifts[2, 3, 1] += 6
    assert np.argwhere(~passes_median_test(shifts, np.ones((5, 5, 5), bool), 0.5)).tolist() == [[2, 3, 1]]


def test_the_first_flow_is_good_to_a_voxel_or_is_refused():
    points = scattered(WIDE, 3000)
    displacements = 3 * waves(points, 300) + (12, 0, -5)
    first = among_ghosts(points, 1)
    flow = voted_flow(first, among_ghosts(points + displacements, 2), PRIOR, WIDE, 16.0, None).flow
    assert np.linalg.norm(flow(points) - displacements, axis=1).mean() < 1
    large = WIDE.grown(180.0)
    unrelated = [np.c_[scattered(large, 46_000, seed), np.ones(46_000)] for seed in (1, 2)]
    with pytest.raises(ReconstructionError, match="no common motion"):
        voted_flow(*unrelated, PRIOR, large, 16.0, 32.0)


def test_a_fit_converges_where_the_particles_leave_a_gap():
    """The rest is right from the start, so the energy has next to nothing to gain."""
    points = scattered(WIDE, 8000)
    gap = Volume([-80, -80, 20], [80, 80, 120])
    inside = scattered(gap.grown(-15), 200, 1)
    estimator = FlowEstimator(WIDE, 12.0, "spectral", "hard")
    wrong = waves(points, 200) + 4 * gap.grown(-10).contains(points)[:, None] * np.array([0, 0, 1])
    estimator.fit_hyperparameters(points, waves(points, 200) + np.random.default_rng(0).normal(0, 0.05, points.shape))
    estimator.fit(points, wrong, np.full(8000, 0.01), Effort(FINE))
    points = points[~gap.contains(points)]
    data = Displacements(points, waves(points, 200), np.full(len(points), 400.0))
    best = fit_flow(estimator.flow, estimator.prior, [data], 400).flow(inside)
    before = np.abs(estimator.flow(inside) - best).mean()
    estimator.fit(points, data.targets, 1 / data.weights, Effort(FINE))
    assert before > 0.3
    assert np.abs(estimator.flow(inside) - best).mean() < before / 20


def test_a_smooth_flow_is_fitted_far_below_its_particles_noise():
    points = scattered(WIDE, 4000)
    noise = np.random.default_rng(0).normal(0, 0.005, points.shape)
    estimator = FlowEstimator(WIDE, 16.0, "spectral", "hard")
    estimator.fit_robustly(points, (0.3 * waves(points, 300) + noise).astype(np.float32), Progress())
    assert np.abs(estimator.flow(points) - 0.3 * waves(points, 300)).mean() < np.abs(noise).mean() / 3
