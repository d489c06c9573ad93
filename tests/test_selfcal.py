"""Self-calibration's parts, on cameras that are moved by a known amount."""

from dataclasses import replace

import numpy as np
import pytest

from jointpiv import Series, Settings
from jointpiv.cameras.rig import jacobians, project, shifted
from jointpiv.imaging.refining import calibration_sample
from jointpiv.reconstruction.problem import build_problem
from jointpiv.selfcal.agreement import CameraAgreement
from jointpiv.selfcal.correction import CameraCorrection, observable
from jointpiv.selfcal.disparity import find_correction
from jointpiv.selfcal.refinement import median_disparity, refined_correction
from jointpiv.synthetic.case import render
from support import SERIES, fitted, moved_in_image

OFFSETS = np.array([[0, 0], [1, -0.6], [0, 0], [-0.4, 0.8]])


def moved(observations, scale):
    """The observations with wrong cameras, and no correction to those."""
    rig = shifted(observations.rig, scale * OFFSETS)
    return replace(observations, rig=rig), CameraCorrection(rig, observations.volume, observations.domain)


def disparity(rig, true_rig, particles):
    positions = np.ascontiguousarray(particles.positions[:, :1])
    offsets = (project(rig, positions) - project(true_rig, positions)).swapaxes(0, 1)
    return np.linalg.norm(observable(offsets, jacobians(rig, positions)), axis=2).mean()


def test_a_move_of_the_world_is_no_disparity(problem, truth):
    slopes = jacobians(problem.observations.rig, truth.positions)
    assert observable(slopes @ np.array([1, -2, 3]), slopes) == pytest.approx(0, abs=1e-9)


def test_the_worlds_corrected_cameras_are_the_corrected_rig(problem, truth):
    change = np.random.default_rng(0).normal(0, 0.5, problem.correction.coefficients.shape)
    correction = problem.correction.added(change)
    points = problem.units.to_world(truth.first_positions)
    pixels = np.array([camera.project(points) for camera in problem.corrected_cameras(correction)])
    assert project(correction.rig, truth.positions)[:4] == pytest.approx(
        pixels + problem.cropping.shifts[:, None], abs=0.02
    )
    assert problem.correction.is_zero
    assert problem.corrected_cameras(problem.correction) == problem.cameras


def test_agreement_tells_right_from_moved_and_from_swapped_cameras(problem, frames):
    assert (problem.agreement.is_aligned, problem.agreement.better_order) == (True, None)
    wrong = CameraAgreement(moved(problem.observations, 4)[0], problem.cropping.shifts)
    assert (wrong.is_aligned, wrong.better_order) == (False, None)
    swapped = build_problem(frames, [frames.cameras[k] for k in (0, 3, 2, 1)], Settings())
    assert swapped.agreement.better_order == [0, 3, 2, 1]


@pytest.mark.parametrize("scale", [2, 8])
def test_disparity_histograms_find_errors_of_many_pixels(scale, problem, truth):
    correction = find_correction(*moved(problem.observations, scale))
    assert disparity(correction.rig, problem.observations.rig, truth) < 0.15


def test_unrelated_images_give_no_correction(problem):
    images = problem.observations.images.copy()
    rng = np.random.default_rng(0)
    for image in images:
        image[:] = render(rng.uniform(0, image.shape[::-1], (800, 2)), np.ones(800), 1.0, image.shape)
    assert find_correction(replace(problem.observations, images=images), problem.correction) is None


@pytest.mark.parametrize("scale", [0.0, 0.3])
def test_the_residual_refines_small_errors_and_leaves_right_cameras_alone(scale, problem, truth):
    observations, correction = moved(problem.observations, scale)
    expected = disparity(observations.rig, problem.observations.rig, truth)
    rows = np.arange(len(truth))
    particles = truth
    for _ in range(4):
        fit = fitted(replace(observations, rig=correction.rig), particles, steps=12)
        before, after = median_disparity(fit, rows, correction)
        correction = refined_correction(correction, fit, rows, calibration_sample(fit, rows).weights)
        particles = fit.particles
    assert correction.is_zero == (scale == 0)
    assert disparity(correction.rig, problem.observations.rig, truth) < 0.01
    assert (before, after) == pytest.approx((expected, 0), abs=0.03)


def test_a_camera_that_drifts_during_a_series_is_followed():
    case = replace(SERIES, exposures=9)
    steady = case.frames()
    images = [case.images(k) for k in range(4)]
    for frame in range(9):
        drifted = replace(case)
        views = list(case.views)
        views[1] = moved_in_image(views[1][0], 0, 0.08 * frame), views[1][1]
        vars(drifted).update(views=views, tracks=case.tracks)
        images[1][frame] = drifted.images(1)[frame]
    series = Series([replace(steady, images=[each[n : n + 2] for each in images]) for n in range(8)])
    centre = case.volume.centre
    jacobians = np.array([camera.jacobian(centre) for camera in steady.cameras]).swapaxes(0, 1)
    for pair in (4, 7):
        found = [
            new.project(centre) - old.project(centre)
            for old, new in zip(steady.cameras, series[pair].cameras, strict=True)
        ]
        drift = np.array([[[0, 0], [0, 0.08 * pair], [0, 0], [0, 0]]])
        assert np.swapaxes(found, 0, 1) == pytest.approx(observable(drift, jacobians), abs=0.06)


def test_an_anchored_correction_keeps_its_disparities_and_leaves_the_particles_where_they_are(problem, truth):
    sheet = truth[truth.first_positions[:, 2] > np.quantile(truth.first_positions[:, 2], 0.7)]
    points, slopes = sheet.first_positions, jacobians(problem.observations.rig, sheet.positions)
    coefficients = np.zeros_like(problem.correction.coefficients)
    coefficients[0] = OFFSETS + slopes[0] @ np.array([0.5, 0, 2])
    given = problem.correction.with_coefficients(coefficients)
    offsets = given.anchored(points, slopes).at(points)
    assert observable(offsets, slopes) == pytest.approx(observable(given.at(points), slopes), abs=0.01)
    assert offsets == pytest.approx(observable(offsets, slopes), abs=0.03)
    assert np.abs(given.at(points) - offsets).max() > 0.5
