"""The product as a user gets it: from a wheel, outside the checkout, in real ParaView, under a home of its own."""

import functools
import gzip
import importlib.util
import json
import os
import re
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import av
import h5py
import imagecodecs
import numpy as np
import pytest
from vtkmodules.vtkCommonDataModel import vtkImageData

from camera_files import write_cine, write_mraw
from jointpiv import Grid
from jointpiv.cli.demo import BODY, BODY_FILE, DEMO, SERIES_FILE
from jointpiv.cli.demo import SERIES as DEMO_SERIES
from jointpiv.export.folder import write_flow
from jointpiv.export.vtk.arrays import add_array
from jointpiv.export.vtk.files import write_collection, write_dataset
from jointpiv.paraview_setup.installation import hook_line
from jointpiv.paraview_setup.programs import VIRTUAL_SCREEN
from jointpiv.synthetic.case import DT, VOXEL
from jointpiv.synthetic.scoring import true_names
from paraview_user import User
from ptv_files import openptv_folder, pyptv_parameters
from support import RELEASES, SERIES, contents, edit, point_array, points_of, prepend, read_result, read_vtk
from track_files import FEW, davis, myptv, proptv

ROOT = Path(__file__).resolve().parents[1]
SCRIPTS = ROOT / "tests" / "in_paraview"


# The one on PATH, and any others whose folders are listed. Only the first need have MPI, and runs the longest tests.
PARAVIEWS = [None, *filter(None, os.environ.get("JOINTPIV_TEST_PARAVIEWS", "").split(os.pathsep))]
on_path_alone = pytest.mark.parametrize("user", PARAVIEWS[:1], indirect=True, ids=["on-path"], scope="module")


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    return User(tmp_path_factory.mktemp("wheel"), None).install_wheel()


@pytest.fixture(scope="module", params=PARAVIEWS, ids=lambda folder: Path(folder or "on-path").name)
def user(request, installed, tmp_path_factory):
    home = tmp_path_factory.mktemp("home") / "Zo\u00eb"
    home.mkdir()
    user = User(home, request.param)
    (home / "venv").symlink_to(installed)
    user.jointpiv("install-paraview")
    return user


@pytest.fixture(scope="module")
def demo(user):
    said = user.succeed(sys.executable, "-m", "jointpiv", "demo").stdout  # the checkout's kernels are compiled
    user.pvbatch(SCRIPTS / "run_command.py", "run", "demo/experiment.toml", "-o", "demo/same-libraries", "-q")
    return said, user.home / "demo"


def assert_same_numbers(folder, demo):
    """The CLI's numbers: exactly, on ParaView's own numpy and scipy, and far inside the method's error on others."""
    particles, flow = read_result(folder)
    expected_particles, expected_flow = read_result(demo / "same-libraries")
    speed = np.abs(expected_flow.values).max()
    assert np.array_equal(particles.positions, expected_particles.positions)
    assert np.array_equal(particles.velocities, expected_particles.velocities)
    assert np.abs(flow.values - expected_flow.values).max() < 1e-5 * speed  # projected a second time, in float32
    other_particles, other_flow = read_result(demo / "result")
    assert len(particles) == pytest.approx(len(other_particles), abs=3)
    assert np.abs(flow.values - other_flow.values).mean() * DT / VOXEL < 0.003
    cut = read_vtk(folder / "slice.vtp")
    lines = read_vtk(folder / "streamlines.vtp")
    assert lines.GetNumberOfLines() > 50
    for data in (cut, lines):
        assert data.GetNumberOfPoints() > 1000
        assert np.abs(point_array(data) - expected_flow.at(points_of(data))).mean() < 1e-3 * speed


def test_the_demo_scores_itself_and_draws_a_picture(demo):
    said, folder = demo
    picture = imagecodecs.png_decode((folder / "demo.png").read_bytes())
    assert float(said.split("recall ")[1].split()[0]) > 99.5
    assert len(np.unique(picture.reshape(-1, 3), axis=0)) > 1000


def test_the_example_script_gives_the_clis_numbers(user, demo):
    _, errors = user.pvbatch(ROOT / "plugin" / "examples" / "chain.py", demo[1] / "experiment.toml", "script")
    assert errors == ""
    assert_same_numbers(user.home / "script", demo[1])


