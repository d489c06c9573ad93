"""Launchers: Open MPI's binding, ranks that outnumber the chunks, and a Slurm of our own on this one machine."""

import getpass
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jointpiv
from jointpiv.campaign.ranks import Ranks, thread_share
from jointpiv.files.ledger import Ledger
from support import SERIES, contents, differing, free_port, mpiexec, read_result

ROOT = Path(__file__).resolve().parents[1]
SHORT = replace(SERIES, size=(96, 80, 80), exposures=10)
RUN = (sys.executable, "-m", "jointpiv", "run")
PLAIN_SRUN = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0", "SLURM_JOB_ID": "7", "SLURM_STEP_ID": "0"}
CORES = len(os.sched_getaffinity(0))


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    """The experiment, and the folder of a serial run."""
    folder = tmp_path_factory.mktemp("short")
    jointpiv.run(jointpiv.open_recording(experiment := SHORT.write(folder)), folder / "serial")
    return experiment, folder / "serial"


def test_threads_are_shared_out():
    eight = set(range(8))
    halves = [set(range(4)), set(range(4, 8))]
    assert [thread_share(eight, [eight] * ranks) for ranks in (1, 2, 3, 16)] == [8, 4, 2, 1]
    assert thread_share(halves[0], halves) == 4


@given(st.integers(1, 40), st.integers(1, 40))
def test_every_task_has_a_team_and_every_rank_is_in_one(tasks, spare):
    size = tasks + spare - 1
    teams = dict(Ranks(SimpleNamespace(rank=rank, size=size)).team(tasks) for rank in range(size))
    assert list(teams) == list(range(tasks))
    assert [rank for team in teams.values() for rank in team] == list(range(size))
    assert max(map(len, teams.values())) - min(map(len, teams.values())) <= 1


