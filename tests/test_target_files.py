"""Target files as users write them, what the command writes, and photographs within an experiment."""

import shutil

import imagecodecs
import numpy as np
import pytest
import tifffile
from vtkmodules.util.numpy_support import vtk_to_numpy

from drawn_targets import errors
from jointpiv import InputError, open_recording, read_calibration, solve
from jointpiv.recording.formats import read_target
from jointpiv.synthetic.photographs import Scene
from jointpiv.synthetic.plates import Plate
from jointpiv.synthetic.scoring import score
from jointpiv.targets import cache
from jointpiv_paraview.filters import JointPIVReader
from support import SMALL, contents, edit

DEPTH = float(SMALL.volume.max[2])
SCENE = Scene(Plate(spacing=float(SMALL.volume.size[:2].max() / 8), counts=(9, 7)), (-DEPTH, 0.0, DEPTH))


@pytest.fixture(scope="module")
def photographed(tmp_path_factory):
    return SCENE.write(tmp_path_factory.mktemp("target"), SMALL.views)


@pytest.fixture
def target(photographed, experiment, tmp_path, monkeypatch):
    """The target file, beside the small experiment."""
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path / "cache")
    shutil.copytree(photographed.parent, experiment.parent, dirs_exist_ok=True)
    return experiment.with_name("target.toml")


def with_photographs(experiment, target):
    for k in range(1, 5):
        edit(experiment, f'calibration = "markers_cam{k}.txt"', f'target_images = "target/cam{k}_*.png"')
    experiment.write_text(experiment.read_text() + target.read_text().partition("[[camera]]")[0])
    return experiment


def test_the_command_writes_markers_cameras_and_a_report(target, tmp_path, cli):
    before = contents(target.parent)
    out = tmp_path / "<out>"
    target = target.rename(target.with_name("a <b>.toml"))
    code, said, complaints = cli("calibrate", target, "-o", out, "-q")
    assert (code, said, complaints) == (0, "", "")
    assert (out / "markers_4.txt").read_text().startswith("X Y Z x y\n")
    for names in ("markers_{}.txt", "cameras/camera_{}.json"):
        cameras = [read_calibration(out / names.format(k)).camera for k in range(1, 5)]
        assert errors(cameras, SMALL.views, SMALL.volume).max() < 0.05
    page = (out / "report.html").read_text()
    assert (page.count("<image "), page.count(">0, 0</text>"), page.count("<b>")) == (12, 12, 0)
    first = contents(out)
    assert "camera 4: pinhole" in cli("calibrate", target, "-o", out)[1]
    assert contents(out) == first
    target.rename(target.with_name("target.toml"))
    assert contents(target.parent) == before


def test_others_files_are_not_replaced(target, tmp_path, cli):
    (tmp_path / "markers_2.txt").write_text("mine")
    code, _, complaints = cli("calibrate", target, "-o", tmp_path)
    assert (code, (tmp_path / "markers_2.txt").read_text()) == (1, "mine")
    assert "markers_2.txt: the file exists" in complaints