@pytest.fixture(scope="module")
def moved(user, demo):
    return Path(shutil.copytree(demo[1], user.home / "else where"))


@pytest.mark.slow
@on_path_alone
def test_a_state_of_the_first_release_gives_the_clis_numbers(user, demo, moved):
    state = user.home / "released.pvsm"
    state.write_bytes(gzip.decompress((ROOT / "tests" / "stored" / "chain-0.1.pvsm.gz").read_bytes()))
    said, errors = user.pvbatch(SCRIPTS / "load_state.py", state, moved, "state")
    assert errors == ""
    assert str(moved) in said
    assert_same_numbers(user.home / "state", demo[1])


@pytest.fixture(scope="module")
def thinned(tmp_path_factory):
    """The demo's recordings in another place, with fewer particles, so that each state solves them soon."""
    folder = tmp_path_factory.mktemp("else where")
    for case, name in ((DEMO, Path("experiment.toml")), (DEMO_SERIES, SERIES_FILE), (BODY, BODY_FILE)):
        replace(case, ppp=0.015, exposures=min(case.exposures, 6)).write((folder / name).parent, name.name)
    return folder


STATES = {
    "chain": "Streamlines",
    "flow": "Vortex surfaces",
    "calibration": "Convergence",
    "series": "Pressure slice",
    "body": "Loads",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STATES)
def test_each_state_opens_on_moved_data(name, user, thinned):
    state = ROOT / "state_files" / f"{name}.pvsm"
    said, errors = user.pvbatch(SCRIPTS / "open_state.py", state, thinned)
    facts = json.loads(said)
    assert errors == ""
    assert facts["file"].startswith(str(thinned))
    assert STATES[name] in facts["sizes"]
    assert min(facts["sizes"].values()) > 20, facts
    assert list(facts["innermost"].values()) == pytest.approx([BODY.radius] * 2 * (name == "body"), rel=0.1)
    assert 'type="ViewLayout"' in state.read_text()
    assert not re.search(r'="/[^"]', state.read_text())


def earlier_states():
    """Each released state once, unless it is still the one in state_files/, which the test above opens."""
    stored = (path for release in RELEASES for path in sorted(release.glob("states/*.pvsm.gz")))
    current = {path.read_bytes() for path in (ROOT / "state_files").glob("*.pvsm")}
    by_content = {gzip.decompress(path.read_bytes()): path for path in stored}
    return [path for content, path in by_content.items() if content not in current]


@pytest.mark.slow
@on_path_alone
@pytest.mark.parametrize("stored", earlier_states(), ids=lambda path: f"{path.parents[1].name}-{path.name}")
def test_each_released_state_opens(stored, user, thinned):
    name = stored.name.removesuffix(".pvsm.gz")
    state = user.home / f"released-{name}.pvsm"
    state.write_bytes(gzip.decompress(stored.read_bytes()))
    said, errors = user.pvbatch(SCRIPTS / "open_state.py", state, thinned)
    sizes = json.loads(said)["sizes"]
    assert errors == ""
    assert STATES[name] in sizes
    assert min(sizes.values()) > 20, sizes


def test_a_state_reopens_without_a_solve_and_its_legends_have_units(user, experiment):
    prepend(experiment, 'length_unit = "mm"\ntime_unit = "s"')
    first, again = (user.pvbatch(SCRIPTS / "reopen_state.py", *words) for words in ([experiment], []))
    facts = json.loads(again[0])
    assert first == (again[0], "") == again
    assert facts["shown"] == [pytest.approx(800, rel=0.1), ["speed [mm/s]"]]
    assert facts["recoloured"] == ["uncertainty [mm]", "|u|"]


@pytest.mark.slow
@on_path_alone
def test_a_trace_runs_by_itself(user, written):
    script, errors = user.pvbatch(SCRIPTS / "record_trace.py", written)
    first = (user.home / "traced.vti").rename(user.home / "first.vti")
    (user.home / "traced.py").write_text(script + 'SaveData("traced.vti", proxy=FindSource("Projected"))')
    assert (errors, user.pvbatch("traced.py")[1]) == ("", "")
    assert read_vtk(first).GetDimensions() == (10, 8, 9)
    assert np.array_equal(point_array(read_vtk(user.home / "traced.vti")), point_array(read_vtk(first)))


