import shutil
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from vtkmodules.vtkIOGeometry import vtkTecplotReader

import jointpiv
from jointpiv import Particles, open_recording
from jointpiv.files.atomic import replacing
from jointpiv.synthetic.scoring import score
from support import SMALL, contents, edit, point_array, points_of, read_grid, read_result


def test_run_writes_what_it_says(cli, written, tmp_path):
    before = {path: path.read_bytes() for path in written.parent.rglob("*.*")}
    code, said, bar = cli("run", written, "-o", tmp_path, "--format", "csv", "--format", "tecplot")
    particles, flow = read_result(tmp_path)
    found = score(SMALL, particles, flow)
    assert code == 0
    assert min(found.precision, found.recall) > 99.5
    assert found.aee < 0.13
    assert f"{len(particles)} particles" in said
    assert "energy explained" in said
    assert float(said.split("blob_size ")[1].split()[0].rstrip(",")) == pytest.approx(1, abs=0.04)
    assert "100%|" in bar
    assert {path: path.read_bytes() for path in written.parent.rglob("*.*")} == before

    table = np.loadtxt(tmp_path / "particles_0000.csv", delimiter=",", skiprows=1)
    assert table[:, :6] == pytest.approx(np.hstack([particles.positions, particles.velocities]), abs=1e-4)
    reader = vtkTecplotReader()
    reader.SetFileName(str(tmp_path / "flow_0000.dat"))
    reader.Update()
    zone = reader.GetOutput().GetBlock(0)
    assert point_array(zone, "V") == pytest.approx(flow.at(points_of(zone))[:, 1], abs=1e-3)


def listed(path):
    return {float(each.get("timestep")): each.get("file") for each in ElementTree.parse(path).iter("DataSet")}


@pytest.mark.slow
def test_pairs_share_a_grid_and_a_series_and_a_bad_one_is_skipped(cli, tmp_path):
    case = replace(SMALL, exposures=5)
    experiment = case.write(tmp_path / "series")
    out = tmp_path / "out"
    assert cli("run", experiment, "-o", out, "--pairs", "-2:-1")[0] == 0
    assert listed(out / "flow.pvd") == {0.008: "flow_0002.vti"}
    assert score(case, *read_result(out, 2), pair=2).recall > 99
    (experiment.parent / "cam2" / "0004.tif").write_bytes(b"II*\0")
    code, _, complaint = cli("run", experiment, "-o", out, "--pairs", "::3", "-q")
    assert code == 1
    assert "pair 3 was skipped" in complaint
    assert listed(out / "particles.pvd") == {0: "particles_0000.vtp", 0.008: "particles_0002.vtp"}
    assert read_result(out, 0)[1].values.shape == read_result(out, 2)[1].values.shape


def test_flags_win_over_the_experiment_file(cli, experiment, tmp_path):
    experiment.write_text(experiment.read_text() + "[settings]\ngrid_spacing = 0.8\nthreshold = 0.3\n")
    said = cli("run", experiment, "-o", tmp_path / "out", "--threshold", "0.6")[1]
    assert "threshold 0.6 (given), grid_spacing 0.8 (given)" in said


@pytest.mark.slow
def test_the_paper_flag_solves_with_the_papers_terms_unless_another_flag_says_otherwise(cli, written, solved, tmp_path):
    assert cli("run", written, "-o", tmp_path, "--paper", "--sparsity", "l1")[0] == 0
    particles, flow = read_result(tmp_path)
    expected = jointpiv.solve(jointpiv.open_recording(written)[0], jointpiv.Settings.paper(sparsity="l1"))
    assert np.array_equal(flow.values, expected.flow.values)
    assert expected.flow.values.shape == solved.flow.values.shape
    assert np.abs(flow.values - solved.flow.values).mean() > 0.01 * np.abs(flow.values).mean()
    assert np.array_equal(particles.velocities, expected.particles.velocities)
    assert {terms[2] for terms in expected.report.energy_terms} == {0}  # a rigid tie has no coupling term


