"""Long runs: MPI ranks, kills, full disks, bad frames, and the report."""

import html
import os
import re
import shutil
import subprocess
import sys
import time
from dataclasses import replace

import imagecodecs
import numpy as np
import pytest

import jointpiv
from jointpiv.recording import sequence
from jointpiv.synthetic.scoring import link_shares
from jointpiv.tracking import series
from jointpiv_paraview.filters import JointPIVSolve
from support import SERIES, after, contents, differing, edit, mpiexec, point_array, points_of, read_vtk, reader_of

LONG = replace(SERIES, size=(96, 80, 80), exposures=37)  # two chunks, of 32 pairs and of 4
RUN = (sys.executable, "-m", "jointpiv", "run", "-q")


@pytest.fixture(scope="module")
def long_run(tmp_path_factory):
    """The experiment, and the folder of an undisturbed run."""
    folder = tmp_path_factory.mktemp("long")
    jointpiv.run(jointpiv.open_recording(experiment := LONG.write(folder)), folder / "whole")
    return experiment, folder / "whole"


@pytest.mark.slow
def test_two_ranks_give_the_same_tracks_as_one(long_run, tmp_path):
    subprocess.run([*mpiexec(2), *RUN, long_run[0], "-o", tmp_path], check=True, timeout=200)
    assert differing(tmp_path, long_run[1]) == []


@pytest.mark.slow
def test_two_ranks_give_the_same_pairs_as_one(long_run, cli, tmp_path):
    words = (long_run[0], "--pairs", "0:3", "--tracking", "off", "--format", "csv", "-o")
    subprocess.run([*mpiexec(2), *RUN, *words, tmp_path / "two"], check=True, timeout=200)
    assert cli("run", *words, tmp_path / "one")[0] == 0
    assert (tmp_path / "two" / "flow_0002.csv").exists()
    assert differing(tmp_path / "one", tmp_path / "two") == []


@pytest.mark.slow
def test_bad_input_ends_all_ranks_with_one_message(tmp_path):
    done = subprocess.run([*mpiexec(2), *RUN, tmp_path / "none.toml"], capture_output=True, text=True, timeout=100)
    assert done.returncode == 1
    assert done.stderr.count("there is no such file") == 1
    assert "Traceback" not in done.stderr


def test_tracks_are_joined_across_chunks(long_run):
    lines = read_vtk(long_run[1] / "tracks.vtp")
    ids = point_array(lines, "id")
    times = point_array(lines, "time")
    seam = np.abs(times / LONG.dt - 32) < 1.5
    tracks = jointpiv.Tracks(ids[seam], times[seam], points_of(lines)[seam], None, None, LONG.dt)
    case = replace(LONG, exposures=34)
    vars(case)["tracks"] = LONG.tracks[:34]
    assert min(link_shares(case, tracks, 31)) > 99


@pytest.mark.slow
def test_paraview_starts_near_a_late_time_step_and_agrees_with_the_run(long_run, monkeypatch, messages):
    tracked = []
    track = series.track_chunk
    monkeypatch.setattr(series, "track_chunk", lambda *given: tracked.append(given[1]) or track(*given))
    solve = after(reader_of(long_run[0]), JointPIVSolve)
    cloud, flow = (read_vtk(long_run[1] / name) for name in ("particles_0034.vtp", "flow_0034.vti"))

    def ids_at(pair):
        solve.UpdateTimeStep(pair * LONG.dt)
        return point_array(solve.GetOutputDataObject(0), "id").copy()

    late = ids_at(34)
    assert tracked == [range(32, 36)]
    assert np.array_equal(points_of(solve.GetOutputDataObject(0)), points_of(cloud))
    assert np.array_equal(point_array(solve.GetOutputDataObject(1)), point_array(flow))
    assert np.isin(ids_at(35), late).mean() > 0.8
    assert not np.isin(ids_at(0), late).any()
    assert np.array_equal(ids_at(34), point_array(cloud, "id"))
    assert (len(tracked), messages()) == (2, "")