@pytest.fixture(scope="module")
def series_facts(user, series_file):
    said, errors = user.pvbatch(SCRIPTS / "use_series.py", series_file, *user.home.glob(".config/ParaView/Macros/*.py"))
    assert errors == ""
    return json.loads(said)


def test_the_button_gives_streamlines_and_the_recording_is_tracked_once(series_facts):
    assert series_facts["streamlines"] > 50
    assert re.match(
        r"verdict: reliable\nparticles: \d+\n(?s:.*)grid_spacing: [\d.]+ world units", series_facts["estimated"]
    )
    assert (series_facts["selected"], series_facts["legends"]) == (1, 1)
    assert series_facts["chunks"] == 1


def test_filters_are_offered_only_for_inputs_that_fit(series_facts):
    assert series_facts["offered"] == [
        "Body Cleaning Comparison Proposals Rig SelfCalibration Solve Tomography Tracks",
        "Convergence FlowFromParticles FlowFromTracks Images",
        "Convergence DivergenceFree Loads Pressure Statistics",
        "",
        "",
    ]


def test_paraviews_own_pathlines_follow_true_particles(series_facts):
    whole = np.array([each for each in series_facts["paths"] if len(each) == 6])
    names = np.array([true_names(SERIES, whole[:, frame], frame) for frame in range(6)])
    assert len(whole) > 500
    assert np.mean((names == names[0]).all(axis=0) & (names[0] >= 0)) > 0.99


def test_another_tools_series_gives_pressure_and_statistics(user, tmp_path):
    """A spinning body that speeds up along its axis, from files that hold nothing but an array named U."""
    x, y, z = np.indices((9, 8, 4)).reshape(3, -1, order="F") * 0.5
    times = {time: f"{n}.vti" for n, time in enumerate((0.0, 0.1, 0.3, 0.4))}
    for time, name in times.items():
        (image := vtkImageData()).SetDimensions(9, 8, 4)
        image.SetSpacing(0.5, 0.5, 0.5)
        add_array(image.GetPointData(), "U", np.c_[-2 * y, 2 * x, 0 * x + 3 * time])
        write_dataset(tmp_path / name, image)
    write_collection(tmp_path / "spin.pvd", times)
    assert user.pvbatch(SCRIPTS / "foreign_series.py", tmp_path / "spin.pvd", 0.3)[1] == ""
    truth = 2 * (x**2 + y**2) - 3 * z
    statistics = read_vtk(user.home / "statistics.vti")
    assert point_array(read_vtk(user.home / "pressure.vti"), "pressure") == pytest.approx(truth - truth.mean())
    assert point_array(statistics)[:, 2] == pytest.approx(0.6)
    assert point_array(statistics, "reynolds_stress")[7] == pytest.approx([0, 0, 0.225, 0, 0, 0])


@on_path_alone
def test_another_programs_tracks_give_a_flow_and_its_pressure(user, tmp_path):
    case = replace(FEW, flow="simulated", ppp=0.02)
    write_flow(tmp_path / "flow.dat", Grid(np.ones((2, 2, 2, 3)), np.zeros(3), np.ones(3)))
    files = (tmp_path / "flow.dat", davis(tmp_path), myptv(tmp_path))
    said, errors = user.pvbatch(SCRIPTS / "imported_tracks.py", proptv(tmp_path, case), DT, case.viscosity, *files)
    facts = json.loads(said)
    image = read_vtk(user.home / "imported.vti")
    nodes = np.array([image.GetPoint(n) for n in range(image.GetNumberOfPoints())])
    assert errors == ""
    assert facts["times"] == facts["clock"] == pytest.approx(DT * np.arange(case.exposures))
    assert [name == "JointPIVTrackReader" for name in facts["readers"]] == [False, True, True]
    assert np.abs(point_array(image) - case.velocity(nodes, 5)).mean() * DT / VOXEL < 0.135
    assert np.corrcoef(point_array(image, "pressure"), case.pressure(nodes, 5))[0, 1] > 0.98
    assert image.GetFieldData().GetArray("held_out_errors")


