"""Cameras from drawn photographs, against the cameras that drew them. Most look through a wall."""

from dataclasses import replace

import imagecodecs
import numba
import numpy as np
import pytest

from drawn_targets import SHAPE, VOLUME, errors, errors_after_move, triangulated, view
from jointpiv import Camera, InputError, PinholeCamera, ReconstructionError, calibrate, read_calibration
from jointpiv.cameras.model_choice import choose, physical_models
from jointpiv.cameras.pinhole import fit_pinhole
from jointpiv.synthetic.photographs import Scene
from jointpiv.synthetic.plates import Plate
from support import edit

pytestmark = pytest.mark.slow

DEPTHS = (-10, 0, 10)
DOTS = Plate(spacing=4.0)
ENDLESS = replace(DOTS, marks="none", counts=(41, 41))
TWO_LEVELS = Plate("two-level", 8.0, (7, 7), radius=0.11, step=1.6)
BOARD = Plate("checkerboard", 4.5, (11, 8), "none")
CHARUCO = Plate("checkerboard", 6.0, (13, 11))
FRONT = [view(-30, 10), view(25, -12)]
OPPOSITE = [view(-30, 10), view(160, -12)]
SYMMETRIC = [  # half a turn about Z takes one into the other, pixel for pixel
    (PinholeCamera([[1700, 0, 900 * side - 260, 67600], [0, -1700, -210, 54600], [0, 0, -1, 260]]), SHAPE)
    for side in (1, -1)
]


def cameras_of(calibrations):
    return [each.camera for each in calibrations]


def baseline(cameras, points):
    """Between two pinholes as they appear from some points. No photograph shows how thick the glass before them is."""
    matrices = [fit_pinhole(points, camera.project(points)).matrix for camera in cameras]
    return np.linalg.norm(np.subtract(*(np.linalg.solve(each[:, :3], each[:, 3]) for each in matrices)))


def give_hints(path, camera, rows):
    np.savetxt(path.parent / f"hints{camera}.txt", rows)
    edit(path, f'cam{camera}_*.png"', f'cam{camera}_*.png"\nhints = "hints{camera}.txt"')


def hints_of(seen, points):
    return np.c_[seen[0].project(points).round(), points]


@pytest.mark.parametrize(
    ("scene", "views", "note"),
    [
        (Scene(replace(DOTS, dark=True), DEPTHS, clutter=True, noise=3), [view(-30, 10), view(25, -12, 90)], None),
        (Scene(replace(DOTS, marks="rings", radius=0.25, counts=(25, 21)), (10, -10)), FRONT, None),
        (Scene(replace(DOTS, marks="one", counts=(25, 21)), DEPTHS, clutter=True), FRONT, "taken to be upright"),
        (Scene(DOTS, DEPTHS), [view(-30, 10), view(205, 5, 180)], "from behind"),
        (Scene(replace(DOTS, marks="one"), DEPTHS), OPPOSITE, "taken to be upright"),
        (Scene(replace(DOTS, marks="one", counts=(25, 21)), DEPTHS, noise=0), SYMMETRIC, "taken to be upright"),
        (Scene(DOTS, DEPTHS), [view(-30, 10), view(25, -12, mirror=True)], None),
        (Scene(DOTS, DEPTHS), [view(each, wall=False, distance=1e6) for each in (-30, 25)], None),
        (Scene(Plate("points", 5.0, (11, 9), radius=0.12, step=3.0), clutter=True), FRONT, None),
    ],
    ids=[
        "clutter",
        "rings",
        "one mark",
        "behind",
        "behind with one mark",
        "symmetric rig",
        "mirror",
        "telecentric",
        "body",
    ],
)
def test_the_cameras_are_right_on_the_plates_own_axes(scene, views, note, tmp_path):
    found = calibrate(scene.write(tmp_path, views))
    assert errors(cameras_of(found), views).max() < 0.05
    assert note in found[0].warnings[0] if note else found[0].warnings == ()


@pytest.mark.parametrize(
    ("scene", "views"),
    [
        (Scene(TWO_LEVELS), [view(-30, 10), view(0, 0, 90)]),
        (Scene(TWO_LEVELS), OPPOSITE),
        (Scene(TWO_LEVELS, (8, -8)), OPPOSITE),
        (Scene(BOARD, DEPTHS), OPPOSITE),
        (Scene(CHARUCO, DEPTHS), [view(-30, 10), view(25, -12, 180)]),
    ],
    ids=["two levels", "two levels from behind", "two levels traversed", "checkerboard", "ChArUco"],
)
def test_the_cameras_are_right_but_for_a_rigid_move(scene, views, tmp_path):
    assert errors_after_move(cameras_of(calibrate(scene.write(tmp_path, views))), views).max() < 0.05