@pytest.mark.slow
def test_a_killed_run_leaves_whole_files_and_resumes(long_run, cli, tmp_path):
    with subprocess.Popen([*RUN, long_run[0], "-o", tmp_path]) as process:
        while not (tmp_path / "flow_0005.vti").exists() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    whole = contents(long_run[1])
    first = (tmp_path / "flow_0000.vti").stat().st_mtime_ns
    assert not (tmp_path / "report.html").exists()
    assert all(whole[path.name] == path.read_bytes() for path in tmp_path.glob("*.vt?"))
    code, said, _ = cli("run", long_run[0], "-o", tmp_path)
    assert code == 0
    assert "were solved before" in said
    assert (tmp_path / "flow_0000.vti").stat().st_mtime_ns == first
    assert differing(tmp_path, long_run[1]) == []


def test_results_of_other_settings_are_set_aside_whole(long_run, cli, tmp_path):
    folder = shutil.copytree(long_run[1], tmp_path / "out")
    code, _, warning = cli("run", long_run[0], "-o", folder, "--pairs", "0:2", "--grid-spacing", "0.5", "-q")
    assert code == 0
    assert "earlier-1" in warning
    assert differing(folder / "earlier-1", long_run[1]) == []
    assert sorted(path.name for path in folder.glob("flow_*")) == ["flow_0000.vti", "flow_0001.vti"]


@pytest.mark.slow
def test_an_unreadable_frame_costs_only_its_pairs_until_it_is_mended(cli, tmp_path):
    experiment = replace(LONG, exposures=10).write(tmp_path)
    out = tmp_path / "out"
    image = tmp_path / "cam3" / "0004.tif"
    whole = image.read_bytes()
    image.write_bytes(whole[:999])
    code, _, complaint = cli("run", experiment, "-o", out, "-q")
    assert (code, complaint.count("0004.tif")) == (1, 1)
    assert [int(path.stem[-4:]) for path in sorted(out.glob("flow_*"))] == [0, 1, 2, 5, 6, 7, 8]
    assert "Pairs 3 to 4: Skipped" in (out / "report.html").read_text()
    image.write_bytes(whole)
    assert cli("run", experiment, "-o", out)[0] == cli("run", experiment, "-o", tmp_path / "fresh")[0] == 0
    assert all(path.read_bytes() == (out / path.name).read_bytes() for path in (tmp_path / "fresh").glob("*.vt?"))


def test_opening_a_long_recording_reads_few_files(experiment, monkeypatch):
    for folder in experiment.parent.glob("cam?"):
        for n in range(2, 500):
            os.link(folder / "0000.tif", folder / f"{n:04d}.tif")
    reads = []

    def counted(read):
        return lambda *given: reads.append(1) or read(*given)

    for name in ("read_image", "count_pages"):
        monkeypatch.setattr(sequence, name, counted(getattr(sequence, name)))
    assert len(jointpiv.open_recording(experiment)) == 499
    assert 4 <= len(reads) <= 8


def in_chromium(page, *flags):
    quiet = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
    words = [shutil.which("chromium"), "--headless", *quiet.split(), "--disable-sync", *flags]
    words += [f"--user-data-dir={page.parent / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0), page.as_uri()]
    return subprocess.run(words, capture_output=True, text=True, check=True, timeout=100).stdout


@pytest.mark.slow
def test_the_report_stands_alone_and_keeps_users_text_as_text(cli, experiment, tmp_path):
    name = "<img src=x> & co.txt"
    (experiment.parent / "markers_cam2.txt").rename(experiment.parent / name)
    edit(experiment, "markers_cam2.txt", name)
    assert cli("run", experiment, "-o", tmp_path / "out", "--threshold", "0.25")[0] == 0
    page = shutil.copy(tmp_path / "out" / "report.html", tmp_path / "alone.html")
    assert all(each.startswith("data:") for each in re.findall(r'(?:src|href)="([^"]*)', page.read_text()))
    assert "<script" not in page.read_text()

    probe = "<script>onload = () => document.title = [...document.images].map(each => each.naturalWidth > 99)</script>"
    page.write_text(page.read_text() + probe)
    seen = in_chromium(page, "--dump-dom", f"--screenshot={tmp_path / 'page.png'}", "--window-size=1100,2600")
    assert "<title>true,true,true</title>" in seen
    text = html.unescape(re.sub(r"<[^>]*>", " ", seen))
    for wanted in (name, "residual, px", "Convergence", "The plane y", "--threshold=0.25", f"numpy {np.__version__}"):
        assert wanted in text
    picture = imagecodecs.png_decode((tmp_path / "page.png").read_bytes())[..., :3].astype(int)
    assert np.mean(np.ptp(picture, axis=2) > 60) > 0.05  # the flow's slice