@pytest.mark.slow
@on_path_alone
def test_the_campaign_script_gives_the_same_files_on_two_ranks(user, tmp_path, monkeypatch):
    monkeypatch.delitem(user.environment, "NUMBA_NUM_THREADS", raising=False)  # so that one rank has all threads
    experiment = replace(SERIES, exposures=4).write(tmp_path)
    experiment.write_text(experiment.read_text() + '[settings]\ntracking = "off"\n')
    script = ROOT / "plugin" / "examples" / "campaign.py"
    user.pvbatch(script, experiment, tmp_path / "1")
    user.pvbatch("--symmetric", script, experiment, tmp_path / "2", ranks=2)
    assert "Add --symmetric" in user.pvbatch(script, experiment, tmp_path / "2", ranks=2)[1]
    assert {"flow_0002.vti", "statistics.vti", "report.html"} < set(contents(tmp_path / "1"))
    assert contents(tmp_path / "1") == contents(tmp_path / "2")


@pytest.fixture(scope="module")
def in_parallel(user, written, series_results):
    """Runs in_parallel.py in some way, and returns its tables. The paths hold only in the user's home."""
    shutil.copytree(written.parent, user.home / "pair")
    shutil.copytree(series_results, user.home / "results")
    replace(SERIES, size=(96, 80, 80), exposures=4).write(user.home / "series")

    def tables(program, *flags, port=(), **how):
        folder = Path(tempfile.mkdtemp(dir=user.home))
        inputs = ("pair/experiment.toml", "series/experiment.toml", "results/results.jointpiv")
        said, errors = user.program(program, *flags, SCRIPTS / "in_parallel.py", *inputs, folder.name, *port, **how)
        assert errors == ""
        assert "verdict: reliable" in said
        return {path.stem: np.genfromtxt(path, delimiter=",", names=True) for path in folder.iterdir()}

    serial = tables("pvbatch")

    def assert_as_serial(*words, **how):
        found = tables(*words, **how)
        assert len(found["particles"]) == len(serial["particles"]) > 700
        assert len(found.pop("streamlines")) == pytest.approx(len(serial["streamlines"]), rel=0.1)
        assert len(found) == 9
        for name, table in found.items():
            columns = [each for each in serial[name].dtype.names if each.startswith(("Points", "velocity", "id"))]
            # An image's pieces share the points between them.
            rows = [np.unique(np.transpose([each[key] for key in columns]), axis=0) for each in (table, serial[name])]
            assert np.array_equal(*rows), name

    return assert_as_serial


@pytest.mark.slow
@on_path_alone
def test_a_pvserver_gives_the_serial_results_to_a_client_that_sees_no_file(user, in_parallel, tmp_path):
    with user.pvserver() as port:
        in_parallel("pvpython", port=[port], cwd=tmp_path)


@pytest.mark.slow
@on_path_alone
def test_a_pvserver_of_two_ranks_does_too(user, in_parallel, tmp_path):
    with user.pvserver(ranks=2) as port:
        in_parallel("pvpython", port=[port], cwd=tmp_path)


@pytest.mark.slow
@on_path_alone
def test_pvbatch_on_two_ranks_gives_the_serial_results(user, in_parallel, cache, monkeypatch):
    monkeypatch.setitem(user.environment, "JOINTPIV_CACHE", str(cache))  # or the ranks would solve nothing
    in_parallel("pvbatch", "--symmetric", ranks=2)


@pytest.mark.slow
@on_path_alone
def test_the_example_script_runs_on_two_ranks(user, written, solved):
    assert user.pvbatch(ROOT / "plugin" / "examples" / "chain.py", written, "pieces", ranks=2)[1] == ""
    counts = [read_vtk(path).GetNumberOfPoints() for path in (user.home / "pieces").rglob("particles_0000_*.vtp")]
    assert len(counts) == 2
    assert sum(counts) == pytest.approx(len(solved.particles), abs=3)


def alarm_share(picture):
    """Of the pixels, those of the verdict's red."""
    red, green, blue = imagecodecs.png_decode(picture.read_bytes())[..., :3].astype(int).T
    return np.mean((abs(red - 175) < 15) & (green < 30) & (blue < 30))


@pytest.mark.slow
def test_a_doubt_shows_in_pictures_and_in_states_and_a_sound_result_raises_no_alarm(user, written, doubtful):
    (old := user.home / "old.pvsm").write_bytes(gzip.decompress((RELEASES[0] / "states/chain.pvsm.gz").read_bytes()))
    said, errors = user.pvbatch(SCRIPTS / "show_verdicts.py", doubtful, written, old)
    assert errors.count("The result is unreliable") == 3  # each state solves again
    assert said.split() == ["Surface", "0", "automatic"]
    for name in ("doubtful", "again", "state", "old"):
        assert alarm_share(user.home / f"{name}.png") > 0.01
    assert alarm_share(user.home / "sound.png") == alarm_share(user.home / "hidden.png") == 0


