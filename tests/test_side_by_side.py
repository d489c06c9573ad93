"""Pairs that are solved at once: the same files, their order, the memory, and stopping."""

import threading
from dataclasses import replace

import pytest

import jointpiv
from jointpiv.campaign import side_by_side
from jointpiv.campaign.side_by_side import pairs_that_fit, solved_in_order
from jointpiv.compute.threads import thread_count, with_threads
from jointpiv.progress import Progress
from jointpiv.tracking.series import Tracking
from support import SERIES, differing

PATIENCE = 30  # seconds, for what happens at once unless it is broken


@pytest.fixture(scope="module")
def pairs(tmp_path_factory):
    return replace(SERIES, size=(96, 80, 80), exposures=6).write(tmp_path_factory.mktemp("pairs"))


@pytest.mark.slow
def test_any_number_of_threads_gives_the_same_files_and_words(pairs, cli, tmp_path):
    said = {}
    for threads in (1, 3):
        code, out, _ = cli("run", pairs, "--tracking", "off", "--threads", threads, "-o", tmp_path / f"{threads}")
        said[threads] = code, out.replace(str(tmp_path / f"{threads}"), "")
    assert said[1][0] == 0
    assert said[1] == said[3]
    assert (tmp_path / "1" / "flow_0004.vti").exists()
    assert differing(tmp_path / "1", tmp_path / "3") == []


@pytest.mark.slow
def test_chunks_that_are_tracked_side_by_side_give_the_same_files(cli, tmp_path, monkeypatch):
    series = replace(SERIES, size=(64, 64, 48), exposures=19).write(tmp_path / "series")
    command = ("run", series, "--chunk-length", 8, "--assimilation", "off")
    assert cli(*command, "--threads", 1, "-o", tmp_path / "1")[0] == 0
    both = threading.Barrier(2, timeout=10 * PATIENCE)
    track = Tracking.track

    def meeting(tracking, numbers, progress):
        if list(numbers) in ([1], [2]) and tracking.missing(numbers):
            both.wait()
        track(tracking, numbers, progress)

    monkeypatch.setattr(Tracking, "track", meeting)
    assert cli(*command, "--threads", 2, "-o", tmp_path / "2")[0] == 0
    assert differing(tmp_path / "1", tmp_path / "2") == []


@pytest.mark.parametrize("count", ["0", "-1", "1.5", "many", "100000"])
def test_a_bad_number_of_threads_is_refused(count, pairs, cli, capfd):
    with pytest.raises(SystemExit):
        cli("run", pairs, f"--threads={count}")
    assert "Give one from 1 to 1024" in capfd.readouterr().err


def test_progress_comes_in_order_on_the_callers_thread_and_can_cancel(pairs, tmp_path):
    heard = []

    def progress(share, message):
        heard.append((int(message.split()[1].rstrip(":")), share, threading.get_ident()))
        return heard[-1][0] < 2

    with with_threads(3), pytest.raises(jointpiv.Cancelled):
        jointpiv.run(jointpiv.open_recording(pairs), tmp_path, jointpiv.Settings(tracking="off"), progress=progress)
    assert heard == sorted(heard)
    assert {each[2] for each in heard} == {threading.get_ident()}
    assert sorted(path.name for path in tmp_path.glob("*.vtp")) == ["particles_0000.vtp", "particles_0001.vtp"]
    assert not [each for each in threading.enumerate() if each.name.startswith("jointpiv-pair")]


def test_pairs_go_alone_until_one_is_solved_and_then_share_the_threads():
    second_is_read = threading.Event()
    three = threading.Barrier(3, timeout=PATIENCE)
    threads = {}

    def read(pair):
        if pair == 0:
            raise jointpiv.InputError("unreadable")
        if pair == 2:
            second_is_read.set()

        def solve(callback):
            if pair == 1:
                assert second_is_read.wait(PATIENCE)
            else:
                three.wait()
            threads[pair] = thread_count()
            return pair if pair == 1 else (three.wait(), pair)[1]

        return solve

    with solved_in_order(range(5), read, 6) as solves:
        with pytest.raises(jointpiv.InputError, match="unreadable"):
            next(solves)(None)
        assert [solve(None) for solve in solves] == [1, 2, 3, 4]
    assert threads == {1: 6, 2: 2, 3: 2, 4: 2}


def test_with_little_memory_the_pairs_go_one_by_one(monkeypatch):
    monkeypatch.setattr(side_by_side, "memory_left", lambda: 10_000_000)

    def solve(callback):
        Progress(callback)(0.5, "solving")
        return thread_count()

    with solved_in_order(range(12), lambda pair: solve, 4) as solves:
        assert [each(None) for each in solves] == [4] * 12


@pytest.mark.parametrize(("left", "count"), [(1000, 8), (10, 5), (1, 1), (0, 1)])
def test_as_many_pairs_may_run_as_the_memory_allows(left, count):
    assert pairs_that_fit(10**9, left * 10**9) == count
