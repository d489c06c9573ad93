"""What real images and real cameras add."""

from dataclasses import replace

import numpy as np
import pytest

from jointpiv import Frames, Settings, Volume, solve
from jointpiv.selfcal.correction import observable
from jointpiv.synthetic.case import VOXEL, render
from jointpiv.synthetic.scoring import score
from support import SMALL, moved_in_image

NOISY = replace(SMALL, noise=0.015, sigma=1.2)


def reflection(images):
    rows, columns = np.indices(images.shape[1:])
    return images + 9000 * np.exp(-(((rows - 0.1 * columns - 90) / 5) ** 2))


def hot_pixels(images):
    images = images.copy()
    images[:, 60:160:9, 60:160:11] = 40000
    return images


FLAWS = {
    "noise and background": lambda k, images: images,
    "reflection": lambda k, images: reflection(images),
    "hot pixels": lambda k, images: hot_pixels(images),
    "saturation": lambda k, images: np.minimum(images, 10000),
    "gains": lambda k, images: images * (0.5 + k) * np.array([1, 0.7])[:, None, None],
    "dark on bright": lambda k, images: 60000 - images,
    "unequal sensors": lambda k, images: images[:, : images.shape[1] - 7 * k, : images.shape[2] - 9 * k],
    "one camera sees half": lambda k, images: images[:, :, : 120 if k == 1 else None],
}


@pytest.mark.slow
@pytest.mark.parametrize("flaw", FLAWS.values(), ids=FLAWS)
def test_flawed_images(flaw):
    frames = NOISY.frames()
    result = solve(replace(frames, images=[flaw(k, each) for k, each in enumerate(frames.images)]))
    found = score(NOISY, result.particles, result.flow)
    assert result.report.reliable
    assert min(found.precision, found.recall) > 97
    assert found.aee < 0.16


def test_hot_pixels_on_exact_black_are_ignored_too(frames):
    result = solve(replace(frames, images=[hot_pixels(each) for each in frames.images]))
    assert score(SMALL, result.particles, None).precision > 99.5
    assert result.report.explained > 0.99


def test_masked_pixels_do_not_count(frames):
    images = frames.images[0].copy()
    mask = np.ones(frames.images[0].shape[1:], bool)
    images[:, 80:130, 90:140] = np.random.default_rng(0).integers(0, 60000, (2, 50, 50))
    mask[80:130, 90:140] = False
    result = solve(replace(frames, images=[images, *frames.images[1:]], masks=[mask, None, None, None]))
    assert score(SMALL, result.particles, None).recall > 99
    columns, rows = np.rint(frames.cameras[0].project(result.particles.positions)).astype(int).T
    assert set(result.particles.support[~mask[rows, columns]]) == {3}


def test_defocus_and_flicker_are_learnt(frames):
    rng = np.random.default_rng(0)
    images = []
    layers = np.digitize(SMALL.tracks[0, :, 2], np.linspace(SMALL.volume.min[2], SMALL.volume.max[2], 9)[1:-1])
    for camera, shape in SMALL.views:
        pair = []
        for points in SMALL.tracks:
            peaks = rng.normal(1, 0.15, len(points))
            pair.append(
                sum(
                    render(camera.project(points[layers == n]), peaks[layers == n], 0.8 + 0.1 * n, shape)
                    for n in range(8)
                )
            )
        images.append(np.array(pair))
    result = solve(replace(frames, images=images))
    found = score(SMALL, result.particles, result.flow)
    assert min(found.precision, found.recall) > 99
    assert result.report.explained > 0.99


def test_particles_lit_outside_the_volume_breed_no_ghosts():
    wide = replace(SMALL, size=(240, 170, 128), ppp=0.08)
    result = solve(replace(wide.frames(), volume=SMALL.volume))
    assert score(wide, result.particles, None).precision > 99
    assert len(result.particles) == pytest.approx(SMALL.volume.contains(wide.tracks[0]).sum(), rel=0.04)


def test_regions_without_particles_are_marked(frames):
    result = solve(replace(frames, volume=Volume(SMALL.volume.min, SMALL.volume.max + np.array([0, 0, 6.0]))))
    assert not result.flow.support[:, :, -3:].any()
    assert np.median(result.flow.support[:, :, 3]) > 0.5
    assert any("has no particles" in warning for warning in result.report.warnings)


def test_uncertainties_are_of_the_size_of_the_errors():
    result = solve(NOISY.frames())
    assert result.particles.uncertainties.mean() / VOXEL == pytest.approx(
        score(NOISY, result.particles, None).position_error, rel=0.5
    )


@pytest.mark.slow
@pytest.mark.parametrize("error", [0.8, 3, 10])
def test_self_calibration(error):
    frames = NOISY.frames()
    jacobians = np.array([camera.jacobian([0, 0, 0])[0] for camera in frames.cameras])
    offsets = observable(np.random.default_rng(3).normal(size=(1, 4, 2)), jacobians[None])[
        0
    ]  # the rest only moves the world
    offsets *= error / np.linalg.norm(offsets, axis=1).max()
    moved = [moved_in_image(camera, *offset) for camera, offset in zip(frames.cameras, offsets, strict=True)]
    result = solve(Frames(frames.images, moved, frames.volume, frames.dt))
    before, after = result.report.disparity
    assert before == pytest.approx(np.median(np.linalg.norm(offsets, axis=1)), rel=0.3)
    assert after < 0.1
    assert score(NOISY, result.particles, None).recall > 98
    reused = solve(replace(frames, cameras=result.cameras), Settings(self_calibration="off"))
    assert reused.report.disparity[0] < 0.1
