"""Images whose pixels are not those of their calibration, or not all of which count."""

import re
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PIL import Image

import jointpiv
from jointpiv import InputError, open_recording
from jointpiv.export.vtk.recording import frames_from_vtk, frames_to_vtk
from jointpiv.selfcal.crop import crops_of
from jointpiv.synthetic.case import render
from jointpiv.synthetic.scoring import score
from support import SERIES, SMALL, edit, for_each_camera, moved_in_image, refilled

CAMERAS = [camera for camera, _ in SMALL.views]
POINTS = SMALL.volume.lattice(5)


def repainted(experiment, frames, change, cameras=range(4)):
    def write(folder, k):
        for n, image in enumerate(frames.images[k]):
            tifffile.imwrite(folder / f"{n}.tif", change(image) if k in cameras else image)

    return refilled(experiment, write)


def with_markers(experiment, change):
    for k, path in enumerate(sorted(experiment.parent.glob("markers*"))):
        np.savetxt(path, change(np.loadtxt(path, skiprows=1), k), header="X Y Z x y")
    return experiment


def binned(image, down, across):
    whole = image[: len(image) // down * down, : image.shape[1] // across * across]
    return whole.reshape(len(whole) // down, down, -1, across).sum(axis=(1, 3), dtype=np.float32)


KEYS = {
    "crop_offset = [8, 16]": lambda image: image[16:-9, 8:],
    "binning = 2": lambda image: binned(image, 2, 2),
    "binning = [1, 2]\ncrop_offset = [4, 6]": lambda image: binned(image[6:, 4:], 2, 1),
    "binning = 0.5": lambda image: image.repeat(2, 0).repeat(2, 1),
    "flip_y = true": lambda image: image[::-1],
    "flip_x = true\ncrop_offset = [8, 0]": lambda image: image[:, 8:-3][:, ::-1],
    "swap_xy = true\nflip_x = true": lambda image: np.rot90(image, -1),
}


@pytest.mark.parametrize("keys", KEYS)
def test_keys_put_a_point_where_the_changed_image_shows_it(keys, experiment, frames):
    point = SMALL.volume.centre + np.array([0.7, -0.4, 0.3])
    x, y = CAMERAS[0].project(point)[0]
    rows, columns = np.indices(frames.images[0].shape[1:])
    spot = KEYS[keys](np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 18))
    for_each_camera(repainted(experiment, frames, KEYS[keys]), keys)
    recording = open_recording(experiment)
    through_vtk = frames_from_vtk(frames_to_vtk(recording[0], recording.settings))[0]
    centroid = (np.indices(spot.shape)[::-1] * spot).sum(axis=(1, 2)) / spot.sum()
    assert through_vtk.cameras[0].project(point)[0] == pytest.approx(centroid, abs=1e-3)
    markers = recording.calibrations[0].markers
    assert recording.calibrations[0].camera.project(markers[:, :3]) == pytest.approx(markers[:, 3:], abs=1e-3)
    assert recording.warnings + recording.notes == []


@pytest.mark.parametrize(
    ("change", "cameras", "remedy"),
    [
        (lambda image: image[::-1], range(4), "each camera flip_y = true or"),
        (lambda image: image[:, ::-1], [1], "camera 2's .* mirrored .* flip_x = true or"),
        (lambda image: image[::-1, ::-1], [0], "camera 1's .* flip_x = true and flip_y = true"),
        (lambda image: image.T, range(4), "swap_xy = true"),
        (lambda image: image.repeat(2, 0).repeat(2, 1), range(4), "binning = 0.5"),
        (lambda image: binned(image, 2, 2), range(4), "outside its images .* 'binning'"),
        (lambda image: image[30:-30], [2], "camera 3's markers .* 'crop_offset"),
    ],
)
def test_a_mismatch_is_refused_with_its_key(change, cameras, remedy, experiment, frames):
    with pytest.raises(InputError, match=remedy):
        jointpiv.solve(open_recording(repainted(experiment, frames, change, cameras))[0])


def test_a_crop_that_keeps_all_markers_shows_in_the_perspective():
    case = replace(SMALL, size=(256, 192, 128), ppp=0.02)
    frames = case.frames()
    report = jointpiv.solve(replace(frames, cameras=[moved_in_image(each, 0, 16) for each in frames.cameras])).report
    assert not report.reliable
    assert "cropped" in report.warnings[0]
    assert list(map(int, re.findall(r"\d+", report.warnings[0]))) == pytest.approx([0, 16] * 4, abs=3)


def test_cameras_that_merely_moved_are_not_taken_for_cropped():
    rng = np.random.default_rng(0)
    for _ in range(50):
        turns = np.eye(3) + rng.normal(0, 1, (4, 3, 3)) * [[1e-3, 1e-3, 3], [1e-3, 1e-3, 3], [1e-6, 1e-6, 0]]
        moved = [jointpiv.PinholeCamera(turn @ camera.matrix) for turn, camera in zip(turns, CAMERAS, strict=True)]
        assert crops_of(CAMERAS, moved, POINTS) is None
    crops = np.array([[24, 40], [0, 8], [16, 0], [24, 24]])
    cropped = [moved_in_image(camera, *-crop) for camera, crop in zip(CAMERAS, crops, strict=True)]
    assert crops_of(CAMERAS, cropped, POINTS) == pytest.approx(crops, abs=0.01)


def test_markers_about_the_images_middle_are_refused_until_that_is_declared(experiment):
    with_markers(experiment, lambda table, k: table - np.array([0, 0, 0, 120, 100]))
    with pytest.raises(InputError, match="negative pixels"):
        open_recording(experiment)
    for_each_camera(experiment, "crop_offset = [-120, -100]")
    assert open_recording(experiment).calibrations[1].camera.project(POINTS) == pytest.approx(
        CAMERAS[1].project(POINTS)
    )


def test_left_handed_axes_are_said(cli, experiment):
    assert "left-handed" not in cli("check", experiment)[1]
    code, said, _ = cli("check", with_markers(experiment, lambda table, k: table * [1, 1, -1, 1, 1]))
    assert code == 0
    assert "left-handed" in said


@pytest.mark.parametrize("by_region", [False, True])
def test_three_views_on_one_sensor(by_region, cli, experiment, frames):
    rows, columns = np.max([each.shape[1:] for each in frames.images], axis=0)
    sensor = np.zeros((2, rows, 3 * columns), frames.images[0].dtype)
    text = experiment.read_text().split("[[camera]]")[0]
    for k, images in enumerate(frames.images[:3]):
        sensor[:, : images.shape[1], k * columns :][:, :, : images.shape[2]] = images
        text += f'[[camera]]\nimages = "sensor/*"\ncalibration = "markers_cam{k + 1}.txt"\n'
        text += f"region = [{k * columns}, 0, {images.shape[2]}, {images.shape[1]}]\n" * by_region
    refilled(experiment, lambda folder, k: folder.rmdir()).write_text(text)
    (experiment.parent / "markers_cam4.txt").unlink()
    (experiment.parent / "sensor").mkdir()
    for n, image in enumerate(sensor):
        tifffile.imwrite(experiment.parent / "sensor" / f"{n}.tif", image)
    if by_region:
        assert all(map(np.array_equal, open_recording(experiment)[0].images, frames.images))
        return
    with_markers(experiment, lambda table, k: table + np.array([0, 0, 0, k * columns, 0]))
    result = jointpiv.solve(open_recording(experiment)[0])
    found = score(SMALL, result.particles, result.flow)
    assert min(found.precision, found.recall) > 97
    experiment.unlink()
    assert cli("init", experiment.parent)[0] == 0
    assert len(open_recording(experiment).calibrations) == 3


def corner(frames):
    """A mask that hides one corner of camera 1."""
    mask = np.ones(frames.images[0].shape[1:], bool)
    mask[:30, :30] = False
    return mask


def test_a_mask_that_hides_nearly_all_opens_with_a_warning_until_it_is_declared(experiment, frames):
    Image.fromarray(~corner(frames)).save(experiment.parent / "mask.png")
    edit(experiment, "calibration =", 'mask = "mask.png"\ncalibration =')
    recording = open_recording(experiment)
    assert re.search(r"camera 1: its mask .* invert_mask = true", recording.warnings[0])
    assert np.array_equal(recording[0].masks[0], ~corner(frames))
    edit(experiment, "calibration =", "invert_mask = true\ncalibration =")
    assert np.array_equal(open_recording(experiment)[0].masks[0], corner(frames))


def test_a_mask_survives_jpeg(experiment, frames):
    Image.fromarray(corner(frames) * np.uint8(255)).save(experiment.parent / "mask.jpg", quality=70)
    edit(experiment, "calibration =", 'mask = "mask.jpg"\ncalibration =')
    assert np.array_equal(open_recording(experiment)[0].masks[0], corner(frames))


@pytest.mark.parametrize("as_shown", [True, False])
def test_a_mask_with_white_as_zero(as_shown, experiment, frames):
    """tifffile writes every array of truth values so, whatever its user meant."""
    tifffile.imwrite(experiment.parent / "mask.tif", corner(frames) != as_shown, photometric="miniswhite")
    edit(experiment, "calibration =", 'mask = "mask.tif"\ncalibration =')
    recording = open_recording(experiment)
    assert np.array_equal(recording[0].masks[0], corner(frames))
    assert ["stores white as 0" in each for each in recording.warnings] == [True] * (not as_shown)


def test_masks_follow_a_moving_glare_through_the_tracks(tmp_path):
    case = replace(SERIES, exposures=6, ppp=0.02, cameras=3)
    experiment = case.write(tmp_path)
    (tmp_path / "masks").mkdir()
    for n, image in enumerate(case.images(0)):
        mask = np.ones(image.shape, bool)
        mask[:, 20 * n + 10 : 20 * n + 35] = False
        glare = np.random.default_rng(n).integers(0, image.max(), image.shape).astype(image.dtype)
        tifffile.imwrite(tmp_path / "cam1" / f"{n:04d}.tif", np.where(mask, image, glare))
        Image.fromarray(mask).save(tmp_path / "masks" / f"{n}.png")
    edit(experiment, "calibration =", 'mask = "masks/*.png"\ncalibration =')
    recording = open_recording(experiment)
    assert np.flatnonzero(~recording[2].masks[0][0]).tolist() == list(range(50, 95))
    particles = jointpiv.Series(recording)[4].particles
    columns = recording.calibrations[0].camera.project(particles.positions)[:, 0]
    assert np.mean(particles.support[(columns > 20) & (columns < 45)] == 3) > 0.9  # hidden at first, and now seen
    residuals = np.linalg.norm(particles.positions[:, None] - np.nan_to_num(case.tracks[4]), axis=2).min(axis=1)
    assert np.mean(residuals < 0.05) > 0.98
    for path in tmp_path.glob("cam?/000[12].tif"):
        path.unlink()
    assert np.flatnonzero(~open_recording(experiment)[0].masks[0][0]).tolist() == list(range(70, 115))
    (tmp_path / "masks" / "5.png").unlink()
    with pytest.raises(InputError, match="4 images but 5 masks"):
        open_recording(experiment)


def test_too_few_particles_do_not_blame_the_calibration(frames):
    points = np.array([[-2, 1, 0], [1, 2, 1], [2, -1.5, -1], [-1, -1, 2.0]])
    rng = np.random.default_rng(0)
    images = [
        [
            render(camera.project(points + step), np.ones(4), 1.0, shape) + rng.normal(0, 0.01, shape)
            for step in (0, 0.1)
        ]
        for camera, shape in SMALL.views
    ]
    with pytest.raises(jointpiv.ReconstructionError, match="too few particles: 4 were found"):
        jointpiv.solve(replace(frames, images=images))


def test_the_first_camera_is_corrected_like_any_other(frames, solved):
    result = jointpiv.solve(replace(frames, cameras=[moved_in_image(CAMERAS[0], 5, -4), *CAMERAS[1:]]))
    assert len(result.particles) > 0.95 * len(solved.particles)
    assert result.report.disparity[1] < 0.05