@pytest.mark.slow
def test_verbose_logs_each_round_and_changes_no_file(cli, written, tmp_path):
    _, _, log = cli("run", written, "-o", tmp_path / "loud", "-v")
    assert cli("run", written, "-o", tmp_path / "quiet", "-q")[2] == ""
    assert contents(tmp_path / "loud") == contents(tmp_path / "quiet")
    report = jointpiv.solve(jointpiv.open_recording(written)[0]).report
    rounds = [line for line in log.partition("the report")[0].splitlines() if line.startswith("round ")]
    assert len(rounds) == len(report.energies)
    last_steps = {number: data for number, data, _ in report.iterations}
    for line, data in zip(rounds, last_steps.values(), strict=False):
        assert float(line.split("data ")[1].split()[0]) == pytest.approx(data, rel=0.01)
    assert "first flow" in cli("check", written, "-v")[2]


def test_an_unreliable_result_is_written_but_fails(cli, doubtful, tmp_path):
    code, _, complaint = cli("run", doubtful, "-o", tmp_path / "out")
    assert code == 3
    assert "unreliable" in complaint
    assert (tmp_path / "out" / "flow_0000.vti").exists()


@pytest.mark.slow
def test_self_calibrated_cameras_are_saved_for_reuse(cli, experiment, tmp_path):
    path = experiment.parent / "markers_cam2.txt"
    np.savetxt(path, np.loadtxt(path, skiprows=1) + np.array([0, 0, 0, 3, -4]))
    assert "self-calibration will correct" in cli("check", experiment)[1].lower()
    assert "before self-calibration" in cli("run", experiment, "-o", experiment.parent / "out")[1]
    for k in range(1, 5):
        edit(experiment, f"markers_cam{k}.txt", f"out/cameras/camera_{k}.json")
    assert "median disparity: 0.0" in cli("run", experiment, "-o", tmp_path / "again", "--self-calibration", "off")[1]


def shorten(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])


def rewrite_markers(path, keep):
    np.savetxt(path, keep(np.loadtxt(path, skiprows=1)))


def rewrite_images(folder, change):
    for path in folder.iterdir():
        tifffile.imwrite(path, change(tifffile.imread(path)))


def swap(folder, first, second):
    for old, new in ((first, "spare"), (second, first), ("spare", second)):
        (folder / old).rename(folder / new)


