"""Independent case makers, and their scorer. They need ../shared."""

import json

import pytest

from jointpiv import Settings, open_recording
from jointpiv.progress import Progress
from jointpiv.reconstruction.preparation import prepare_problem
from support import documented, read_vtk


@pytest.fixture
def scored(bench, cli, tmp_path):
    """Makes a case with a script's words, solves it, and returns its scores."""

    def run(script, words, experiment="experiment.toml"):
        bench(script, *words.split(), "--seed", "11", tmp_path)
        assert cli("run", tmp_path / experiment, "-o", tmp_path / "out")[0] == 0
        return json.loads(bench("score.py", tmp_path, tmp_path / "out"))

    return run


@pytest.mark.parametrize(
    ("case", "row"),
    [("ordinary", "an ordinary laboratory"), ("two --ppp 0.01", "two cameras, 0.01 p")],
)
def test_the_manuals_figures_of_the_independent_benchmark_hold_on_another_seed(case, row, scored, tmp_path):
    scores = scored("hardships.py", case)
    stated = documented(row)
    missed = read_vtk(tmp_path / "out" / "particles_0000.vtp").GetFieldData().GetArray("missed_share").GetValue(0)
    assert 100 - scores["precision"] < 0.3 + 2.5 * (100 - stated["precision %"])
    assert 100 - scores["clear_recall"] < 0.3 + 2.5 * (100 - stated["of the clear ones %"])
    assert scores["aee"] < 1.25 * stated["AEE"]
    assert (100 - scores["clear_recall"]) / 2 - 1 < 100 * missed < 2 * (100 - scores["recall"]) + 1
    assert all(0.6 <= scores[f"flow_sure_{third}"] <= 1.4 for third in (1, 2, 3))
    assert case != "ordinary" or all(0.7 <= scores[f"sure_{third}"] <= 1.4 for third in (1, 2, 3))


@pytest.mark.parametrize(
    ("case", "share", "aee"),
    [
        ("paper --ppp 0.1", 99.9, 0.118),
        ("paper --size small --interval 2.5", 99, 0.29),
        ("lab --size small --sigma 1.2 --ppp 0.05", 97, 0.2),
    ],
)
def test_the_independent_benchmark(case, share, aee, scored):
    scores = scored("make_case.py", case)
    assert min(scores["precision"], scores["recall"]) >= share
    assert scores["aee"] <= aee
    assert scores["divergence"] <= 0.001


def test_a_thinly_seeded_series_of_the_independent_benchmark(scored):
    """Each frame alone gives an error of about 0.8."""
    scores = scored("make_series.py", "--frames 12", "declared.toml")
    assert min(scores["precision"], scores["recall"]) >= 99
    assert scores["aee"] <= 0.58
    assert all(0.6 <= scores[f"flow_sure_{third}"] <= 1.6 for third in (1, 2, 3))


def test_cameras_in_a_line_that_have_moved_are_not_taken_for_mirrored(bench, tmp_path):
    """Turned on its side, a camera sees only a part of the volume, and ceases to object to the rest."""
    bench("hardships.py", "line+ordinary", "--ppp", "0.16", tmp_path)
    problem = prepare_problem(open_recording(tmp_path / "experiment.toml")[0], Settings(), Progress())
    assert not problem.correction.is_zero
