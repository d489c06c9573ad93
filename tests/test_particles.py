"""Proposing, merging and selecting, on particles whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import spatial

from jointpiv.cameras.rig import project
from jointpiv.compute.statistics import SIGNIFICANT
from jointpiv.energy.coupling import FlowCoupling
from jointpiv.energy.state import ParticleState
from jointpiv.flow.estimator import FlowEstimator
from jointpiv.flow.field import Flow
from jointpiv.images.flags import MASKED
from jointpiv.imaging.view_gains import with_view_gains
from jointpiv.linking.relinking import relinked
from jointpiv.particles.clusters import cluster_radius, find_clusters
from jointpiv.particles.large import fitted_as_one, widening
from jointpiv.particles.proposals import Guidance, propose
from jointpiv.particles.pruning import MergeTolerance, merged, pruned, untried
from jointpiv.particles.ray_march import march_rays, with_masks_marked
from jointpiv.particles.selection import camera_support, ghost_probabilities, select
from jointpiv.particles.uncertainty import mean_square_errors
from jointpiv.progress import Progress
from support import everywhere, fitted, showing

TOLERANCE = MergeTolerance(1.5, 0.02)


def at_rest(points, intensities, exposures=1):
    positions = np.repeat(np.array(points, float)[:, None], exposures, axis=1)
    return ParticleState.of(positions, np.broadcast_to(intensities, len(positions)), 4)


def share_found(wanted, found, radius):
    """At all exposures."""
    distances = spatial.KDTree(found.positions.reshape(len(found), -1)).query(
        wanted.positions.reshape(len(wanted), -1)
    )[0]
    return np.mean(distances < radius)


@pytest.mark.parametrize(("masked", "found"), [(0, 1), (1, 1), (2, 0)])
def test_marching_finds_the_depth_if_three_cameras_see_it(masked, found, problem):
    particle = at_rest([[10.2, -20.7, 33.4]], 0.8)
    observations = showing(problem.observations.at_exposure(0), particle)
    flags = observations.flags.copy()
    flags[1 : 1 + masked] = MASKED
    peak = np.float32([[*project(observations.rig, particle.positions)[0, 0], 0.8]])
    marked = with_masks_marked(observations.images, flags)
    positions, scores = march_rays(marked, observations.rig, 0, peak, 0.1, observations.domain, 3)
    assert positions == pytest.approx(particle.positions[:found], abs=0.4)
    assert all(0.8 * np.exp(-0.5) <= score <= 0.8 for score in scores)  # a pixel is up to 0.7 off the centre


def test_proposals_hold_the_true_particles_within_the_limit_on_their_motion(problem, truth):
    observations = problem.observations
    estimator = FlowEstimator(observations.domain, problem.particle_spacing, "spectral", "hard")
    estimator.fit_robustly(truth.first_positions, truth.displacements, Progress())
    free, limited = (
        propose(observations, observations.images, 0.5, 0, True, Guidance(estimator.flow, longest, False))
        for longest in (None, 1.0)
    )
    assert share_found(truth, free, 1.0) > 0.85
    assert np.linalg.norm(limited.displacements, axis=1).max() <= 1 < np.linalg.norm(free.displacements, axis=1).max()


@pytest.mark.parametrize("elastic", [True, False])
def test_a_particle_that_the_flow_misses_is_proposed_only_under_an_elastic_tie(elastic, problem):
    particle = ParticleState.of(np.array([[[10, -20, 30], [15, -17, 30]]]), np.ones(1), 4)
    observations = showing(problem.observations, particle)
    rest = Flow.at_rest(observations.domain, 30, 0.3)
    proposals = propose(observations, observations.images, 0.01, 0, False, Guidance(rest, None, elastic))
    assert proposals.positions == pytest.approx(particle.positions[: int(elastic)], abs=0.5)


def test_noise_alone_gives_next_to_no_proposals(problem):
    observations = replace(problem.observations.at_exposure(0), noise=np.full(4, 0.05))
    noise = np.random.default_rng(0).normal(0, 0.05, observations.images.shape).astype(np.float32)
    assert len(propose(observations, noise, 0.05, 0, True, None)) <= 1


def test_merging_keeps_the_light_and_its_centre_and_spares_resolved_pairs():
    particles = at_rest([[0, 0, 0], [0.3, 0, 0], [20, 0, 0], [21.5, 0, 0], [40, 0, 0]], [0.2, 0.4, 0.5, 0.5, 1])
    left = merged(particles, 2.0, np.full(5, 0.05))
    assert left.first_positions[:, 0] == pytest.approx([0.2, 20, 21.5, 40])
    assert left.intensities == pytest.approx([0.6, 0.5, 0.5, 1])
    assert len(merged(particles, 2.0)) == 3


def test_of_two_that_start_together_and_part_the_brighter_is_accepted():
    particles = ParticleState.of(np.array([[[0, 0, 0], [9, 0, 0]], [[0.2, 0, 0], [1, 0, 0]]]), np.array([0.2, 0.7]), 4)
    assert merged(particles, 2.0).positions == pytest.approx(particles.positions[1:])


def test_pruning_removes_the_faded_and_the_outside_and_merges_more_under_a_large_residual(problem):
    particles = at_rest([[0, 0, 0], [20, 0, 0], [900, 0, 0], [40, 0, 0], [40.6, 0, 0]], [0.5, 0.001, 1, 0.5, 0.5])
    calm, rough = (pruned(particles, np.full(5, rms), problem.observations, TOLERANCE) for rms in (0.001, 0.2))
    assert calm.first_positions[:, 0] == pytest.approx([0, 40, 40.6])
    assert rough.first_positions[:, 0] == pytest.approx([0, 40.3])


def test_a_proposal_is_tried_again_only_where_the_residual_has_grown():
    first, tried = untried(at_rest([[0, 0, 0], [40, 0, 0], [80, 0, 0]], 0.1 * np.ones(3)), ParticleState.empty(1, 4))
    assert len(first) == 3
    second, tried = untried(at_rest([[0.5, 0, 0], [40.5, 0, 0], [20, 0, 0]], [0.12, 0.3, 0.05]), tried)
    assert second.first_positions[:, 0].tolist() == [40.5, 20]
    assert sorted(tried.first_positions[:, 0]) == [0, 20, 40.5, 80]
    assert len(untried(second, tried)[0]) == 0


def test_a_chain_of_parts_is_one_cluster_unless_they_move_apart():
    first = np.array([[0, 0, 0], [2, 0, 0], [4, 0, 0], [50, 0, 0], [52, 0, 0], [1, 0, 0]])
    second = first + np.array([0, 0, 0, 0, 20, 0])[:, None]
    particles = ParticleState.of(np.stack([first, second], axis=1), np.array([1, 2, 5, 1, 1, 0]), 4)
    clusters = find_clusters(particles, 3.0)
    assert clusters.particles.first_positions[:, 0] == pytest.approx([3, 50, 52])
    assert clusters.particles.intensities.tolist() == [8, 1, 1]
    assert clusters.brightest.tolist() == [2, 3, 4]


@pytest.mark.parametrize("spread", [0.0, 0.2])
def test_view_gains_are_found_and_stay_one_without_cause(spread, problem, truth):
    gains = np.exp(np.random.default_rng(0).normal(0, spread, truth.view_gains.shape)).astype(np.float32)
    gains /= gains.mean(axis=1, keepdims=True)
    observations = showing(problem.observations, replace(truth, view_gains=gains))
    particles = truth
    for _ in range(5):
        particles = with_view_gains(fitted(observations, particles, steps=4), np.arange(len(truth)))
    assert np.abs(particles.view_gains - gains).mean() <= 0.25 * np.abs(1 - gains).mean()


def test_only_particles_in_the_volume_that_three_cameras_show_are_selected(problem):
    points = [[0, 0, 0], [20, 9, 5], [-20, 15, 9], [40, -30, 0], [-40, -30, 20], [0, 58, 0]]
    particles = at_rest(points, [1, 1, 1, 1, 0.2, 1], 2)
    gains = particles.view_gains.copy()
    gains[2, 0] = 0  # one camera, at one exposure
    gains[3, [1, 6]] = 0  # two cameras
    observations = showing(problem.observations, replace(particles, view_gains=gains))
    observations = replace(observations, domain=observations.domain.grown(5.0))
    fit = fitted(observations, particles, steps=1)
    assert camera_support(fit)[:5].tolist() == [4, 4, 3, 2, 4]
    assert select(fit, find_clusters(fit.particles, 0.0), 1, None, None).rows.tolist() == [0, 1, 2, 4]
    assert select(fit, find_clusters(fit.particles, 0.0), 1, None, 0.3).rows.tolist() == [0, 1, 2]


def noisy(observations, deviation):
    noise = np.random.default_rng(0).normal(0, deviation, observations.images.shape).astype(np.float32)
    return replace(observations, images=observations.images + noise, noise=observations.noise + deviation)


def test_a_faint_particle_is_accepted_by_the_noise_and_not_by_its_neighbours_brightness(problem):
    particles = at_rest([[0, 0, 0], [30, 20, 10], [-30, -20, 0]], [5, 5, 0.05], 2)
    for deviation, expected in ((0.005, [True, True, True]), (0.1, [True, True, False])):
        fit = fitted(noisy(showing(problem.observations, particles), deviation), particles, steps=1)
        assert (ghost_probabilities(fit, find_clusters(fit.particles, 0.0), None, None) == 0).tolist() == expected
        matched_filter = 0.05 * np.sqrt(8 * np.pi / 2) / deviation  # eight views, each with |h|^2 = pi sigma^2 / 2
        assert (matched_filter > SIGNIFICANT) == expected[2]
        assert fit.significances[2] == pytest.approx(matched_filter, rel=0.3)
        assert fit.signal_to_noise[2] == pytest.approx(matched_filter, rel=0.3)


@pytest.mark.parametrize("exposures", [1, 2])
def test_the_stated_mean_square_error_is_that_of_the_positions(exposures, problem, truth):
    observations = problem.observations if exposures == 2 else problem.observations.at_exposure(0)
    truth = ParticleState.of(truth.positions[:, :exposures], truth.intensities, 4)
    fit = fitted(noisy(showing(observations, truth), 0.03), truth, steps=30)
    errors = np.square(fit.particles.first_positions - truth.first_positions).sum(axis=1)
    stated = mean_square_errors(fit, find_clusters(fit.particles, 0.0), None)[:, 0]
    for third in np.array_split(np.argsort(stated), 3):
        assert np.sqrt(errors[third].mean() / stated[third].mean()) == pytest.approx(1, abs=0.2)


def test_a_wrong_link_follows_the_flow_only_if_that_leads_to_light(problem):
    true = at_rest([[0, 0, 0], [9, 4, 2], [-40, 20, 0]], 1, 2)
    true.positions[2, 1] += (7, 0, 0)  # this one really moves unlike the flow
    linked = true[np.array([0, 2])]
    linked.positions[0, 1] = true.positions[1, 1]
    fit = fitted(showing(problem.observations, true), linked, steps=1)
    mended = relinked(fit.particles, fit, Flow.at_rest(problem.observations.domain, 30, 0.3))
    assert mended.displacements == pytest.approx(np.array([[0, 0, 0], [7, 0, 0]]), abs=0.1)


@pytest.mark.parametrize("apart", [None, 2.6, 4.4])
def test_the_cluster_radius_reaches_twins_and_ignores_chance(apart):
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 300, (3000, 3))
    if apart:
        points = np.r_[points, points[:600] + apart * np.array([0.6, 0.8, 0])]
    assert cluster_radius(20.0, points, np.ones(len(points), bool)) == pytest.approx(
        apart + 0.125 if apart else 1.2, abs=0.125 if apart else 1e-6
    )

    tracers = np.random.default_rng(1).uniform(points.min(axis=0), points.max(axis=0), points.shape)
    bright = np.arange(2 * len(points)) < len(points)
    assert cluster_radius(20.0, np.r_[tracers, points], bright) == pytest.approx(1.2)  # only the ghosts are clustered


def test_the_views_mean_finds_a_particle_that_one_view_does_not_show(problem):
    particle = at_rest([[10.2, -20.7, 33.4]], 0.8, exposures=2)
    observations = showing(problem.observations, particle)
    images = observations.images.copy()
    images[6] = 0
    peak = np.float32([[*project(observations.rig, particle.positions)[0, 0], 0.8]])
    along = (with_masks_marked(images, observations.flags), observations.rig, 0, peak, 0.05, observations.domain, 2)
    still = Flow.at_rest(observations.domain, 20, 0.3)
    assert not len(march_rays(*along, still)[0])
    assert march_rays(*along, still, least_mean=0.3)[0] == pytest.approx(particle.positions, abs=0.4)
    assert not len(march_rays(*along, still, least_mean=0.75)[0])
    along[0][4:] = 0
    assert not len(march_rays(*along, still, least_mean=0.1)[0]), "one exposure alone makes no link"


def in_two_parts(particles, apart, rows):
    """The `rows` of the particles, each as two halves that lie `apart` voxels along a direction of its own."""
    directions = np.random.default_rng(0).normal(size=(len(rows), 1, 3))
    steps = (apart / 2 * directions / np.linalg.norm(directions, axis=2, keepdims=True)).astype(np.float32)
    some = replace(particles[rows], intensities=particles.intensities[rows] / 2)
    return replace(some, positions=some.positions + steps) + replace(some, positions=some.positions - steps)


def test_large_particles_are_placed_as_one_however_their_parts_lie(observations, truth):
    large = truth[np.arange(0, len(truth), 20)]
    shown = replace(showing(replace(observations, psf=observations.psf.widened(1.4)), large), psf=observations.psf)
    errors = np.random.default_rng(1).normal(0, 0.3, large.positions.shape).astype(np.float32)
    clusters = replace(large, positions=large.positions + errors)
    fit = fitted(shown, in_two_parts(clusters, 2.4, np.arange(len(large))), steps=0)
    # Of a direction in space, an image shows two thirds of the square.
    assert widening(fit, clusters, 3.0) == pytest.approx(np.sqrt(1 + 2 / 3 * (1.2 / shown.psf.sigma) ** 2), rel=0.05)
    placed = fitted_as_one(fit, clusters, 3.0, FlowCoupling(Flow.at_rest(shown.domain, 30, 0.3), everywhere(100.0)))
    assert np.median(np.linalg.norm(placed - large.positions, axis=2)) < 0.05


def test_a_few_bright_bubbles_move_no_tracer(observations, truth):
    is_bubble = np.arange(len(truth)) % 100 == 0
    clusters = replace(truth, intensities=truth.intensities * np.where(is_bubble, 50, 1).astype(np.float32))
    fit = fitted(observations, clusters[~is_bubble] + in_two_parts(clusters, 5.0, np.flatnonzero(is_bubble)), steps=0)
    assert widening(fit, clusters, 3.0) > 1.005
    assert np.array_equal(fitted_as_one(fit, clusters, 3.0, None), clusters.positions)