@pytest.mark.parametrize(
    ("plate", "views"),
    [
        (DOTS, [view(-30, 10, wall=False), view(160, -12, wall=False, mirror=True)]),
        (replace(BOARD, counts=(9, 7)), [view(-30, 10), view(25, -12, 180)]),  # only the poses show that roll
        (TWO_LEVELS, FRONT),
    ],
    ids=["dots", "checkerboard", "two levels"],
)
def test_free_poses_give_the_cameras_and_their_baseline(plate, views, tmp_path):
    found = cameras_of(calibrate(Scene(plate, poses=8, reach=10).write(tmp_path, views)))
    assert errors_after_move(found, views).max() < 0.05
    points = VOLUME.lattice(7)
    true = [camera for camera, _ in views]
    ours = triangulated(found, [camera.project(points) for camera in true])
    assert baseline(found, ours) == pytest.approx(baseline(true, points), rel=1e-3)


def test_a_pose_that_one_camera_missed_or_saw_later_is_left_out(tmp_path):
    scene = Scene(replace(DOTS, counts=(9, 7)), poses=8, reach=10)
    views = [view(-30, 10, wall=False), view(25, -12, wall=False)]
    path = scene.write(tmp_path, views)
    (tmp_path / "target" / "cam1_2.png").write_bytes(imagecodecs.png_encode(np.zeros(SHAPE, np.uint8)))
    (tmp_path / "target" / "cam2_4.png").write_bytes(imagecodecs.png_encode(scene.photograph(views[1], 2)))
    found = calibrate(path)
    assert errors_after_move(cameras_of(found), views).max() < 0.05
    assert [name for name in ("cam1_2.png", "_4.png") if name not in " ".join(found[0].warnings)] == []


def test_a_plate_with_a_back_of_its_own_takes_its_thickness(tmp_path):
    path = Scene(DOTS, DEPTHS).write(tmp_path, OPPOSITE)
    for n in range(3):
        back = Scene(DOTS, np.subtract(DEPTHS, 3).tolist()).photograph(OPPOSITE[1], n)
        (tmp_path / "target" / f"cam2_{n}.png").write_bytes(imagecodecs.png_encode(back))
    edit(path, "spacing", "thickness = 3\nspacing")
    found = calibrate(path)
    assert errors(cameras_of(found), OPPOSITE).max() < 0.05
    assert found[0].warnings == ()


def test_the_world_is_right_handed_also_if_the_depths_count_away_from_the_cameras(tmp_path):
    path = Scene(DOTS, DEPTHS).write(tmp_path, FRONT)
    edit(path, "[-10, 0, 10]", "[10, 0, -10]")
    points = VOLUME.lattice(3)
    found = calibrate(path)
    ours = triangulated(cameras_of(found), [camera.project(points) for camera, _ in FRONT])
    assert ours == pytest.approx(points * [-1, 1, -1], abs=0.01)
    assert "X points to the left" in found[0].warnings[0]


def test_a_plate_without_marks_asks_for_hints_and_takes_them(tmp_path):
    views = [view(-30, 10), view(25, -12, 90)]
    path = Scene(ENDLESS, DEPTHS).write(tmp_path, views)
    with pytest.raises(InputError, match=r"cam\d_\d.png are ambiguous.*'hints'"):
        calibrate(path)
    points = np.array([[x, y, z] for z in DEPTHS[:2] for x, y in ((0, 0), (8, 0), (4, -12))])
    for k, seen in enumerate(views, 1):
        give_hints(path, k, hints_of(seen, points) + np.array([1, -1, 101, 50, 0]))
    found = calibrate(path)
    grid = VOLUME.lattice(3)
    for each, (camera, _) in zip(found, views, strict=True):
        assert each.camera.project(grid + np.array([101, 50, 0])) == pytest.approx(camera.project(grid), abs=0.05)
    assert found[0].warnings == ()
    np.savetxt(tmp_path / "hints2.txt", hints_of(views[1], points) * [1, 1, 1, 2, 1])
    with pytest.raises(InputError, match=r"hints2\.txt: the hints for cam2_0\.png do not lie on one grid"):
        calibrate(path)


