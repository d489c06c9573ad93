"""Independent case makers, and their scorer. They need ../shared."""

import json

import pytest


@pytest.fixture
def scored(bench, cli, tmp_path):
    """Makes a case with a script's words, solves it, and returns its scores."""

    def run(script, words, experiment="experiment.toml"):
        bench(script, *words.split(), "--seed", "11", tmp_path)
        assert cli("run", tmp_path / experiment, "-o", tmp_path / "out")[0] == 0
        return json.loads(bench("score.py", tmp_path, tmp_path / "out"))

    return run


def test_an_ordinary_laboratory_of_the_independent_benchmark(scored):
    scores = scored("hardships.py", "ordinary")
    assert scores["precision"] >= 98
    assert scores["clear_recall"] >= 96
    assert scores["aee"] <= 0.23
    assert all(0.7 <= scores[f"sure_{third}"] <= 1.4 for third in (1, 2, 3))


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


@pytest.mark.parametrize(("case", "share", "aee"), [("jet", 99, 0.18), ("two --ppp 0.01", 97, 0.4)])
def test_a_jet_and_two_cameras_of_the_independent_benchmark(case, share, aee, scored):
    scores = scored("hardships.py", case)
    assert min(scores["precision"], scores["recall"]) >= share
    assert scores["aee"] <= aee
    assert all(0.6 <= scores[f"flow_sure_{third}"] <= 1.6 for third in (1, 2, 3))


def test_a_thinly_seeded_series_of_the_independent_benchmark(scored):
    """Each frame alone gives an error of about 0.8."""
    scores = scored("make_series.py", "--frames 12", "declared.toml")
    assert min(scores["precision"], scores["recall"]) >= 99
    assert scores["aee"] <= 0.58
    assert all(0.6 <= scores[f"flow_sure_{third}"] <= 1.6 for third in (1, 2, 3))