THREADS = """
import os
from jointpiv.campaign.ranks import Ranks
from jointpiv.compute.threads import thread_count
ranks = Ranks.launched()
with ranks.sharing_threads(), ranks.dealt(["only task"]) as own:
    os.write(1, f"{thread_count()} {len(os.sched_getaffinity(0))}".encode() * len(own))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "flags", "cores"),
    [(1, (), CORES), (2, (), CORES), (1, ("--bind-to", "hwthread"), 1), (2, ("--bind-to", "hwthread"), 2)],
)
def test_a_rank_gets_the_idle_cores_unless_it_was_bound_on_purpose(ranks, flags, cores, monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    launcher = [word for word in mpiexec(ranks) if word != "--oversubscribe"]
    words = [*launcher, *flags, "sh", "-c", '"$@"; true', "sh", sys.executable, "-c", THREADS]
    threads, allowed = map(int, subprocess.check_output(words, timeout=100).split())
    assert allowed == cores
    assert threads == cores - cores % ranks


@pytest.mark.slow
def test_a_short_series_is_shared_by_all_ranks_and_gives_the_serial_files(serial, tmp_path):
    words = [*mpiexec(2), "--tag-output", *RUN, serial[0], "-o", tmp_path]
    said = subprocess.check_output(words, text=True, stderr=subprocess.DEVNULL, timeout=200)
    writers = sorted((int(pair), int(rank)) for rank, pair in re.findall(r",(\d)\]<stdout>: ?pair (\d+):", said))
    assert writers == [(pair, pair // 5) for pair in range(9)]
    assert differing(tmp_path, serial[1]) == []


@pytest.mark.slow
def test_shorter_chunks_are_advised_where_machines_would_idle_and_give_a_like_flow(serial, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(Ranks, "hosts", 4)
    advice = cli("run", serial[0], "-o", tmp_path / "whole", "-q")[2]
    assert "With --chunk-length 8 it would be on 2" in advice
    assert cli("run", serial[0], "-o", tmp_path / "cut", "-q", "--chunk-length", 8)[::2] == (0, "")
    assert len(list((tmp_path / "cut" / ".jointpiv").glob("chunk_*"))) == 2
    whole, cut = (read_result(folder, 8)[1].values for folder in (serial[1], tmp_path / "cut"))
    assert np.abs(cut - whole).mean() < 0.05 * np.abs(whole).mean()


def test_a_second_task_of_plain_srun_stops_unless_it_has_another_folder(written, cli, tmp_path, monkeypatch):
    for name, value in PLAIN_SRUN.items():
        monkeypatch.setenv(name, value)
    with Ledger(tmp_path / "same").locked():
        monkeypatch.setenv("SLURM_PROCID", "1")
        code, _, complaint = cli("run", written, "-o", tmp_path / "same", "-q")
        assert (code, complaint.count("use mpiexec"), len(complaint.splitlines())) == (1, 1, 1)
        assert cli("run", written, "-o", tmp_path / "other", "-q")[::2] == (0, "")
    assert contents(tmp_path / "same") == {}
    monkeypatch.setenv("SLURM_PROCID", "0")
    assert "each works by itself" in cli("run", written, "-o", tmp_path / "other", "-q")[2]
    monkeypatch.setenv("SLURM_PTY_PORT", "1")
    assert cli("run", written, "-o", tmp_path / "other", "-q")[::2] == (0, "")


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    """Runs a command of a private Slurm, whose one node is this machine's loopback address."""
    search = os.environ["PATH"] + os.pathsep + "/usr/sbin"
    daemons = [shutil.which(name, path=search) for name in ("slurmctld", "slurmd")]
    if not all(daemons) and "CI" not in os.environ:
        pytest.skip("Slurm is not installed; .ci/run installs it")
    folder = tmp_path_factory.mktemp("slurm")
    host = socket.gethostname().partition(".")[0]
    settings = {
        "ClusterName": "test", "SlurmctldHost": f"{host}(127.0.0.1)", "SlurmctldPort": free_port(),
        "SlurmdPort": free_port(), "SlurmUser": getpass.getuser(), "SlurmdUser": getpass.getuser(),
        "AuthType": "auth/none", "CredType": "cred/none", "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "StateSaveLocation": folder, "SlurmdSpoolDir": folder, "SlurmctldPidFile": folder / "controller.pid",
        "SlurmdPidFile": folder / "node.pid", "ProctrackType": "proctrack/linuxproc", "TaskPlugin": "task/none",
        "SelectType": "select/cons_tres", "SelectTypeParameters": "CR_CPU", "MpiDefault": "none",
        "MailProg": "/bin/true", "SlurmdParameters": "config_overrides",
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000",
        "PartitionName": f"all Nodes={host} Default=YES",
    }  # fmt: skip
    (folder / "slurm.conf").write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
    environment = os.environ | {
        "SLURM_CONF": str(folder / "slurm.conf"),
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    }

    def run(*words):
        return subprocess.run(words, capture_output=True, text=True, env=environment, cwd=folder, timeout=200)

    with ExitStack() as running:
        log = running.enter_context(open(folder / "daemons.log", "w"))
        for daemon in daemons:
            process = running.enter_context(subprocess.Popen([daemon, "-D"], env=environment, stdout=log, stderr=log))
            running.callback(process.terminate)
        for _ in range(100):
            if "idle" in run("sinfo", "-h", "-o", "%T").stdout.split():
                break
            time.sleep(0.2)
        else:
            pytest.fail((folder / "daemons.log").read_text())
        yield run


@pytest.mark.slow
def test_the_job_script_gives_the_files_of_a_serial_run(slurm, serial, tmp_path):
    (spy := tmp_path / "jointpiv").write_text(
        f'#!/bin/sh\n"{sys.executable}" -m jointpiv "$@"\necho $? >"{tmp_path}/exit-$OMPI_COMM_WORLD_RANK"\n'
    )
    spy.chmod(0o755)
    this_machine = ("--nodes=1", "--ntasks-per-node=2", "--cpus-per-task=1", f"--output={tmp_path / 'log'}")
    script = ROOT / "plugin" / "examples" / "campaign.slurm"
    path = f"PATH={tmp_path}{os.pathsep}{os.environ['PATH']}"
    assert slurm("env", path, "sbatch", *this_machine, script, serial[0], tmp_path / "out").returncode == 0
    deadline = time.monotonic() + 200
    while slurm("squeue", "--noheader").stdout and time.monotonic() < deadline:
        time.sleep(0.5)
    assert [each.read_text() for each in tmp_path.glob("exit-*")] == ["0\n"] * 2, (tmp_path / "log").read_text()
    assert "jointpiv" not in (tmp_path / "log").read_text()
    assert differing(tmp_path / "out", serial[1]) == []


@pytest.mark.slow
def test_under_plain_srun_one_task_does_the_work_and_the_other_says_why_not(slurm, serial, tmp_path):
    done = slurm("srun", "--ntasks=2", *RUN, serial[0], "-o", tmp_path, "-q")
    assert done.returncode == 1
    assert done.stderr.count("another jointpiv command is writing") == 1
    assert differing(tmp_path, serial[1]) == []