def test_a_rolled_camera_is_not_guessed_and_its_own_hints_settle_it(tmp_path):
    views = [view(-20, 0), view(25, 0, 90)]
    path = Scene(replace(DOTS, marks="none", counts=(11, 9)), DEPTHS).write(tmp_path, views)
    with pytest.raises(InputError, match=r"camera 2.*rolled against the others"):
        calibrate(path)
    give_hints(path, 2, hints_of(views[1], np.array([[8, 4, 0], [0, 0, 0]])))
    assert errors(cameras_of(calibrate(path)), views).max() < 0.05


@pytest.mark.parametrize("plate", [BOARD, CHARUCO, TWO_LEVELS])
def test_other_plates_are_not_taken_for_dots(plate, tmp_path):
    path = Scene(plate, (-5, 5)).write(tmp_path, FRONT)
    edit(path, plate.pattern, "dots")
    path.write_text(path.read_text().replace("step", "# step"))
    with pytest.raises(InputError, match=f'no flat grid of dots, so set pattern = "{plate.pattern}"'):
        calibrate(path)


def test_wrong_depths_are_noticed(tmp_path):
    path = Scene(DOTS, (-10, -5, 0, 10)).write(tmp_path, FRONT)
    edit(path, "[-10, -5, 0, 10]", "[-10, 0, -5, 10]")
    with pytest.raises(ReconstructionError, match=r"unreliable: the planes do not fit.*the order of the photographs"):
        calibrate(path, tmp_path / "out")
    assert "Unreliable" in (tmp_path / "out" / "report.html").read_text()
    edit(path, "[-10, 0, -5, 10]", "[-0.01, -0.005, 0, 0.01]")
    with pytest.raises(InputError, match="in the same units"):
        calibrate(path)
    edit(path, "depths", "# depths")
    with pytest.raises(ReconstructionError, match=r"poses are parallel.*'depths'"):
        calibrate(path)


