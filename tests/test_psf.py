"""What every point spread function must pass, and each one's own checks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from extensions import MoffatPsf
from jointpiv import Volume
from jointpiv.benchmark.kernels import kernel_rates
from jointpiv.compute.filters import filtered
from jointpiv.psf.base import CalibrationSample
from jointpiv.psf.choice import first_psf, refined_psf
from jointpiv.psf.filters import matched_filter, narrowing_taps
from jointpiv.psf.gaussian import GaussianPsf
from jointpiv.psf.gaussian_kernels import BY_WIDTH, correlate_gaussians
from jointpiv.psf.shapes import gaussian_shape
from jointpiv.psf.spline import SplinePsf
from jointpiv.synthetic.case import Case, render
from jointpiv.synthetic.laboratory import Laboratory
from support import seeds

BOX = Volume([-50] * 3, [50] * 3)
SHAPE = (60, 80)


def uniform(kind, sigmas=(1.1, 1.3), views=1):
    return kind.uniform(BOX, np.tile(sigmas, (views, 1)))


def parameters_of(psf, count):
    return psf.parameters(np.zeros((count, 1, 3), np.float32), np.ones((count, len(psf.sigmas)), np.float32))


def drawn(psf, centres, intensities=None, shape=SHAPE, parameters=None):
    image = np.zeros(shape, np.float32)
    intensities = np.ones(len(centres), np.float32) if intensities is None else intensities
    parameters = parameters_of(psf, len(centres))[0] if parameters is None else parameters
    psf.subtract(image, np.float32(centres), parameters, intensities)
    return -image


class GaussianSpline:
    """A spline that starts as the Gaussian."""

    @staticmethod
    def uniform(volume, sigmas):
        return SplinePsf.uniform(volume, gaussian_shape(sigmas), 1, 2)


@pytest.mark.parametrize("kind", [GaussianPsf, MoffatPsf, GaussianSpline])
class TestEveryPsf:
    def test_correlating_is_the_adjoint_of_drawing_and_of_its_derivatives(self, kind):
        rng = np.random.default_rng(0)
        psf = uniform(kind)
        centres = np.float32(rng.integers(10, 50, (30, 2)) + rng.uniform(0.1, 0.9, (30, 2)))
        intensities = rng.uniform(0.2, 1, 30).astype(np.float32)
        image = rng.normal(size=SHAPE).astype(np.float32)
        out = np.empty((30, 3), np.float32)
        psf.correlate(image, centres, parameters_of(psf, 30)[0], intensities, out)
        assert out[:, 0] @ intensities == pytest.approx(np.vdot(image, drawn(psf, centres, intensities)), abs=1e-3)
        for axis, step in enumerate(0.02 * np.eye(2), 1):
            change = drawn(psf, centres + step, intensities) - drawn(psf, centres - step, intensities)
            assert out[:, axis] @ intensities == pytest.approx(np.vdot(image, change) / 0.04, abs=0.02)

    def test_the_norms_are_those_of_the_drawn_image(self, kind):
        psf = uniform(kind)
        centre = np.array([[15.1, 20.7], [30.35, 20.2], [45.6, 20.45], [60.85, 20.95]])
        image = drawn(psf, centre)
        jacobians = [(drawn(psf, centre + step) - drawn(psf, centre - step)) / 0.04 for step in 0.02 * np.eye(2)]
        expected = [np.sum(image**2) / 4, *(np.sum(slope**2) / np.sum(image**2) for slope in jacobians)]
        assert psf.norms(parameters_of(psf, 1))[0, 0] == pytest.approx(expected, rel=0.05)  # pixels only sample it

    def test_particles_off_the_image_or_faded_touch_nothing(self, kind):
        psf = uniform(kind)
        centres = np.float32([[-50, 5], [5, 1e9], [np.nan, 5], [79, 59], [30, 30]])
        intensities = np.float32([1, 1, 1, 1, 0])
        out = np.ones((5, 3), np.float32)
        psf.correlate(np.ones(SHAPE, np.float32), centres, parameters_of(psf, 5)[0], intensities, out)
        assert not drawn(psf, centres, intensities).any()
        assert not out.any()

    def test_widening_and_choosing_views(self, kind):
        psf = kind.uniform(BOX, np.array([[1.0, 1.1], [0.8, 0.9]])).of_views(slice(1, 2))
        wide = psf.widened(1.5)
        assert psf.most_widening > 1.5
        tabulated = 0.01 if kind is GaussianSpline else 1e-6
        assert wide.sigmas == pytest.approx(np.array([[1.2, 1.35]]), rel=tabulated)
        assert drawn(wide, [[30, 30]]).max() == pytest.approx(drawn(psf, [[30, 30]]).max(), rel=tabulated)
        assert drawn(wide, [[30.5, 30.5]]).sum() == pytest.approx(2.25 * drawn(psf, [[30.5, 30.5]]).sum(), rel=0.03)


@given(seed=seeds, sigma=st.floats(0.5, 1.3))
def test_the_gaussian_matches_a_plain_renderer(seed, sigma):
    rng = np.random.default_rng(seed)
    centres = rng.uniform(4, (75, 55), (70, 2)).astype(np.float32)
    peaks = rng.uniform(0.2, 1, 70).astype(np.float32)
    image = drawn(uniform(GaussianPsf, (sigma, sigma)), centres, peaks)
    assert image == pytest.approx(render(centres, peaks, sigma, SHAPE), abs=5e-4)


def test_the_derivatives_by_width_match_finite_differences():
    rng = np.random.default_rng(0)
    centres = rng.uniform(8, 50, (30, 2)).astype(np.float32)
    image = rng.normal(size=SHAPE).astype(np.float32)
    sigmas = np.array([1.1, 1.3])
    out = np.empty((30, 3), np.float32)
    parameters = parameters_of(uniform(GaussianPsf, sigmas), 30)[0]
    correlate_gaussians(image, centres, parameters, np.ones(30, np.float32), BY_WIDTH, out)
    for axis, step in enumerate(0.01 * np.eye(2), 1):
        wider, narrower = (drawn(uniform(GaussianPsf, sigmas * np.exp(sign * step)), centres) for sign in (1, -1))
        assert out[:, axis].sum() == pytest.approx(np.vdot(image, wider - narrower) / 0.02, abs=0.02)


@pytest.mark.parametrize("keep_widths", [False, True])
def test_refining_finds_gains_and_widths_that_vary_with_depth(keep_widths):
    rng = np.random.default_rng(0)
    positions = rng.uniform(-50, 50, (1500, 1, 3)).astype(np.float32)
    centres = rng.uniform(8, 292, (2, 1500, 2)).astype(np.float32)
    ones = np.ones((1500, 2), np.float32)
    depth = positions[:, 0, 2] / 50
    truth = np.empty((2, 1500, 3), np.float32)
    truth[..., 0] = [[1.2], [1 / 1.2]]
    truth[..., 1] = (1.0 * np.exp(0.2 * depth**2)) ** -2
    truth[..., 2] = 1.25**-2
    psf = uniform(GaussianPsf, (1.1, 1.1), 2)

    def views(parameters):
        return np.stack([drawn(psf, centres[v], None, (300, 300), parameters[v]) for v in range(2)])

    images = views(truth)
    for _ in range(8):
        parameters = psf.parameters(positions, ones)
        known = (positions[:, 0], np.ones(1500, np.float32), ones, centres, parameters, ones.T)
        psf = psf.refined(CalibrationSample(*known, images, images - views(parameters)), keep_widths)
    found = psf.parameters(positions, ones)
    assert np.median(found[0, :, 0] / found[1, :, 0]) == pytest.approx(1.44, rel=0.03)
    assert found[..., 1:] == pytest.approx(1.1**-2 if keep_widths else truth[..., 1:], rel=0.02)


@given(seed=seeds, sigma=st.floats(0.95, 2.0))
def test_the_spline_matches_a_plain_renderer(seed, sigma):
    centres = np.random.default_rng(seed).uniform(12, (67, 47), (20, 2)).astype(np.float32)
    image = drawn(uniform(GaussianSpline, (sigma, sigma)), centres)
    assert image == pytest.approx(render(centres, np.ones(20), sigma, SHAPE), abs=0.02)


def learnt(image, centres, depths):
    """The PSF after some steps on one image of equal particles, and the share of it that they leave."""
    count = len(centres)
    positions = np.float32(np.c_[np.random.default_rng(1).uniform(-50, 50, (count, 2)), 50 * depths])[:, None]
    ones = np.ones((count, 1), np.float32)
    psf = uniform(GaussianPsf, (1.1, 1.1))
    intensities = np.ones(count, np.float32)
    products = np.empty((count, 3), np.float32)
    for _ in range(10):
        parameters = psf.parameters(positions, ones)
        for _ in range(3):
            residual = image - drawn(psf, centres, intensities, image.shape, parameters[0])
            psf.correlate(residual, centres, parameters[0], intensities, products)
            intensities += 0.6 * products[:, 0] / psf.norms(parameters)[0, :, 0]
        residual = image - drawn(psf, centres, intensities, image.shape, parameters[0])
        known = (positions[:, 0], intensities, ones, centres[None], parameters, ones.T, image[None], residual[None])
        psf = refined_psf(psf, CalibrationSample(*known), 1, 2)
    return psf, residual.var() / image.var()


@pytest.mark.parametrize(
    "changes", [{"defocus": 0.6}, {"astigmatism": 0.25, "defocus": 0.4}, {"glare_points": 2}], ids=str
)
def test_a_lenss_form_is_learnt_with_its_change_over_the_depth(changes):
    rng = np.random.default_rng(0)
    centres = rng.uniform(12, 688, (3000, 2)).astype(np.float32)
    depths = rng.uniform(-1, 1, 3000)
    laboratory = Laboratory(electrons=1500, spread=0, speckle=0, **changes)
    image = laboratory.images(centres[None], depths[None], (700, 700), 0, 0)[0]
    psf, left = learnt(np.float32((image - 100.0) / 1500), centres, depths)
    assert isinstance(psf, SplinePsf)
    assert left < 0.03


def test_the_gaussian_stays_while_it_fits():
    rng = np.random.default_rng(0)
    centres = rng.uniform(12, 688, (3000, 2)).astype(np.float32)
    image = render(centres, np.ones(3000), 1.25, (700, 700)) + rng.normal(0, 0.03, (700, 700))
    psf = learnt(np.float32(image), centres, rng.uniform(-1, 1, 3000))[0]
    assert isinstance(psf, GaussianPsf)
    assert psf.sigma == pytest.approx(1.25, rel=0.02)


def test_the_matched_filter_finds_a_bubbles_middle_and_states_its_noise():
    psf = first_psf(BOX, np.array([[0.9, 0.9]]), np.array([[2.5, 2.0]]), 1, 2)
    image = drawn(psf, [[40, 30]], np.float32([0.7]))
    found, factors = matched_filter(image[None], psf, np.zeros(3))
    noise = matched_filter(np.random.default_rng(0).normal(size=(1, 300, 300)), psf, np.zeros(3))[0]
    assert image[30, 40] < 0.2 * image.max()
    assert found.max() == found[0, 30, 40] == pytest.approx(0.7, rel=0.2)
    assert noise.std() == pytest.approx(factors[0], rel=0.03)


def test_the_kernels_of_both_forms_are_vectorised():
    rows = kernel_rates(Case(size=(64, 64, 64)))
    assert len(rows) == 4
    assert min(row["packed multiply-adds in its code"] for row in rows) >= 7  # one row of a learnt image


@pytest.mark.parametrize("sigma", [1.0, 1.4])
def test_a_narrowed_psf_draws_the_sharpened_image(sigma):
    rng = np.random.default_rng(0)
    centres = rng.uniform(15, 35, (12, 2))
    taps = narrowing_taps(sigma, 0.75)
    box = Volume([-1, -1, -1], [1, 1, 1])
    gaussian = GaussianPsf.uniform(box, np.full((1, 2), sigma))
    for psf, error in ((gaussian, 0.1), (SplinePsf.uniform(box, gaussian_shape(np.full((1, 2), sigma)), 1, 2), 0.01)):
        images = np.zeros((2, 50, 50), np.float32)
        for image, each in zip(images, (psf, psf.widened(0.75)), strict=True):
            parameters = each.parameters(np.zeros((12, 1, 3), np.float32), np.ones((12, 1), np.float32))
            each.subtract(image, np.float32(centres), parameters[0], np.full(12, -1, np.float32))
        assert np.linalg.norm(filtered(images[0], taps) - images[1]) < error * np.linalg.norm(images[1])
        assert np.linalg.norm(images[0] - images[1]) > 0.3 * np.linalg.norm(images[1])


def test_a_faint_image_loses_only_rows_that_noise_would_hide():
    psf = SplinePsf.uniform(BOX, gaussian_shape(np.array([[1.5, 1.5]])), 1, 2)
    centre = np.array([[40.3, 30.6]])
    whole = drawn(psf, centre, np.float32([1e6])) / 1e6
    heights = (0.01, 0.3, 3.0, 100.0)
    images = [drawn(psf, centre, np.float32([height])) for height in heights]
    rows = [np.count_nonzero(image.any(axis=1)) for image in images]
    assert rows == sorted(rows)
    assert rows[0] < rows[-1]
    for height, image in zip(heights, images, strict=True):
        assert np.abs(image - height * whole).max() < 0.004
        assert np.sum((image / height - whole) ** 2) < 0.005 * np.sum(whole**2)
