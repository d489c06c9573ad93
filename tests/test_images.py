"""Cleaning and its estimates, on images whose particles, background and noise are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jointpiv import InputError
from jointpiv.images import background, estimates
from jointpiv.images.binning import binned
from jointpiv.images.cleaning import clean
from jointpiv.images.cropping import Cropping
from jointpiv.images.flags import MASKED, SATURATED, VALID
from jointpiv.images.glare_points import glare_points
from jointpiv.images.noise import NoiseModel, variance_under
from jointpiv.images.peaks import find_peaks
from jointpiv.synthetic.case import render
from support import seeds

SHAPE = (200, 260)
WHOLE = np.s_[:200, :260]
ROWS, COLUMNS = np.indices(SHAPE)
HAZE = 0.6 + 0.3 * np.sin(ROWS / 60 + COLUMNS / 90)


def particles(count=2, sigma=1.1, ppp=0.01, seed=0):
    """Their peaks are all 1."""
    rng = np.random.default_rng(seed)
    number = int(ppp * ROWS.size)
    return np.stack(
        [render(rng.uniform(0, SHAPE[::-1], (number, 2)), np.ones(number), sigma, SHAPE) for _ in range(count)]
    )


def noisy(images, noise=0.02):
    return images + np.random.default_rng(1).normal(0, noise, images.shape)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_peaks_are_found_to_a_tenth_of_a_pixel():
    centres = np.array([[20.3, 10.6], [40.8, 30.1], [60.0, 50.0]])
    image = render(centres, np.array([1, 0.8, 0.1]), 1.3, SHAPE).astype(np.float32)
    assert find_peaks(image, 0.2)[:, :2] == pytest.approx(centres[:2], abs=0.1)


def test_a_peak_on_a_plateau_stays_within_its_pixel():
    image = np.full((40, 40), 3, np.float32)
    image[np.random.default_rng(0).random(image.shape) < 0.3] = np.nextafter(np.float32(3), np.float32(0))
    places = find_peaks(image, 1)[:, :2]
    assert len(places) > 20
    assert ((places >= 0.5) & (places <= 38.5)).all()


@given(seed=seeds, sigma=st.floats(0.8, 3), noise=st.floats(0.01, 0.05))
def test_size_and_noise_are_estimated(seed, sigma, noise):
    image = noisy(particles(1, sigma, 0.02 / sigma**2, seed)[0], noise)
    assert estimates.particle_sigmas(image) == pytest.approx(sigma, rel=0.1)
    assert estimates.dark_noise(image, np.ones(SHAPE, bool)) == pytest.approx(noise, rel=0.2)


def test_the_typical_height_ignores_specks_and_glints():
    assert estimates.typical(np.r_[np.full(5000, 0.05), np.linspace(0.9, 1.1, 500), 80, 90]) == pytest.approx(
        1, abs=0.05
    )


@pytest.mark.parametrize("gain", [900, -900], ids=["bright", "dark"])
def test_cleaning_leaves_the_particles_with_a_peak_of_one(gain):
    truth = particles()
    cleaned = clean(5000 + gain * noisy(truth + HAZE), WHOLE)
    scale = cleaned.gain * gain
    assert scale == pytest.approx(1, abs=0.15)
    assert rms(cleaned.images - scale * truth) < 0.035
    assert cleaned.noise == pytest.approx(0.02, abs=0.01)
    assert cleaned.peaks == pytest.approx(520, rel=0.15)
    assert not cleaned.background_free


@pytest.mark.parametrize("ppp", [0.01, 0.2])
def test_particles_on_exact_black_are_only_scaled(ppp):
    raw = np.rint(1000 * particles(ppp=ppp))
    raw[:, :, :30] = 0
    cleaned = clean(raw, WHOLE)
    assert cleaned.background_free
    assert cleaned.images[1] == pytest.approx(raw[1] * cleaned.gain, abs=1e-5)


def test_hot_pixels_glare_masks_and_saturation_are_flagged():
    static = HAZE + 3 * (np.hypot(ROWS - 150, COLUMNS - 200) < 8)
    raw = noisy(particles() + static)
    raw[:, 30, 40] += 3
    raw[0, 80:83, 80:83] = 9
    raw[1, 5, 5] = np.nan
    flags = clean(raw, WHOLE, static, ROWS < 190).flags
    assert (flags[:, [30, 150, 195, 5], [40, 200, 9, 5]] == MASKED).all()
    assert flags[0, 81, 81] == SATURATED
    assert np.mean(flags[:, :190] == VALID) > 0.98


def test_images_without_particles_are_refused():
    with pytest.raises(InputError, match="no particles"):
        clean(noisy(np.ones((2, *SHAPE))), WHOLE)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_static_background_keeps_no_particle_that_rests_for_most_frames(sign):
    images = particles(12)
    images[:8] += particles(1, seed=9)
    left = sign * background.static_background(sign * (images + HAZE)) - HAZE
    assert rms(left) < 0.2 * rms(np.median(images, axis=0))


def test_the_residual_shows_the_background_and_not_a_missing_particle():
    residual = noisy(0.05 * HAZE + particles(ppp=0.0005, seed=5))[0].astype(np.float32)
    weights = np.float32(np.abs(COLUMNS - 100) > 2)
    found = background.haze_of(np.where(weights, residual.clip(max=0.1), 9), weights, 1.1)
    assert rms(found - 0.05 * HAZE) < 0.25 * rms(0.05 * HAZE)


def test_a_running_background_follows_the_black_level_and_what_it_is_told():
    first, second = particles()[:, None].astype(np.float32)
    flags = np.full(first.shape, VALID, np.uint8)
    running = background.RunningBackground(first + HAZE, flags, first, flags * (ROWS > 0))
    running.add(0.1 * (COLUMNS > 99))
    images = second + HAZE + 0.1 * (COLUMNS > 99) + 0.3
    running.subtract(images, flags, level_may_drift=True)
    assert images == pytest.approx(second * (ROWS > 0), abs=1e-4)
    assert (flags[0, 0] == MASKED).all()


def test_binning_predicts_the_size_and_noise_that_it_leaves():
    coarse = binned(clean(noisy(particles(sigma=3.0, ppp=0.002)), WHOLE), 2)
    assert coarse.sigmas == pytest.approx(estimates.particle_sigmas(coarse.images[0]), rel=0.05)
    assert coarse.images.shape == coarse.flags.shape == (2, 100, 130)


def test_cropping_keeps_each_pixel_where_its_shift_says_and_can_be_undone():
    images = [particles().astype(np.float32), particles(seed=1).astype(np.float32)]
    cropping = Cropping([np.s_[10:90, 20:70], np.s_[0:40, 100:260]], 1)
    stack = cropping.stack(images)
    x, y = cropping.shifts[1]
    assert stack[3, 30 + y, 150 + x] == images[1][1, 30, 150]
    inside = (ROWS >= 10) & (ROWS < 90) & (COLUMNS >= 20) & (COLUMNS < 70)
    assert np.array_equal(cropping.on_sensor(stack[2], 0, SHAPE), images[0][1] * inside)


@pytest.mark.parametrize("truth", [(1e-4, 0, 0), (1e-4, 2e-3, 0), (4e-4, 1e-3, 1e-2)], ids=str)
def test_the_noise_model_tells_read_noise_shot_noise_and_misfit_apart(truth):
    light = np.float32(4 * particles(4, ppp=0.02))
    residual = np.random.default_rng(0).normal(0, np.sqrt(np.polyval(truth[::-1], light)))
    counts = np.broadcast_to(COLUMNS > 40, light.shape)
    model = NoiseModel.fitted(light, np.where(counts, residual, 9), counts)
    levels = np.float32([0, 0.1, 1, 4])
    assert variance_under.py_func(model, levels) == pytest.approx(np.polyval(truth[::-1], levels), rel=0.1)


@pytest.mark.parametrize("step", [(3.0, 0.0), (-2.0, 2.5), (0.5, 5.0)], ids=str)
def test_two_glare_points_are_measured_and_a_streak_is_not_taken_for_them(step):
    centres = np.random.default_rng(0).uniform(0, SHAPE[::-1], (600, 2))

    def image(shares):
        return noisy(sum(render(centres + np.multiply(share, step), np.ones(600), 1.0, SHAPE) for share in shares))

    sigma, found = glare_points(image([-0.5, 0.5]))
    assert sigma == pytest.approx(1, abs=0.1)
    assert found * np.sign(found @ step) == pytest.approx(step, abs=0.2)
    assert glare_points(image(np.linspace(-0.5, 0.5, 9))) is None
    assert glare_points(image([0])) is None
