"""Experiments and files of OpenPTV, PyPTV, OpenLPT, proPTV, DaVis and Tecplot, built as their sources write them."""

import platform
import shutil
import sys

import h5py
import numpy as np
import pytest
import tifffile
from vtkmodules.vtkIOGeometry import vtkTecplotReader

from jointpiv import Grid, InputError, Particles, WorldUnits, open_recording, read_calibration
from jointpiv.export.tables import write_tecplot
from jointpiv.export.vtk.datasets import grid_to_vtk, particles_to_vtk
from ptv_files import VIEW, openptv_folder, pyptv_parameters
from support import SMALL, edit, points_of


def described(recording):
    points = recording.volume.lattice(2)
    pixels = [each.camera.project(points) for each in recording.calibrations]
    return points.tolist(), np.array(pixels).tolist(), np.array(recording[0].images).tolist()


def test_openptvs_splitter_gives_each_camera_its_quarter_clockwise(tmp_path):
    views = open_recording(openptv_folder(tmp_path))[0].images
    assert all(np.array_equal(view[1], VIEW // k) for k, view in enumerate(views, 1))
    edit(tmp_path / "parameters/ptv.par", "40\n24", "80\n48")
    with pytest.raises(InputError, match="not four views of 80 x 48"):
        open_recording(tmp_path)


def test_another_tools_experiment_gets_a_dt_units_and_a_frame(tmp_path):
    theirs = open_recording(openptv_folder(tmp_path))
    (path := tmp_path / "experiment.toml").write_text('based_on = "."\nlength_unit = "mm"\ntime_unit = "ms"\n')
    with pytest.raises(InputError, match="Give 'dt' too"):
        open_recording(tmp_path)
    path.write_text(path.read_text() + "dt = 2.5\n")
    ours = open_recording(tmp_path)
    assert (described(ours), ours[0].dt, ours[0].units.of("velocity")) == (described(theirs), 2.5, "mm/ms")
    low, high = (
        -theirs.volume.max * [1, 1, 0] + theirs.volume.min * [0, 0, 1],
        -theirs.volume.min * [1, 1, 0] + theirs.volume.max * [0, 0, 1],
    )
    frame = f"[frame]\nx_axis = [-1, 0, 0]\ny_axis = [0, -1, 0]\n[volume]\nmin = {low.tolist()}\nmax = {high.tolist()}"
    path.write_text(path.read_text() + frame)
    points = theirs.volume.lattice(2)
    for new, old in zip(open_recording(path).calibrations, theirs.calibrations, strict=True):
        assert new.camera.project(points * [-1, -1, 1]) == pytest.approx(old.camera.project(points))
    edit(path, '"."', '"experiment.toml"')
    with pytest.raises(InputError, match="no experiment of OpenPTV"):
        open_recording(path)


def test_openptvs_axis_meets_the_middle_of_the_image(tmp_path):
    camera = read_calibration(openptv_folder(tmp_path) / "cal/cam0.tif.ori").camera
    assert camera.project([0, 0, 0])[0] == pytest.approx([19.5, 11.5])


@pytest.mark.parametrize("name", ["img/frame#.tif", "img\\FRAME%d.TIF  # all four views"])
def test_openptvs_placeholders_and_a_range_wider_than_the_files(name, tmp_path):
    recording = open_recording(openptv_folder(tmp_path, f"{name}\n--\n--\n--", (0, 9000)))
    assert len(recording) == 1
    assert recording.warnings == ["it asks for frames 0 to 9000, but there are only 1 to 2. Those are used."]
    with pytest.raises(InputError, match="There are frames 1 to 2"):
        open_recording(openptv_folder(tmp_path, frames=(5, 9)))


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_pyptvs_yaml_alone_is_the_same_experiment(encoding, end, tmp_path):
    expected = described(open_recording(openptv_folder(tmp_path)))
    (tmp_path / "parameters").rename(tmp_path / "gone")
    (path := tmp_path / "parameters_Run1.yaml").write_bytes(pyptv_parameters().replace("\n", end).encode(encoding))
    assert described(open_recording(path)) == described(open_recording(tmp_path)) == expected
    assert read_calibration(tmp_path / "cal/cam0.tif.ori").model == "OpenPTV"


def test_pyptvs_yaml_goes_before_a_stale_ptv_par(tmp_path):
    def scale(camera):
        return np.abs(camera.jacobian([0, 0, 0])[0, 1, 1])

    stale = scale(open_recording(openptv_folder(tmp_path)).calibrations[0].camera)
    (tmp_path / "parameters_Run1.yaml").write_text(pyptv_parameters(0.04), "utf-8")
    assert scale(open_recording(tmp_path).calibrations[0].camera) == pytest.approx(stale / 2)
    assert scale(read_calibration(tmp_path / "cal/cam0.tif.ori").camera) == pytest.approx(stale / 2)
    named = open_recording(tmp_path / "parameters/ptv.par")
    assert scale(named.calibrations[0].camera) == pytest.approx(stale)
    assert "out of date" in named.warnings[0]
    (other := tmp_path / "parameters_Run2.yaml").write_text(pyptv_parameters().replace("imx", "width"), "utf-8")
    with pytest.raises(InputError, match=r"parameters_Run1\.yaml, parameters_Run2\.yaml"):
        open_recording(tmp_path)
    with pytest.raises(InputError, match=r"PyPTV parameter file \(it lacks 'imx'\)"):
        open_recording(other)


def test_openlpts_range_may_be_wider_than_its_lists(experiment):
    folder = experiment.parent
    for k in range(1, 5):
        (folder / f"list{k}.txt").write_text("".join(f"cam{k}/{n:04d}.tif\n" for n in range(3)))
    lines = ["0,99", "250", "1", "4", *(f"markers_cam{k}.txt,255" for k in range(1, 5))]
    (folder / "config.txt").write_text("\n".join([*lines, *(f"list{k}.txt" for k in range(1, 5)), "-3,3,-2,2,-3,3"]))
    recording = open_recording(folder / "config.txt")
    assert (len(recording), recording.warnings) == (
        1,
        ["it asks for frames 0 to 99, but there are only 0 to 1. Those are used."],
    )


@pytest.mark.parametrize("end", ["_run0", "_subVol1_run0"])
def test_proptvs_files_of_a_run(end, tmp_path):
    for axis, term in (("x", 1), ("y", 2)):
        np.savetxt(tmp_path / f"soloff_c0{axis}{end}.txt", 10 * np.eye(19)[term])
    assert read_calibration(tmp_path / f"soloff_c0y{end}.txt").camera.project([1, 2, 3]).tolist() == [[10, 20]]


def test_openptvs_glass_must_lie_before_the_camera(tmp_path):
    edit(openptv_folder(tmp_path) / "parameters/ptv.par", "1\n1\n1\n0", "1\n1.5\n1.33\n5")
    path = tmp_path / "cal/cam0.tif.ori"
    assert read_calibration(path).model == "OpenPTV"
    edit(path, "0 0 100", "0 0 -100")
    with pytest.raises(InputError, match="glass vector points away"):
        read_calibration(path)


def test_myptvs_first_image_and_mask_are_used(experiment):
    folder = experiment.parent
    for k in range(1, 5):
        shutil.copy(folder / f"markers_cam{k}.txt", folder / f"lens{k}")
        (folder / f"cam{k}").rename(folder / f"of_lens{k}")
        tifffile.imwrite(folder / f"of_lens{k}/-1.tif", 0 * SMALL.images(k - 1)[0])
    mask = np.ones(SMALL.views[0][1], np.uint8)
    mask[:9] = 0
    tifffile.imwrite(folder / "mask.tif", mask)
    (path := folder / "params_file.yml").write_text(
        "- segmentation: {images_folder: of_lens1, image_extension: .tif, image_start: 1, mask: mask.tif}\n"
        "- matching: {camera_names: 'lens1, lens2, lens3, lens4', ROI: '-3, 3, -2, 2, -3, 3'}\n"
    )
    (frames,) = open_recording(path)
    assert np.array_equal(frames.images[2], SMALL.images(2))
    assert np.array_equal(frames.masks[0], mask)


@pytest.mark.parametrize("count", [1, 2, 50])
def test_vtk_reads_the_particles_of_a_tecplot_file(count, tmp_path):
    positions = np.random.default_rng(0).uniform(1, 2, (count, 3))
    write_tecplot(tmp_path / "a.dat", particles_to_vtk(Particles(positions, -positions)), 0.0)
    (reader := vtkTecplotReader()).SetFileName(str(tmp_path / "a.dat"))
    reader.Update()
    assert points_of(reader.GetOutput().GetBlock(0))[:count] == pytest.approx(positions, rel=1e-5)


def test_vtk_reads_a_tecplot_file_whose_columns_have_units(tmp_path):
    flow = Grid(np.ones((2, 3, 4, 3)), np.array([1.0, 2, 3]), np.ones(3), units=WorldUnits("mm", "s"))
    write_tecplot(tmp_path / "a.dat", grid_to_vtk(flow), 0.0)
    (reader := vtkTecplotReader()).SetFileName(str(tmp_path / "a.dat"))
    reader.Update()
    assert reader.GetOutput().GetBlock(0).GetBounds() == (1, 2, 2, 4, 3, 6)


def test_tecplot_files_hold_only_numbers(tmp_path):
    accelerations = np.array([[1.0, 2, 3], [np.nan] * 3])
    write_tecplot(
        tmp_path / "a.dat", particles_to_vtk(Particles(np.eye(2, 3), np.ones((2, 3)), accelerations=accelerations)), 0.0
    )
    assert '"az", "known"' in (tmp_path / "a.dat").read_text()
    assert np.loadtxt(tmp_path / "a.dat", skiprows=3)[:, -4:].tolist() == [[1, 2, 3, 1], [0, 0, 0, 0]]


def in_one_file(experiment, pattern):
    text = experiment.read_text()
    for k in range(1, 5):
        text = text.replace(f"cam{k}/*.tif", pattern)
        for path in (experiment.parent / f"cam{k}").iterdir():
            path.unlink()
    experiment.write_text(text)


def test_all_cameras_in_one_hdf5_file(cli, experiment, frames):
    in_one_file(experiment, "run.h5")
    with h5py.File(experiment.parent / "run.h5", "w") as file:
        file.update({f"raw/cam{k}": images for k, images in enumerate(frames.images, 8)})
    experiment.rename(typed := experiment.with_name("typed.toml"))
    assert cli("init", experiment.parent)[0] == 0
    assert all(map(np.array_equal, open_recording(experiment)[0].images, frames.images))
    with h5py.File(experiment.parent / "run.h5", "a") as file:
        file["background"] = frames.images[0][0]
    with pytest.raises(InputError, match=r"5 films: .*'raw/cam8'.* 'dataset'"):
        open_recording(typed)
    for k in range(1, 5):
        edit(typed, f'calibration = "markers_cam{k}', f'dataset = "/raw/cam{k + 7}"\ncalibration = "markers_cam{k}')
    assert all(map(np.array_equal, open_recording(typed)[0].images, frames.images))


@pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="lvpyio is not installed here")
@pytest.mark.parametrize("pattern", ["run/*.im7", "run.set"])
def test_all_cameras_in_davis_buffers_with_their_masks(pattern, cli, experiment, frames):
    import lvpyio

    in_one_file(experiment, pattern)
    shape = np.max([each.shape[1:] for each in frames.images], axis=0)
    arrays = [
        np.pad(image, np.c_[[0, 0], shape - image.shape]).astype(np.uint16) for own in frames.images for image in own
    ]
    hidden = np.zeros(shape, bool)
    hidden[40:50, 40:60] = True
    buffer = lvpyio.arrays_to_buffer([np.ma.array(each, mask=hidden & (n == 3)) for n, each in enumerate(arrays)])
    lvpyio.write_set([buffer] * 4, str(experiment.parent / "run.set"))
    for drafted in (False, True):
        if drafted:
            experiment.unlink()
            assert cli("init", experiment.parent)[0] == 0
        recording = open_recording(experiment)
        assert (len(recording), recording.time_resolved) == (4, False)
        assert np.array_equal(np.concatenate(recording[3].images), arrays)
        assert [None if mask is None else np.array_equal(mask, ~hidden) for mask in recording[3].masks] == [
            None,
            True,
            None,
            None,
        ]


def test_davis_calibrations_know_their_sensor(tmp_path):
    camera, (rows, columns) = SMALL.views[0]
    points = SMALL.volume.lattice(3)
    marks = "".join(
        f'<Mark><RawPos x="{x}" y="{y}"/><WorldPos x="{a}" y="{b}" z="{c}"/></Mark>'
        for a, b, c, x, y in np.c_[points, camera.project(points)]
    )
    (tmp_path / "camera1").mkdir()
    (path := tmp_path / "camera1/MarkPositionTable.xml").write_text(
        f'<MarkTable><Camera CameraNumber="1">{marks}</Camera></MarkTable>'
    )
    size = f'<CommonParameters><OriginalImageSize Width="{columns}" Height="{rows}"/></CommonParameters>'
    (tmp_path / "Calibration.xml").write_text(
        f'<Calibration><CoordinateMapper CameraIdentifier="1">{size}</CoordinateMapper></Calibration>'
    )
    assert read_calibration(path, image_shape=(rows, columns)).residual < 1e-6
    with pytest.raises(InputError, match=f"{columns} x {rows} pixels.*crop_offset"):
        read_calibration(path, image_shape=(rows - 2, columns))


def test_davis_fitted_calibration_points_to_its_markers(tmp_path):
    (path := tmp_path / "Calibration.xml").write_text("<Calibration><CoordinateMapper/></Calibration>")
    with pytest.raises(InputError, match=r"Give MarkPositionTable\.xml"):
        read_calibration(path)
