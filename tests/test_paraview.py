"""The product as a user gets it: from a wheel, outside the checkout, in real ParaView, under a home of its own."""

import os
import re
import shutil
import site
import subprocess
import sys
import venv
from pathlib import Path

import imagecodecs
import numpy as np
import pytest

from jointpiv.paraview_setup import autoload
from jointpiv.paraview_setup.programs import VIRTUAL_SCREEN, ParaView
from jointpiv.synthetic.case import DT, VOXEL
from support import edit, point_array, points_of, read_result, read_vtk

ROOT = Path(__file__).resolve().parents[1]
SCRIPTS = ROOT / "tests" / "in_paraview"


class User:
    def __init__(self, home):
        self.home = home
        foreign = ("PYTHON", "XDG_", "PV_", "NUMBA_")
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
        self.environment.update(
            HOME=str(home), XDG_CACHE_HOME=os.environ.get("XDG_CACHE_HOME", str(Path.home() / ".cache"))
        )
        for settings in (Path.home() / ".config" / "pip", Path.home() / ".pip"):
            if settings.is_dir():
                shutil.copytree(settings, home / settings.relative_to(Path.home()))

    def run(self, *words):
        return subprocess.run(
            list(map(str, words)), capture_output=True, text=True, env=self.environment, cwd=self.home, timeout=400
        )

    def succeed(self, *words):
        done = self.run(*words)
        assert done.returncode == 0, done.stdout + done.stderr
        return done

    def jointpiv(self, *words):
        return self.succeed(self.home / "venv" / "bin" / "jointpiv", *words)

    def pvbatch(self, script, *words):
        """The pipeline swallows errors, so anything on the error stream counts as one."""
        screen = () if "DISPLAY" in os.environ or sys.platform != "linux" else VIRTUAL_SCREEN
        done = self.run(
            *screen, "sh", "-c", 'exec "$@" 2>errors.txt', "sh", ParaView.find().folder / "pvbatch", script, *words
        )
        errors = (self.home / "errors.txt").read_text()
        assert done.returncode == 0, errors
        return done.stdout, errors


@pytest.fixture(scope="module")
def user(tmp_path_factory):
    user, source = User(tmp_path_factory.mktemp("home")), tmp_path_factory.mktemp("source") / "jointpiv"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "demo", "tests")
    )
    user.succeed(sys.executable, "-m", "build", "--wheel", "--outdir", "wheels", source)
    venv.create(user.home / "venv", with_pip=True)
    user.succeed("venv/bin/python", "-m", "pip", "install", "--no-deps", *(user.home / "wheels").iterdir())
    # The libraries are borrowed, to spare a download. A plain path does not bring the checkout along.
    (next((user.home / "venv").glob("lib/*/site-packages")) / "borrowed.pth").write_text(site.getsitepackages()[0])
    assert str(user.home) in user.succeed("venv/bin/python", "-c", "import jointpiv; print(jointpiv.__file__)").stdout
    user.jointpiv("install-paraview")
    return user


@pytest.fixture(scope="module")
def demo(user):
    said = user.jointpiv("demo").stdout
    user.pvbatch(SCRIPTS / "run_command.py", "run", "demo/experiment.toml", "-o", "demo/same-libraries", "-q")
    return said, user.home / "demo"


def assert_same_numbers(folder, demo):
    """The CLI's numbers: exactly, on ParaView's own numpy and scipy, and far inside the method's error on others."""
    (particles, flow), (expected_particles, expected_flow) = read_result(folder), read_result(demo / "same-libraries")
    speed = np.abs(expected_flow.values).max()
    assert np.array_equal(particles.positions, expected_particles.positions)
    assert np.array_equal(particles.velocities, expected_particles.velocities)
    assert np.abs(flow.values - expected_flow.values).max() < 1e-5 * speed  # projected a second time, in float32
    other_particles, other_flow = read_result(demo / "result")
    assert len(particles) == pytest.approx(len(other_particles), abs=3)
    assert np.abs(flow.values - other_flow.values).mean() * DT / VOXEL < 0.003
    cut, lines = read_vtk(folder / "slice.vtp"), read_vtk(folder / "streamlines.vtp")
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


def test_the_state_file_gives_the_clis_numbers(user, demo):
    state = ROOT / "state_files" / "chain.pvsm"
    moved = Path(shutil.copytree(demo[1], user.home / "elsewhere"))
    said, errors = user.pvbatch(SCRIPTS / "load_state.py", state, moved, "state")
    assert errors == ""
    assert str(moved) in said
    assert 'type="ViewLayout"' in state.read_text()
    assert not re.search(r'value="/[^"]', state.read_text())
    assert_same_numbers(user.home / "state", demo[1])


def test_slice_glyph_and_stream_tracer_need_no_settings_and_paraview_is_unharmed(user, written):
    said, errors = user.pvbatch(SCRIPTS / "default_filters.py", written)
    counts = dict(line.split() for line in said.splitlines())
    assert errors == ""
    assert len(counts) == 8
    assert all(int(count) > 100 for count in counts.values()), counts


def test_bad_input_gets_one_message_each_and_paraview_goes_on(user, experiment, written):
    misspelt, swapped = experiment, experiment.with_name("swapped.toml")
    swapped.write_text(experiment.read_text().replace("cam1/", "x/").replace("cam2/", "cam1/").replace("x/", "cam2/"))
    edit(misspelt, "images", "imagse")
    said, errors = user.pvbatch(SCRIPTS / "solve_each.py", "missing.toml", misspelt, swapped, written)
    counts, messages = list(map(int, said.split())), [line for line in errors.splitlines() if "JointPIV" in line]
    assert counts[:3] == [0, 0, 0]
    assert counts[3] > 700
    assert "Traceback" not in errors
    assert len(messages) == 3
    for message, cause in zip(messages, ("no such file", "Did you mean 'images'", "swapped"), strict=True):
        assert cause in message


def test_the_guis_other_settings_survive(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    (tmp_path / "paraview").touch()
    settings, paraview = tmp_path / "ParaView" / "ParaView5.11.0.ini", ParaView(tmp_path)
    autoload.register(paraview, "5.11.0", Path("/first/JointPIV.py"))
    theirs = "[General]\nsize=@Size(1 2)\n" + settings.read_text().replace("JointPIV", "Other")
    settings.write_text(theirs)
    for _ in range(2):
        autoload.register(paraview, "5.11.0", Path("/a & b/JointPIV.py"))
    assert settings.read_text().count("/a &amp; b/JointPIV.py") == 1
    autoload.register(paraview, "5.11.0", None)
    assert settings.read_text() == theirs


def test_installing_can_be_undone(user):
    """Last in the file, as it takes the plugin away."""
    user.jointpiv("install-paraview", "--remove")
    assert [
        path
        for path in (user.home / ".local").rglob("*")
        if path.is_file() and "jointpiv" in str(path.relative_to(user.home))
    ] == []
    assert "JointPIV" not in "".join(path.read_text() for path in user.home.glob(".config/ParaView/*.ini"))