def test_the_gui_loads_the_plugin_on_a_server_and_its_button_warns(user, doubtful, request):
    settings = next(user.home.glob(".config/ParaView/*.ini"))
    request.addfinalizer(functools.partial(settings.write_bytes, settings.read_bytes()))  # the GUI rewrites them
    settings.write_text(settings.read_text() + "\n[General]\nGeneralSettings.ShowWelcomeDialog=false\n")
    (script := user.home / "press.py").write_text(
        f"experiment = {str(doubtful)!r}\n" + (SCRIPTS / "in_gui.py").read_text()
    )
    with user.pvserver() as port:
        _, errors = user.program("paraview", f"--url=cs://127.0.0.1:{port}", f"--script={script}", "--exit")
    assert "The result is unreliable" in errors
    assert json.loads((user.home / "gui.json").read_text()) == {"remote": True, "selected": 1, "warned": True}
    assert alarm_share(user.home / "gui.png") > 0.005


def test_python_starts_in_an_ascii_locale_and_another_version_is_left_alone(user, monkeypatch):
    (hook,) = user.home.glob(".local/lib/*/site-packages/jointpiv-*.pth")
    other = user.home / "paraview-1.0.0-python-3.0" / "startup"
    shutil.copytree(next(user.home.glob(".local/share/jointpiv/*/startup")), other)
    hook.with_name("z.pth").write_text(hook_line(other / "jointpiv_startup.py"))
    monkeypatch.setitem(user.environment, "LC_ALL", "C")
    code = "import jointpiv_paraview, sys; print(['share' in each for each in sys.path if 'startup' in each])"
    said = user.program("pvpython", "-c", code)
    hook.with_name("z.pth").unlink()
    assert said == ("[True]\n", "")


@pytest.mark.slow
def test_only_a_held_escape_key_aborts(user):
    code = (
        "import subprocess; from jointpiv_paraview import aborting; aborting.is_offered = lambda: True\n"
        "for keys in ('key Escape', 'keydown a', 'keydown Escape'):\n"
        "    subprocess.check_call(['xdotool', *keys.split()]); print(aborting.is_asked())"
    )
    assert user.succeed(*VIRTUAL_SCREEN, "venv/bin/python", "-c", code).stdout.split() == ["False", "False", "True"]


def test_the_doctor_names_each_fault_and_its_remedy(user, tmp_path, monkeypatch):
    assert "problem" not in user.jointpiv("doctor").stdout
    (tmp_path / "vtkmodules").mkdir()
    monkeypatch.setitem(user.environment, "PYTHONPATH", str(tmp_path))
    library = next(user.home.glob(".local/**/compiler/numba"))
    settings = next(user.home.glob(".config/ParaView/*.ini"))
    hidden = {path.rename(path.with_name(f"hidden-{path.name}")): path for path in (library, settings)}
    done = user.run("venv/bin/jointpiv", "doctor", "--paraview", user.programs)
    for path, before in hidden.items():
        path.rename(before)
    problems = [line for line in done.stdout.splitlines() if line.startswith("problem")]
    assert done.returncode == 1
    for line, cause in zip(problems, ("PYTHONPATH puts the vtk", "'numba'", "GUI does not load"), strict=True):
        assert cause in line
    assert f"'jointpiv install-paraview --paraview {user.programs}'" in problems[-1]
    assert "was not found at" in user.run("venv/bin/jointpiv", "doctor", "--paraview", tmp_path).stdout


def test_slice_glyph_and_stream_tracer_need_no_settings_and_paraview_is_unharmed(user, written):
    """Some builds come with a numpy that breaks their own Python Calculator, which is then left out."""
    untouched = ("env", "PYTHONNOUSERSITE=1", user.programs / "pvpython")
    has_calculator = not user.run(*untouched, "-c", "import paraview.detail.calculator").returncode
    said, errors = user.pvbatch(SCRIPTS / "default_filters.py", written, *["calculator"] * has_calculator)
    counts = dict(line.split() for line in said.splitlines())
    assert errors == ""
    assert len(counts) == 7 + has_calculator
    assert all(int(count) > 100 for count in counts.values()), counts


