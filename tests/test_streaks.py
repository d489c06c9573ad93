"""Particles that move while the shutter is open."""

from dataclasses import replace

import numpy as np
import pytest

import jointpiv
from jointpiv.analysis.explanation import explain
from jointpiv.cameras.rig import fit_rig, rig_samples
from jointpiv.energy.state import ParticleState
from jointpiv.particles.pruning import merged
from jointpiv.progress import Progress
from jointpiv.psf.gaussian import GaussianPsf
from jointpiv.psf.streaks import StreakedPsf
from jointpiv.reconstruction.joint import reconstruct
from jointpiv.reconstruction.preparation import prepare_problem
from jointpiv.synthetic.case import Case, render
from jointpiv.synthetic.laboratory import Laboratory
from jointpiv.synthetic.scoring import score
from jointpiv.synthetic.time_series import TimeSeries

BOX = jointpiv.Volume([-50] * 3, [50] * 3)
SHAPE = (70, 90)
CASE = Case(ppp=0.015, size=(224, 176, 256), seed=7, interval=2.0, laboratory=Laboratory(duty=0.7, electrons=1500))


def streaked(move):
    """The PSF of one camera that looks along z, and one particle's parameters."""
    samples = rig_samples(BOX)
    rig = fit_rig(samples, [samples[:, :2] * 1000 / (1000 + samples[:, 2:])])
    sharp = GaussianPsf.uniform(BOX, np.array([[1.1, 1.1]]))
    psf = StreakedPsf(sharp, rig, lambda points: np.tile(np.float32([*move, 0]), (len(points), 1)), 0.5)
    return psf, psf.parameters(np.zeros((1, 1, 3), np.float32), np.ones((1, 1), np.float32))


def drawn(psf, parameters, centre):
    image = np.zeros(SHAPE, np.float32)
    psf.subtract(image, np.float32([centre]), parameters[0], -np.ones(1, np.float32))
    return image


@pytest.mark.parametrize("move", [(0, 0), (5, 0), (-9, 12), (0, 40)])
def test_a_streak_is_the_mean_along_its_path_with_the_norm_of_a_particle_at_rest(move):
    psf, parameters = streaked(move)
    centre = np.array([44.3, 35.6])
    image = drawn(psf, parameters, centre)
    path = centre + 0.5 * np.outer(np.linspace(-0.4975, 0.4975, 200), move)
    expected = render(path, np.ones(200), 1.1, SHAPE)
    expected *= np.sqrt(np.pi / 2) * 1.1 / np.linalg.norm(expected)
    assert np.linalg.norm(image - expected) < 0.05 * np.linalg.norm(expected)

    slopes = [(drawn(psf, parameters, centre + d) - drawn(psf, parameters, centre - d)) / 0.1 for d in 0.05 * np.eye(2)]
    norms = [np.sum(image**2), *(np.sum(slope**2) / np.sum(image**2) for slope in slopes)]
    assert psf.norms(parameters)[0, 0] == pytest.approx(norms, rel=0.1, abs=0.01)

    noise = np.random.default_rng(0).normal(size=SHAPE).astype(np.float32)
    products = np.empty((1, 3), np.float32)
    psf.correlate(noise, np.float32([centre]), parameters[0], np.ones(1, np.float32), products)
    assert products[0] == pytest.approx([np.vdot(noise, each) for each in (image, *slopes)], abs=0.05)


def test_a_streak_is_drawn_alike_in_any_band_of_an_image():
    psf, parameters = streaked((7.3, 9.1))
    centre = np.float32([44.3, 50.6])
    assert np.array_equal(drawn(psf, parameters, centre)[32:], drawn(psf, parameters, centre - (0, 32))[:-32])


def test_two_particles_merge_along_a_streak_and_not_across_it():
    points = np.float32([[0, 0, 0], [4, 0, 0], [50, 0, 0], [50, 4, 0]])
    particles = ParticleState.of(points[:, None], np.ones(4), 4)
    left = merged(particles, 2.0, None, np.tile(np.float32([8, 0, 0]), (4, 1)))
    assert left.first_positions.tolist() == [[2, 0, 0], [50, 0, 0], [50, 4, 0]]


def solved_psf(case):
    settings = jointpiv.Settings()
    problem = prepare_problem(case.frames(), settings, Progress())
    return reconstruct(problem, settings, None, Progress())[0].fit.observations.psf


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["turbulence", "boundary layer"])
def test_the_exposure_time_is_measured(flow):
    case = replace(CASE, flow=flow, interval=2.0 if flow == "turbulence" else 1.0)
    assert solved_psf(case).duty == pytest.approx(0.7, abs=0.08)


@pytest.mark.slow
def test_images_that_the_optics_have_made_long_are_no_streaks():
    case = replace(CASE, flow="boundary layer", interval=1.0, laboratory=Laboratory(glare_points=3.0))
    assert not isinstance(solved_psf(case), StreakedPsf)


@pytest.mark.slow
def test_each_streak_is_one_particle_with_an_honest_uncertainty_and_is_explained():
    result = jointpiv.solve(CASE.frames())
    found = score(CASE, result.particles, result.flow)
    assert result.report.reliable
    assert min(found.precision, found.recall) > 99.5
    assert 0.7 < found.error_ratio < 1.35
    assert (
        min(each.explained for each in explain(CASE.frames(), result.particles, jointpiv.Settings(), Progress())) > 0.95
    )


@pytest.mark.slow
def test_streaks_are_tracked(tmp_path):
    case = TimeSeries(ppp=0.02, size=(192, 160, 256), exposures=8, interval=1.5, laboratory=CASE.laboratory)
    result = jointpiv.Series(jointpiv.open_recording(case.write(tmp_path)))[5]
    found = score(case, result.particles, None, 5)
    assert result.report.reliable
    assert min(found.precision, found.recall) > 99