FILE = "experiment.toml"
FAULTS = {
    "experiment.toml: there is no such file": lambda at: (at / FILE).unlink(),
    "markers_cam2.txt: there is no such file": lambda at: (at / "markers_cam2.txt").unlink(),
    "no file matches camera 3's images": lambda at: shutil.rmtree(at / "cam3"),
    "0001.tif: the image is cut off": lambda at: shorten(at / "cam1" / "0001.tif", 0.5),
    "not a valid experiment file": lambda at: edit(at / FILE, 'cam4.txt"\n', "ca"),
    "unequal numbers of frames: camera 1 has 2, camera 2 has 1": lambda at: (at / "cam2" / "0001.tif").unlink(),
    "0001.tif: it has 50 x": lambda at: tifffile.imwrite(at / "cam2" / "0001.tif", np.ones((40, 50), np.uint8)),
    "markers_cam1.txt: 4 markers are too few": lambda at: rewrite_markers(
        at / "markers_cam1.txt", lambda rows: rows[:4]
    ),
    "markers_cam1.txt: the markers are coplanar": lambda at: rewrite_markers(
        at / "markers_cam1.txt", lambda rows: rows[::5]
    ),
    "do not see the volume": lambda at: (
        edit(at / FILE, "[-3.6, -2.8", "[-3.6, 90"),
        edit(at / FILE, "[3.6, 2.8", "[3.6, 99"),
    ),
    "'calibraton'. Did you mean 'calibration'?": lambda at: edit(at / FILE, "calibration", "calibraton"),
    "'smoothness'. It belongs under [settings]": lambda at: edit(at / FILE, "dt =", "smoothness = 1\ndt ="),
    "dt is -0.004": lambda at: edit(at / FILE, "dt = ", "dt = -"),
    "camera 4: its first image is blank": lambda at: rewrite_images(at / "cam4", np.zeros_like),
    "camera 2: its images show no particles": lambda at: rewrite_images(
        at / "cam2", lambda each: np.random.default_rng(each.max()).poisson(99, each.shape).astype(np.uint16)
    ),
    "swapped: camera 1's images fit camera 2's": lambda at: swap(at, "cam1", "cam2"),
    "swapped: camera 2's images fit camera 4's": lambda at: swap(at, "markers_cam2.txt", "markers_cam4.txt"),
    "both have the image": lambda at: edit(at / FILE, "cam2/", "cam1/"),
    "cameras 1 and 2 have the same calibration": lambda at: edit(at / FILE, "markers_cam2", "markers_cam1"),
    "cannot be measured with 1 camera": lambda at: (at / FILE).write_text(
        "[[camera]]".join((at / FILE).read_text().split("[[camera]]")[:2])
    ),
    "grid points are more than the limit": lambda at: edit(
        at / FILE, "[volume]", "[settings]\ngrid_spacing = 1e-5\n[volume]"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("command", ["run", "check"])
@pytest.mark.parametrize("cause", FAULTS)
def test_bad_input_gets_one_clear_message(command, cause, cli, experiment, tmp_path):
    FAULTS[cause](experiment.parent)
    code, _, errors = cli(command, experiment, *(["-o", tmp_path / "out"] if command == "run" else []))
    (message,) = [line for line in errors.splitlines() if "%|" not in line and not line.startswith("First run")]
    assert code == 1
    assert cause in message
    assert str(experiment.parent) in message
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_check_passes_a_good_experiment_and_fails_cameras_out_of_step(cli, experiment):
    assert cli("check", experiment)[1].endswith("This experiment should work.\n")
    for n, image in enumerate(replace(SMALL, seed=7).images(3)):
        tifffile.imwrite(experiment.parent / "cam4" / f"{n:04d}.tif", image)
    assert cli("check", experiment)[0] == 1


@pytest.mark.parametrize(
    "name", ["cam{k}/{n:04d}.tif", "all/frame{n}_cam{k}.tif", "img/cam{k}.1000{n}", "c{k}/shot_{ab}.tif"]
)
def test_init_drafts_a_file_that_opens(name, cli, experiment, frames):
    folder = experiment.parent
    for k, n in np.ndindex(4, 2):
        (target := folder / name.format(k=k + 1, n=n, ab="ab"[n])).parent.mkdir(exist_ok=True)
        (folder / f"cam{k + 1}" / f"{n:04d}.tif").rename(target)
    assert "exists" in cli("init", folder)[2]
    experiment.unlink()
    assert cli("init", folder)[0] == 0
    drafted = open_recording(experiment)[0]
    assert all(np.array_equal(*pair) for pair in zip(drafted.images, frames.images, strict=True))
    assert drafted.cameras[2].project([1, 2, 3]) == pytest.approx(frames.cameras[2].project([1, 2, 3]), abs=1e-3)
    assert drafted.volume.contains(SMALL.tracks[0]).mean() > 0.8


def test_grid_fits_a_users_own_table(cli, tmp_path):
    rows = np.hstack([SMALL.velocity(SMALL.tracks[0]), SMALL.tracks[0]])
    np.savetxt(tmp_path / "tracks.csv", rows, delimiter=";", header="U;V;W;X [mm];Y [mm];Z [mm]", comments="")
    assert cli("grid", tmp_path / "tracks.csv", "-o", tmp_path / "flow_0000.vti")[0] == 0
    assert "would replace the input" in cli("grid", tmp_path / "tracks.csv", "-o", tmp_path / "tracks.csv")[2]
    assert score(SMALL, Particles(SMALL.tracks[0]), read_grid(tmp_path / "flow_0000.vti")).aee < 0.13


@pytest.mark.slow
def test_the_benchmark_writes_tables_and_plots(cli, tmp_path):
    assert cli("benchmark", "--size", "tiny", "--table", "sparsity", "--table", "kernels", "-o", tmp_path)[0] == 0
    rows = [line.split(" | ") for line in (tmp_path / "benchmark.md").read_text().splitlines() if "| log" in line]
    assert [float(row[3]) > 99 for row in rows] == [True, True]
    assert (tmp_path / "sparsity.png").stat().st_size > 10_000


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def write_half():
        with replacing(tmp_path / "result") as draft:
            draft.write_text("ha")
            raise KeyboardInterrupt

    (tmp_path / "result").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"result": "old"}
