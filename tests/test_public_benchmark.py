"""Independent case makers, and their scorer. They need ../shared."""

import json

import pytest


def test_an_ordinary_laboratory_of_the_independent_benchmark(bench, cli, tmp_path):
    bench("hardships.py", "ordinary", tmp_path, "--seed", "11")
    assert cli("run", tmp_path / "experiment.toml", "-o", tmp_path / "out")[0] == 0
    scores = json.loads(bench("score.py", tmp_path, tmp_path / "out"))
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
def test_the_independent_benchmark(case, share, aee, bench, cli, tmp_path):
    bench("make_case.py", *case.split(), "--seed", "11", tmp_path)
    assert cli("run", tmp_path / "experiment.toml", "-o", tmp_path / "out")[0] == 0
    scores = json.loads(bench("score.py", tmp_path, tmp_path / "out"))
    assert min(scores["precision"], scores["recall"]) >= share
    assert scores["aee"] <= aee
    assert scores["divergence"] <= 0.001


@pytest.mark.parametrize(("case", "share", "aee"), [("jet", 99, 0.18), ("two --ppp 0.01", 97, 0.4)])
def test_a_jet_and_two_cameras_of_the_independent_benchmark(case, share, aee, bench, cli, tmp_path):
    bench("hardships.py", *case.split(), "--seed", "11", tmp_path)
    assert cli("run", tmp_path / "experiment.toml", "-o", tmp_path / "out")[0] == 0
    scores = json.loads(bench("score.py", tmp_path, tmp_path / "out"))
    assert min(scores["precision"], scores["recall"]) >= share
    assert scores["aee"] <= aee
    assert all(0.6 <= scores[f"flow_sure_{third}"] <= 1.6 for third in (1, 2, 3))
