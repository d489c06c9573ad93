import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

import jointpiv
from jointpiv.cli.main import main
from jointpiv.energy.state import ParticleState
from jointpiv.reconstruction.problem import build_problem
from jointpiv.synthetic.case import Case
from support import SERIES, SMALL, fitted

settings.register_profile("seeded", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("seeded")

# Importing netCDF4 would lend its own compression filters to h5py, which users' h5py does not have.
os.environ.setdefault("HDF5_PLUGIN_PATH", str(Path(__file__).parent / "stored"))

SHARED = Path(__file__).resolve().parents[2] / "shared"
SLOWEST = (
    "paraview",
    "public_data",
    "tracking",
    "campaign",
    "launchers",
    "solve",
    "targets",
    "public_benchmark",
    "public_targets",
    "cli",
    "flows",
    "lenses",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test's fixtures say what it needs. The slowest files come first, so that both processes end together."""
    for item in items:
        for fixture, marker in (("shared", "data"), ("user", "paraview")):
            if fixture in item.fixturenames:
                item.add_marker(marker)
    ranks = {f"test_{name}": rank for rank, name in enumerate(SLOWEST)}
    items.sort(key=lambda item: ranks.get(item.path.stem, len(ranks)))


@pytest.fixture(scope="session", autouse=True)
def _session_cache(tmp_path_factory):
    """No test reads or fills the user's own cache of solves."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JOINTPIV_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def cache(tmp_path_factory, monkeypatch, request):
    """Each test starts with an empty one."""
    folder = tmp_path_factory.getbasetemp() / "caches" / str(abs(hash(request.node.nodeid)))
    monkeypatch.setenv("JOINTPIV_CACHE", str(folder))
    return folder


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("the public recordings are not beside this clone")
    return SHARED


@pytest.fixture(scope="session")
def results_of(shared, tmp_path_factory):
    """The folder into which a recording's pairs 0 and 2 were solved."""

    @functools.cache
    def solved(recording):
        folder = tmp_path_factory.mktemp("public")
        assert main(["run", str(shared / "data" / recording), "-o", str(folder), "--pairs", "0:3:2"]) == 0
        return folder

    return solved


@pytest.fixture
def bench(shared):
    """Runs a script of the independent benchmark, and returns what it prints."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    return lambda script, *words: subprocess.check_output(
        [sys.executable, "-B", shared / "bench" / script, *words], env=environment
    )


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    """The small case on disk. Tests that change files take `experiment`."""
    return SMALL.write(tmp_path_factory.mktemp("small"))


@pytest.fixture
def experiment(written, tmp_path):
    return Path(shutil.copytree(written.parent, tmp_path / "experiment")) / written.name


@pytest.fixture(scope="session")
def doubtful(tmp_path_factory):
    """An experiment whose result is unreliable: its images are crowded, and its solve is cut short."""
    experiment = Case(ppp=1.0, size=(112, 96, 352)).write(tmp_path_factory.mktemp("crowded"))
    experiment.write_text(experiment.read_text() + "\n[settings]\nmax_rounds = 2\n")
    return experiment


@pytest.fixture(scope="session")
def frames():
    return SMALL.frames()


@pytest.fixture(scope="session")
def solved(frames):
    return jointpiv.solve(frames)


@pytest.fixture(scope="session")
def problem(frames):
    return build_problem(frames, frames.cameras, jointpiv.Settings(blob_size=SMALL.sigma))


@pytest.fixture(scope="session")
def observations(problem):
    return problem.observations


@pytest.fixture(scope="session")
def truth(problem):
    """The small case's particles in the solver's units, with the intensities that its images show."""
    positions = problem.units.to_voxels(SMALL.tracks.swapaxes(0, 1))
    guess = ParticleState.of(positions, np.full(len(positions), 0.6), SMALL.cameras)
    return ParticleState.of(positions, fitted(problem.observations, guess, 30).particles.intensities, SMALL.cameras)


@pytest.fixture(scope="session")
def series_file(tmp_path_factory):
    return SERIES.write(tmp_path_factory.mktemp("series"))


@pytest.fixture(scope="session")
def series_results(series_file, tmp_path_factory):
    """What the command writes for the series."""
    folder = tmp_path_factory.mktemp("series-results")
    assert main(["run", str(series_file), "-o", str(folder), "--format", "csv", "-q"]) == 0
    return folder


@pytest.fixture
def messages(capfd):
    """Returns all that VTK's filters have told the user so far, and any exception that the pipeline swallowed."""
    before = vtkOutputWindow.GetInstance()
    window = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    yield lambda: window.GetOutput() + "Traceback" * ("Traceback" in capfd.readouterr().err)
    vtkOutputWindow.SetInstance(before)


@pytest.fixture
def cli(capfd):
    """Runs the command in this process, and returns its exit code, output and error output."""

    def run(*words):
        code = main([str(word) for word in words])
        return code, *capfd.readouterr()

    return run