def test_an_experiment_calibrates_itself_once_and_solves(target, experiment, monkeypatch):
    first = open_recording(with_photographs(experiment, target))
    result = solve(first[0])
    assert first.warnings == []
    assert score(SMALL, result.particles, result.flow).recall > 99
    monkeypatch.setattr(cache, "calibrate_target", lambda _: pytest.fail("calibrated again"))
    points = SMALL.volume.lattice(3)
    for one, other in zip(first.calibrations, open_recording(experiment).calibrations, strict=True):
        assert np.array_equal(one.camera.project(points), other.camera.project(points))
    photograph = target.parent / "target" / "cam2_1.png"
    photograph.write_bytes(imagecodecs.png_encode(imagecodecs.png_decode(photograph.read_bytes()) // 2))
    with pytest.raises(pytest.fail.Exception, match="calibrated again"):
        open_recording(experiment)


def test_an_experiment_warns_of_a_volume_beyond_the_markers_and_refuses_other_sensors(target, experiment):
    edit(with_photographs(experiment, target), f"{DEPTH:g}]\n\n", f"{3 * DEPTH:g}]\n\n")
    assert "the markers do not cover the volume" in open_recording(experiment).warnings[0]
    for path in experiment.parent.glob("cam3/*.tif"):
        tifffile.imwrite(path, tifffile.imread(path)[20:])
    with pytest.raises(InputError, match=r"camera 3's calibration from 'target_images'.*crop_offset"):
        open_recording(experiment)
    edit(experiment, '"cam3/*.tif"', '"cam3/*.tif"\ncrop_offset = [0, 20]')
    camera = open_recording(experiment).calibrations[2].camera
    assert camera.project([0, 0, 0]) == pytest.approx(SMALL.views[2][0].project([0, 0, 0]) - [0, 20], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (", 0.0, ", ", ", "camera 1 has 3 photographs (cam1_0.png, cam1_1.png, cam1_2.png), but there are 2 depths"),
        (
            '"dots"',
            '"checkerboard"',
            "cam1_0.png shows a grid of dots, and no checkerboard, so set pattern",
        ),
        ('"dots"', '"two-level"\nstep = 0.3', 'and no two-level plate, so set pattern = "dots"'),
        ('"dots"', '"two-level"', "lacks the key 'step'"),
        ('"dots"', '"dotts"', "Did you mean 'dots'?"),
        ('"dots"', '"dots"\nstep = 1', "has the key 'step', which the pattern \"dots\" does not"),
        ("spacing = ", "spacing = -", "Give a number above 0"),
        (", 0.0, ", ", nan, ", "Give a number for each photograph"),
        ("spacing", "hints = 'a'\nspacing", "It belongs under [[camera]]"),
        ("cam2_*", "cam1_*", "cameras 1 and 2 both have the photograph cam1_0.png"),
        ("cam2_*", "cam9_*", "no file matches camera 2's target_images"),
        ('"target/cam2_*.png"', '["target/cam2_[01].png", "cam2/0000.tif"]', "no grid of dots was found in 0000.tif"),
        ('"target/cam2_*.png"', '"target/cam2_*.png"\nhints = "markers_cam2.txt"', "which names no photograph"),
    ],
)
def test_a_mistake_gets_one_clear_message(old, new, message, target, tmp_path, cli):
    edit(target, old, new)
    code, _, complaints = cli("calibrate", target, "-o", tmp_path / "out", "-q")
    assert (code, complaints.count("\n")) == (1, 1)
    assert message in complaints
    assert str(target) in complaints
    assert not (tmp_path / "out").exists()


def test_each_kind_of_file_names_its_command(target, experiment, cli):
    assert "Run 'jointpiv calibrate' on it" in cli("run", target)[2]
    assert "lacks the key 'target'" in cli("calibrate", experiment)[2]
    edit(
        with_photographs(experiment, target), 'target_images = "target/cam2_*.png"', 'calibration = "markers_cam2.txt"'
    )
    assert "Give all cameras the one, or the other" in cli("check", experiment)[2]


def test_a_bodys_points_and_hints_are_read_in_their_usual_forms(tmp_path):
    path = Scene(Plate("points", 0.8, (9, 7), step=0.4)).write(tmp_path, SMALL.views[:2])
    clean = read_target(path)
    folder = tmp_path / "target"
    np.savetxt(folder / "points.txt", np.c_[1 + np.arange(len(clean.points)), clean.points[::-1]], delimiter="\t")
    np.savetxt(folder / "hints1.txt", np.r_[clean.views[0].hints, [[*clean.points[0], -1, -1]]], delimiter=",")
    rows = ["u;v;X;Y;Z", *(";".join(map(str, row)).replace(".", ",") for row in np.roll(clean.views[1].hints, 2, 1))]
    (folder / "hints2.txt").write_bytes("\r\n".join(rows).encode("utf-16"))
    other = read_target(path)
    assert np.array_equal(other.points, clean.points)
    assert all(np.array_equal(a.hints, b.hints) for a, b in zip(other.views, clean.views, strict=True))
    np.savetxt(folder / "hints1.txt", clean.views[0].hints[:3])
    with pytest.raises(InputError, match=r"hints1\.txt: .*four or more that are not in one plane"):
        read_target(path)


def test_pages_are_positions_or_else_are_averaged(target):
    folder = target.parent / "target"
    stack = np.array([imagecodecs.png_decode((folder / f"cam1_{n}.png").read_bytes()) for n in range(3)])
    tifffile.imwrite(folder / "stack.tif", stack, photometric="minisblack")
    for n, image in enumerate(stack):
        tifffile.imwrite(folder / f"twice_{n}.tif", np.array([0 * image, 2.0 * image], np.float32))
    edit(target, "cam1_*.png", "stack.tif")
    edit(target, "cam2_*.png", "twice_*.tif")
    edit(target, 'cam3_*.png"', 'stack.tif"\npages = [2, 1, 0]')
    assert np.array_equal([each.read() for each in read_target(target).views[2].photographs], stack[::-1])
    for view in read_target(target).views[:2]:
        assert np.array_equal([each.read() for each in view.photographs], stack)


def test_init_drafts_the_keys_of_the_photographs_that_it_finds(target, experiment, cli):
    folder = target.parent
    for path in (target, experiment, *folder.glob("markers_*")):
        path.unlink()
    for path in folder.glob("target/*"):
        path.rename(folder / "target" / f"plane_{'abc'[int(path.stem[-1])]}_{path.stem[:4]}.png")
    assert "jointpiv calibrate" in cli("init", folder)[1]
    text = experiment.read_text()
    assert 'images = "cam3/*.tif"\ntarget_images = "target/plane_*_cam3.png"' in text
    edit(experiment, "# depths", "depths")
    assert (read_target(experiment).pattern, read_target(experiment).depths) == ("dots", (0, 1, 2))
    assert cli("init", folder / "target")[0] == 0
    assert [len(view.photographs) for view in read_target(folder / "target").views] == [3] * 4


def test_the_reader_shows_each_position_of_the_target(target, messages):
    reader = JointPIVReader()
    reader.SetFileName(str(target))
    assert reader.GetTimestepValues() == [0, 1, 2]
    reader.UpdateTimeStep(2)
    output = reader.GetOutputDataObject(0)
    blocks = {output.GetMetaData(n).Get(output.NAME()): output.GetBlock(n) for n in range(output.GetNumberOfBlocks())}
    assert set(vtk_to_numpy(blocks["markers"].GetPoints().GetData())[:, 2]) == {DEPTH}
    image = blocks["camera 2"]
    drawn = blocks["markers of camera 2"]
    green = (vtk_to_numpy(drawn.GetPointData().GetScalars()) == (33, 209, 90)).all(axis=1)
    places = (vtk_to_numpy(drawn.GetPoints().GetData())[green] - image.GetOrigin()) / image.GetSpacing()
    grey = vtk_to_numpy(image.GetPointData().GetScalars())[:, 0].reshape(image.GetDimensions()[1::-1])
    assert green.sum() > 50
    assert grey[tuple(np.rint(places[:, 1::-1]).astype(int).T)].min() > 128  # every marker is drawn on its dot
    assert blocks["rig"].GetNumberOfLines() > 4 * 12
    assert messages() == ""


@pytest.mark.slow
def test_copies_of_one_photograph_give_no_cameras(target, tmp_path, cli):
    for path in target.parent.glob("target/cam?_[12].png"):
        shutil.copy(path.with_name(f"{path.name[:5]}0.png"), path)
    assert "times its change of depth" in cli("calibrate", target, "-o", tmp_path / "out")[2]
    edit(target, "depths", "# depths")
    assert cli("calibrate", target, "-o", tmp_path / "out")[0] in (1, 3)