def test_makers_formats_and_pyptvs_file_open(user, experiment, frames):
    folder = experiment.parent
    first, second, third, fourth = (each.astype(np.uint16) for each in frames.images)
    write_cine(folder / "cam1" / "film.cine", first, 16)
    with h5py.File(folder / "cam2" / "film.h5", "w") as file:
        file["images"] = second
    with av.open(str(folder / "cam3" / "film.mkv"), "w") as file:
        stream = file.add_stream("ffv1", 30, width=third.shape[2], height=third.shape[1], pix_fmt="gray16le")
        for frame in (*(av.VideoFrame.from_ndarray(image, "gray16le") for image in third), None):
            file.mux(stream.encode(frame))
    if importlib.util.find_spec("lvpyio"):
        import lvpyio

        lvpyio.write_buffer(lvpyio.arrays_to_buffer(list(fourth)), str(folder / "cam4" / "film.im7"))
    else:
        write_mraw(folder / "cam4" / "film.mraw", fourth, 16)
    experiment.write_text(experiment.read_text().replace("*.tif", "film.*"))
    said, errors = user.pvbatch(SCRIPTS / "solve_each.py", experiment)
    assert errors == ""
    assert int(said) > 700

    (other := folder / "pyptv").mkdir()
    shutil.rmtree(openptv_folder(other) / "parameters")
    (other / "parameters_Run1.yaml").write_text(pyptv_parameters(), "utf-8")
    said, errors = user.pvbatch(SCRIPTS / "open_each.py", other, other / "parameters_Run1.yaml")
    assert (said.split(), errors) == ([str(4 * 40 * 24)] * 2, "")


def test_bad_input_gets_one_message_each_and_paraview_goes_on(user, experiment, written):
    misspelt = experiment
    swapped = experiment.with_name("swapped.toml")
    swapped.write_text(experiment.read_text().replace("cam1/", "x/").replace("cam2/", "cam1/").replace("x/", "cam2/"))
    edit(misspelt, "images", "imagse")
    said, errors = user.pvbatch(SCRIPTS / "solve_each.py", "missing.toml", misspelt, swapped, written)
    counts = list(map(int, said.split()))
    messages = [line for line in errors.splitlines() if "JointPIV" in line]
    assert counts[:3] == [0, 0, 0]
    assert counts[3] > 700
    assert "Traceback" not in errors
    assert len(messages) == 3
    for message, cause in zip(messages, ("no such file", "Did you mean 'images'", "swapped"), strict=True):
        assert cause in message


@pytest.fixture
def installation_restored(user, tmp_path):
    for name in (".local", ".config"):
        shutil.copytree(user.home / name, tmp_path / name, symlinks=True)
    yield
    for name in (".local", ".config"):
        shutil.rmtree(user.home / name)
        shutil.move(tmp_path / name, user.home / name)
    assert "problem" not in user.jointpiv("doctor").stdout


@pytest.mark.slow
@pytest.mark.usefixtures("installation_restored")
def test_installing_can_be_undone(user):
    user.jointpiv("install-paraview", "--remove")
    left = (path for path in (user.home / ".local").rglob("*") if path.is_file())
    assert [path for path in left if "jointpiv" in str(path.relative_to(user.home))] == []
    assert not list(user.home.glob(".config/ParaView/Macros/*"))
    assert "is not installed" in user.run("venv/bin/jointpiv", "doctor").stdout
    assert "JointPIV" not in "".join(path.read_text() for path in user.home.glob(".config/ParaView/*.ini"))


@on_path_alone
def test_a_target_file_opens_to_its_photographs_in_their_own_colours(user, demo):
    said, errors = user.pvbatch(SCRIPTS / "show_target.py", demo[1] / "target.toml", "target.png")
    assert (said.split(), errors) == (["5", "Surface"], "")
    red, green, blue = imagecodecs.png_decode((user.home / "target.png").read_bytes())[..., :3].astype(int).T
    assert np.mean((red == green) & (green == blue)) > 0.05  # the photographs
    assert np.sum((green > 180) & (red < 80) & (blue < 130)) > 4 * 143  # their markers
