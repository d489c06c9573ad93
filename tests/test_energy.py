"""The energy's terms and the particles' steps, against brute force and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jointpiv import Settings, solve
from jointpiv.benchmark.kernels import packed_multiply_adds
from jointpiv.compute.threads import with_threads
from jointpiv.energy import comparison, residual
from jointpiv.energy.coupling import CouplingTerm, FlowCoupling, PositionPrior
from jointpiv.energy.data_term import DataTerm
from jointpiv.energy.descent import descend, particle_steps
from jointpiv.energy.sparsity import KNEE, NORMS, SparsityTerm, shrink
from jointpiv.energy.state import ParticleState
from jointpiv.flow.estimator import FlowEstimator
from jointpiv.flow.model import FINE, Effort
from jointpiv.images.flags import MASKED, SATURATED
from jointpiv.particles.clusters import find_clusters
from jointpiv.progress import Progress
from jointpiv.psf.shapes import gaussian_shape
from jointpiv.psf.spline import SplinePsf
from jointpiv.reconstruction.flow_block import FlowBlock, FlowPlan
from jointpiv.synthetic.case import render
from support import SMALL, compiled, everywhere, seeds, uniform_residual


@pytest.fixture(scope="module")
def start(truth):
    """The true particles, displaced and all equally bright."""
    noise = np.random.default_rng(0).normal(0, 0.25, truth.positions.shape)
    return ParticleState.of(truth.positions + noise, np.full(len(truth), 0.5), 4)


@pytest.fixture(scope="module")
def flow(problem, truth):
    estimator = FlowEstimator(problem.observations.domain, problem.particle_spacing, "spectral", "hard")
    estimator.fit_robustly(truth.first_positions, truth.displacements, Progress())
    return estimator.flow


def solver_at(observations, particles, coupling, norm="log", rms=0.1, lipschitz=2.0):
    data = DataTerm(observations, particles)
    return particle_steps(data, particles, coupling, norm, uniform_residual(observations, rms), lipschitz)


def test_the_data_term_is_half_the_squared_residual_of_the_pixels_that_count(problem, start):
    observations = problem.observations
    flags = observations.flags.copy()
    flags[:, 60:90] = MASKED
    flags[:, 100:130][flags[:, 100:130] != MASKED] = SATURATED
    data = DataTerm(replace(observations, flags=flags), start)
    value = data(start.positions, start.intensities).value
    sigma = observations.psf.sigma
    drawn = np.stack([render(centres, start.intensities, sigma, flags.shape[1:]) for centres in data.centres])
    difference = observations.images - drawn
    counted = np.where(flags == SATURATED, np.maximum(difference, 0), difference) * (flags != MASKED)
    assert value == pytest.approx(np.sum(counted**2) / 2, rel=0.01)
    assert residual.half_sum_of_squares(residual.local_mean_square(data.residual)) == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("learnt", [False, True], ids=["gaussian", "learnt"])
@pytest.mark.parametrize("every", [1, 40], ids=["dense", "sparse"])
def test_neither_bands_nor_untouched_tiles_change_the_data_term(learnt, every, observations, start):
    weights = np.random.default_rng(0).uniform(0.5, 2, observations.images.shape).astype(np.float32)
    spline = SplinePsf.uniform(observations.volume, gaussian_shape(np.full((4, 2), 2.5)), 2, 2)
    observations = replace(observations, weights=weights, psf=spline if learnt else observations.psf)
    some = start[np.arange(0, len(start), every)]
    whole = DataTerm(observations, some)
    with with_threads(1):
        expected = whole(some.positions, some.intensities)
    for threads in (1, 16):
        data = DataTerm(observations, some)
        with with_threads(threads):
            assert len(data._comparison._band_edges()) == (2 if threads == 1 else 5)
            for shift in (-30, 20, 0):
                found = data(some.positions + np.float32(shift), some.intensities, with_residual=False)
            assert all(map(np.array_equal, found, expected))
            data(some.positions, some.intensities)
        assert np.array_equal(data.residual, whole.residual)


def test_the_comparison_under_noise_weights_is_vectorised():
    image = np.ones((16, 16), np.float32)
    arguments = (image, image.astype(np.uint8), image, np.ones((1, 1), bool), np.ones((1, 1), np.float32))
    assert packed_multiply_adds(comparison._square_tiles, *arguments) >= 1


def test_the_data_terms_gradient_matches_finite_differences(problem, start):
    data = DataTerm(problem.observations, start)
    p = start.positions
    c = start.intensities
    gradient = data(p, c)
    move = np.float32(0.01) * np.sign(gradient.by_position)
    change = np.float32(0.01) * np.sign(gradient.by_intensity)
    by_position = (data(p - move, c).value - data(p + move, c).value) / 2
    by_intensity = (data(p, c - change).value - data(p, c + change).value) / 2
    assert (gradient.by_position * c[:, None, None] * move).sum() == pytest.approx(by_position, rel=0.01)
    assert gradient.by_intensity @ change == pytest.approx(by_intensity, rel=0.01)


def test_the_hessians_diagonal_is_the_curvature_at_the_truth(problem, truth):
    data = DataTerm(problem.observations, truth)
    signs = np.random.default_rng(0).choice(np.float32([-1, 1]), len(truth))  # so that overlaps cancel
    here = data(truth.positions, truth.intensities).value
    for axis in range(4):
        move = np.zeros_like(truth.positions)
        move[:, 0] = 0.1 * signs[:, None] * np.eye(4)[axis, :3]
        change = np.float32(0.1 * (axis == 3)) * signs
        both = sum(data(truth.positions + s * move, truth.intensities + s * change).value for s in (1, -1))
        expected = data.hessian_diagonal[:, axis] * (truth.intensities**2 if axis < 3 else 1)
        assert (both - 2 * here) / 0.01 == pytest.approx(expected.sum(), rel=0.05)


def one_penalty(norm, threshold):
    term = SparsityTerm(NORMS.index(norm), np.float32([threshold]), np.float32([1]))
    return lambda c: term.value(np.float32([c]))


@given(norm=st.sampled_from(NORMS), c=st.floats(0.05, 2), threshold=st.floats(0.01, 0.15))
def test_the_sparsity_term_has_its_formula_and_its_step_follows_its_gradient(norm, c, threshold):
    penalty = one_penalty(norm, threshold)
    formula = {"l0": threshold**2 / 2, "l1": threshold * c, "log": threshold * KNEE * np.log1p(c / KNEE)}
    assert penalty(c) == pytest.approx(formula[norm], rel=1e-5)
    assert penalty(0) == 0
    stepped = compiled(shrink)(NORMS.index(norm), c, c, threshold, 0.01)
    assert (c - stepped) / 0.01 == pytest.approx((penalty(c + 0.01) - penalty(c - 0.01)) / 0.02, abs=2e-4)


@given(norm=st.sampled_from(NORMS), value=st.floats(-1, 2), threshold=st.floats(0.01, 0.15), step=st.floats(0.1, 1))
def test_the_compiled_proximal_maps_minimise_their_objective(norm, value, threshold, step):
    penalty = one_penalty(norm, threshold)

    def objective(c):
        return step * penalty(c) + (c - value) ** 2 / 2

    found = max(float(value), 0.0)
    for _ in range(100):  # the log's tangent moves with the answer; the others need one pass
        found = compiled(shrink)(NORMS.index(norm), value, found, threshold, step)
    assert objective(found) <= min(map(objective, np.linspace(0, 2, 1001))) + 1e-7


@given(seed=seeds, exposures=st.sampled_from([1, 2]))
def test_the_coupling_terms_gradient_matches_finite_differences_and_its_square_lies_above_it(seed, exposures):
    rng = np.random.default_rng(seed)
    positions = rng.normal(size=(50, exposures, 3)).astype(np.float32)
    predicted = rng.normal(size=(50, 3)).astype(np.float32)
    alive = np.ones(50, np.float32)

    def residuals(at):
        return at[:, -1] - at[:, 0] * (exposures - 1) - predicted

    rms = rng.uniform(0.01, 0.2, 50).astype(np.float32)
    term = CouplingTerm.of(predicted, residuals(positions), rng.uniform(0.01, 0.5, 50), rms)

    def square(at):
        return np.sum(residuals(at) ** 2 / term.relative_variances[:, None], dtype=float) / 2

    move = np.zeros_like(positions)
    move[:, -1] = 0.01 * np.sign(residuals(positions))
    slope = np.sum(residuals(positions) / term.relative_variances[:, None] * move[:, -1])
    assert (term.value(positions + move, alive) - term.value(positions - move, alive)) / 2 == pytest.approx(
        slope, rel=0.01
    )
    far = positions + rng.normal(size=positions.shape).astype(np.float32)
    assert term.value(far, alive) - term.value(positions, alive) < square(far) - square(positions)
    assert term.value(positions, 0 * alive) == 0


@pytest.mark.parametrize("exposures", [1, 2])
def test_a_short_step_follows_the_gradient_of_the_whole_sum(exposures, problem, start, truth, flow):
    """To first order, a step d in the metric L M changes the sum by -|d|^2 in that metric."""
    observations = problem.observations
    coupling = FlowCoupling(flow, everywhere(0.02))
    if exposures == 1:
        observations = observations.at_exposure(0)
        start = ParticleState.of(start.positions[:, :1], start.intensities, 4)
        coupling = PositionPrior(truth.first_positions + np.float32(0.3), np.full(len(truth), 0.1, np.float32))
    start = start[observations.domain.grown(-1).contains(start.first_positions)]
    solver = solver_at(observations, start, coupling, rms=0.2, lipschitz=400.0)
    before = np.array(solver.term_values())
    solver.step(inertia=0.0)
    changes = solver.term_values() - before
    hessian = solver.data.hessian_diagonal
    moves = (solver.current.positions - start.positions) * start.intensities[:, None, None]
    square = (
        np.sum(hessian[:, None, :3] * moves**2) + hessian[:, 3] @ (solver.current.intensities - start.intensities) ** 2
    )
    assert changes.sum() == pytest.approx(-400 * square, rel=0.01)
    assert np.abs(changes).min() > 0.02 * 400 * square  # or a wrong term would go unnoticed


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("scatter", [0.05, None], ids=["elastic", "rigid"])
def test_every_step_without_inertia_lowers_the_sum(norm, scatter, problem, start, flow):
    some = start[np.arange(0, len(start), 3)]
    ghosts = replace(some, positions=some.positions + np.float32([2, 1, 0]), intensities=some.intensities / 3)
    solver = solver_at(problem.observations, start + ghosts, FlowCoupling(flow, everywhere(scatter)), norm)
    solver.step(inertia=0.0)  # it also brings the start within the constraints
    totals = [sum(solver.term_values())]
    for _ in range(25):
        solver.step(inertia=0.0)
        totals.append(sum(solver.term_values()))
    assert np.diff(totals).max() < 1e-5 * totals[-1]
    assert totals[-1] < 0.8 * totals[0]


def test_the_flows_block_lowers_the_sum_where_the_particles_alone_cannot(problem, start):
    """Under fixed weights and a fixed prior. The block minimises a model of the sum, whose minimum is within 1 %."""
    observations = problem.observations
    weights = uniform_residual(observations, 0.05)
    estimator = FlowEstimator(observations.domain, problem.particle_spacing, "spectral", "hard")
    estimator.fit_hyperparameters(start.first_positions, SMALL.velocity(SMALL.tracks[0]) / problem.units.speed)
    block = FlowBlock(estimator, True, None)
    particles = start
    totals = []
    for turn in range(5):
        fit = descend(
            observations, particles, block.coupling(), "log", 30, weights, smoothness=estimator.model.smoothness
        )
        particles = fit.particles
        totals.append(fit.history[-1].energy.total)
        clusters = find_clusters(particles, 0.0)
        if turn:
            block.step(fit, clusters, 1.0, FlowPlan(Effort(FINE, 30)), False)
    assert fit.history[-1].energy.smoothness > 0
    assert totals[1] == pytest.approx(totals[0], rel=0.01)
    assert totals[2] < 0.9 * totals[1]
    assert max(totals[2:]) < 1.01 * min(totals)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [Settings(), Settings(sparsity="l1"), Settings(tie="rigid")], ids=str)
def test_each_round_of_a_solve_lowers_the_sum(settings):
    report = solve(replace(SMALL, ppp=0.15, noise=0.01).frames(), settings).report
    rounds = np.array(report.iterations)[:, 0]
    totals = np.sum(report.energy_terms, axis=1)
    for number in range(1, len(report.energies) + 1):
        first = 1 if settings.tie == "rigid" else 0  # the first inertial point overshoots a rigid tie
        own = totals[rounds == number][first:]
        assert own[-1] < own[0]
    assert totals[-1] < 0.2 * totals[0]


def test_ipalm_backtracks_from_too_long_a_step_and_reaches_the_truth(problem, start, truth, flow):
    solver = solver_at(problem.observations, start, FlowCoupling(flow, everywhere(10.0)), rms=0.001, lipschitz=0.05)
    first = solver.gradient.value
    solver.step(inertia=0.0)
    assert solver.gradient.value < first
    for _ in range(40):
        solver.step()
    assert np.median(np.abs(solver.current.positions - truth.positions)) < 0.01


def test_a_rigid_tie_holds_exactly(problem, start, flow):
    solver = solver_at(problem.observations, start, FlowCoupling(flow, None))
    solver.step()
    assert np.diff(solver.current.positions, axis=1)[:, 0] == pytest.approx(flow(start.first_positions), abs=1e-4)


def test_a_fit_keeps_its_residual_unless_it_was_lent_a_buffer(problem, start, flow):
    arguments = (FlowCoupling(flow, everywhere(0.1)), "log", 3, uniform_residual(problem.observations, 0.1))
    first = descend(problem.observations, start, *arguments)
    descend(problem.observations, first.particles, *arguments)
    assert np.sum(first.data.residual**2, dtype=float) / 2 == pytest.approx(first.history[-1].energy.data, rel=1e-4)


def test_a_descent_ends_when_it_has_converged_and_no_sooner(problem, start, flow):
    arguments = (FlowCoupling(flow, everywhere(0.1)), "log", 200, uniform_residual(problem.observations, 0.02))
    first = descend(problem.observations, start, *arguments)
    second = descend(problem.observations, first.particles, *arguments)
    assert len(second.history) < len(first.history) < 100
    assert len(second.particles) == len(first.particles)
    assert np.median(np.abs(second.particles.positions - first.particles.positions)) < 0.01