@pytest.mark.parametrize("depths", [(-10, 0.7, 10), (-12, -6, -1.5, 6, 12)], ids=str)
def test_a_misstated_depth_is_fitted(depths, tmp_path):
    path = Scene(DOTS, depths).write(tmp_path, FRONT)
    edit(path, str(depths[len(depths) // 2]), "0")
    found = calibrate(path)
    assert errors(cameras_of(found), FRONT).max() < 0.05
    assert "Those positions are used" in found[0].warnings[0]


class Oblong(Camera):
    """Sees a square grid as the given camera sees one that is longer along Y."""

    def __init__(self, camera):
        self.camera = camera

    def project(self, points):
        return self.camera.project(np.multiply(points, [1, 1.06, 1]))


IN_AIR = [view(-30, 10, wall=False), view(25, -12, wall=False)]


def test_a_traversed_grid_that_is_a_little_oblong_is_unreliable(tmp_path):
    path = Scene(DOTS, DEPTHS).write(tmp_path, [(Oblong(camera), shape) for camera, shape in IN_AIR])
    with pytest.raises(ReconstructionError, match="square"):
        calibrate(path)


def test_an_oblong_grid_in_free_poses_is_unreliable(tmp_path, monkeypatch):
    placings = Scene(DOTS, poses=8, reach=10).placings
    monkeypatch.setattr(Scene, "placings", placings * [1, 1.03, 1, 1])
    with pytest.raises(ReconstructionError, match="square"):
        calibrate(Scene(DOTS, poses=8).write(tmp_path, IN_AIR))


def test_a_focus_that_changes_between_the_photographs_is_unreliable(tmp_path):
    scene = Scene(DOTS, poses=8, reach=10)
    path = scene.write(tmp_path, IN_AIR)
    for n in range(0, 8, 2):
        zoomed = scene.photograph(view(25, -12, wall=False, scale=6.5 * 1.02), n, 2)
        (tmp_path / "target" / f"cam2_{n}.png").write_bytes(imagecodecs.png_encode(zoomed))
    with pytest.raises(ReconstructionError, match="magnification changes"):
        calibrate(path)


def test_telecentric_cameras_need_two_levels_at_a_second_depth(tmp_path):
    views = [view(each, wall=False, distance=1e6) for each in (-30, 25)]
    with pytest.raises(ReconstructionError, match="Z may be reversed"):
        calibrate(Scene(TWO_LEVELS).write(tmp_path, views))
    assert (
        errors_after_move(cameras_of(calibrate(Scene(TWO_LEVELS, (4, -4)).write(tmp_path, views))), views).max() < 0.05
    )


def test_the_written_markers_give_the_same_camera_again(tmp_path):
    views = [view(-45, 15, distance=150), view(25, -12)]
    found = calibrate(Scene(DOTS, DEPTHS).write(tmp_path, views), tmp_path / "out")
    again = [read_calibration(tmp_path / "out" / f"markers_{k}.txt", image_shape=SHAPE) for k in (1, 2)]
    assert [each.model for each in again] == [each.model for each in found]
    assert errors(cameras_of(again), [(each.camera, SHAPE) for each in found]).max() < 0.005


@pytest.mark.filterwarnings("error")
def test_a_thin_square_around_a_dot_marks_the_origin_of_noiseless_photographs(tmp_path):
    class Framed(Plate):
        def _dots(self, x, y, level):
            return np.maximum(super()._dots(x, y, level), 0.02 - np.abs(np.maximum(np.abs(x), np.abs(y)) - 0.4))

    plate = Framed(spacing=4.0, marks="none", counts=(41, 41))
    assert errors(cameras_of(calibrate(Scene(plate, DEPTHS, noise=0).write(tmp_path, FRONT))), FRONT).max() < 0.05


def test_one_wrong_hint_of_a_body_does_no_harm_and_all_wrong_are_refused(tmp_path):
    path = Scene(Plate("points", 5.0, (11, 9), radius=0.12, step=3.0)).write(tmp_path, FRONT)
    hints = np.loadtxt(tmp_path / "target" / "hints1.txt")
    np.savetxt(tmp_path / "target" / "hints1.txt", hints + np.outer(np.arange(6) == 1, [0, 0, 0, 10, 0]))
    found = calibrate(path)
    assert errors(cameras_of(found), FRONT).max() < 0.05
    assert "camera 1: the hint for 20 -5 0" in found[0].warnings[0]
    np.savetxt(tmp_path / "target" / "hints1.txt", np.c_[hints[[2, 0, 5, 1, 3, 4], :2], hints[:, 2:]])
    with pytest.raises(InputError, match=r"camera 1: cam1_0\.png: the body's dots were not found"):
        calibrate(path)


def test_the_thread_count_changes_nothing(tmp_path, monkeypatch):
    path = Scene(DOTS, (-10, 10)).write(tmp_path, FRONT)
    projections = []
    for count in (1, 3):
        monkeypatch.setattr(numba, "get_num_threads", lambda count=count: count)
        projections.append([each.camera.project(VOLUME.lattice(3)) for each in calibrate(path)])
    assert np.array_equal(*projections)


class Wavy(Camera):
    """A distortion that no lens or flat wall has, as a cylinder's."""

    def project(self, points):
        pixels = FRONT[0][0].project(points)
        return pixels + np.sin((pixels[:, :1] - 260) / 110) * [2, 0]


@pytest.mark.parametrize(
    ("camera", "name"),
    [
        (PinholeCamera([[1700, 0, -260, 67600], [0, -1700, -210, 54600], [0, 0, -1, 260]]), "pinhole"),
        (view(20, wall=False, distance=80)[0], "lens"),
        (view(-50, 20, distance=150)[0], "refractive"),
        (Wavy(), "degree"),
    ],
)
def test_held_out_markers_choose_the_simplest_model_that_holds(camera, name):
    points = VOLUME.nodes((15, 13, 3))
    pixels = camera.project(points) + np.random.default_rng(0).normal(0, 0.02, (len(points), 2))
    choice = choose(physical_models(points, pixels, SHAPE), points, pixels, VOLUME)
    assert name == choice.name or name == "degree" in choice.name
    assert choice.held_out == pytest.approx(0.02 * np.sqrt(2), rel=0.3)
    assert errors([choice.camera], [(camera, SHAPE)], VOLUME)[0] < 0.02


def test_a_grid_that_is_not_square_is_refused(tmp_path):
    path = Scene(DOTS, (-5, 5)).write(tmp_path, FRONT)
    rows, columns = np.indices(SHAPE)
    dots = np.hypot(rows % 48 - 24, columns % 30 - 15) < 6
    for photograph in (tmp_path / "target").iterdir():
        photograph.write_bytes(imagecodecs.png_encode(np.uint8(20 + 200 * dots)))
    with pytest.raises(InputError, match=r"1\.6 times as long as wide.*not square"):
        calibrate(path)
