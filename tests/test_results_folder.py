"""A folder of results over its life: it grows, its inputs change, users put files into it, and commands are killed."""

import os
import shutil
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
import tifffile

import jointpiv
from interruptions import full_disk, snapshots
from jointpiv.campaign import running, watching
from jointpiv.files.ledger import Ledger
from jointpiv.tracking import series
from jointpiv_paraview.filters import JointPIVResults, JointPIVSolve, JointPIVTracks
from support import SERIES, TINY, after, contents, differing, edit, point_array, points_of, prepend, read_vtk, reader_of

SHORT = replace(SERIES, size=(96, 80, 80), exposures=6)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """Four double frames, and a short series. Each has its results in the folder out."""
    folder = tmp_path_factory.mktemp("originals")
    prepend(TINY.write(folder / "pairs"), 'sequence = "double-frame"')
    SHORT.write(folder / "series")
    for each in folder.iterdir():
        jointpiv.run(jointpiv.open_recording(each), each / "out")
    return folder


@pytest.fixture
def pairs(originals, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(originals / "pairs", tmp_path / "pairs"))
    return tmp_path / "pairs"


@pytest.fixture
def tracked(originals, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(originals / "series", tmp_path / "series"))
    return tmp_path / "series"


@pytest.fixture
def solves(monkeypatch):
    """The pairs that a run has solved, and the chunks that anything has tracked."""
    asked = []
    solve, track = running.solve_pair, series.track_chunk
    monkeypatch.setattr(running, "solve_pair", lambda *given: asked.append(given[-1]) or solve(*given))
    monkeypatch.setattr(series, "track_chunk", lambda *given: asked.append(given[1]) or track(*given))
    return asked


RUN = ("run", "experiment.toml", "-o", "out", "-q")


def held_back(folder, first):
    """Takes away each camera's images from that one on. Returns their bytes by their paths."""
    late = {path: path.read_bytes() for path in sorted(folder.glob("cam?/*.tif")) if int(path.stem) >= first}
    for path in late:
        path.unlink()
    return late


def samples(folder):
    return point_array(read_vtk(folder / "out" / "statistics.vti"), "samples").max()


@pytest.mark.slow
@pytest.mark.parametrize("first", [2, 6])
def test_only_added_pairs_are_solved_and_they_get_the_grid_of_the_rest(first, pairs, cli, solves):
    shutil.rmtree(pairs / "out")
    late = held_back(pairs, first)
    assert cli(*RUN)[::2] == (0, "")
    for path, image in late.items():
        path.write_bytes(image)
    assert cli(*RUN, "--format", "csv")[::2] == (0, "")
    assert sorted(solves) == [0, 1, 2, 3]
    assert len(list(pairs.glob("out/*.csv"))) == 8
    assert samples(pairs) == 4
    assert "4 pairs were solved" in (pairs / "out" / "report.html").read_text()


def test_nothing_is_solved_for_fewer_pairs_for_tables_for_units_or_for_images_that_were_stored_anew(pairs, cli, solves):
    for path in pairs.glob("cam?/*.tif"):
        tifffile.imwrite(path, tifffile.imread(path), compression="zlib")
    prepend(pairs / "experiment.toml", 'length_unit = "mm"\ntime_unit = "s"\npair_interval = 0.5')
    assert cli(*RUN, "--pairs", "0:2", "--format", "tecplot")[::2] == (0, "")
    assert solves == []
    assert samples(pairs) == 4
    assert '"U[mm/s]"' in (table := (pairs / "out" / "flow_0003.dat").read_text())
    assert "SOLUTIONTIME=1.5" in table
    assert jointpiv.open_results("out").statistics.uu.units == "mm^2/s^2"


def test_an_image_that_changes_behind_its_size_and_time_is_solved_again_alone(pairs, cli, solves):
    old = contents(pairs / "out")
    for camera in pairs.glob("cam?"):
        for target, source in (("0006", "0002"), ("0007", "0003")):
            status = (path := camera / f"{target}.tif").stat()
            path.write_bytes((camera / f"{source}.tif").read_bytes())
            os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    code, _, warning = cli(*RUN)
    assert (code, solves, "earlier-1" in warning) == (0, [3], True)
    assert contents(pairs / "out" / "earlier-1")["flow_0003.vti"] == old["flow_0003.vti"]
    one, three = (points_of(read_vtk(pairs / "out" / f"particles_000{n}.vtp")) for n in (1, 3))
    assert np.allclose(one.mean(axis=0), three.mean(axis=0), atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        ("dt = 0.004", "dt = 0.04"),
        ('"double-frame"', '"time-resolved"'),
        ("[volume]", '[[wall]]\nface = "y_min"\n[volume]'),
    ],
)
def test_no_result_stays_after_a_key_has_changed_its_meaning(change, pairs, cli):
    old = contents(pairs / "out")
    edit(pairs / "experiment.toml", *change)
    cli(*RUN, "--pairs", "1")
    assert [path.name for path in pairs.glob("out/flow_*")] == ["flow_0001.vti"]
    assert not (pairs / "out" / "statistics.vti").exists()
    aside = contents(pairs / "out" / "earlier-1")
    assert all(aside[name] == old[name] for name in old if name.startswith(("flow", "particles", "statistics")))


@pytest.mark.slow
def test_no_file_of_the_users_is_destroyed_by_any_command(tracked, cli):
    commands = [(*RUN, "--format", "csv"), ("pressure", "out"), ("export", "out", "--format", "netcdf")]
    names = ["tracks.csv", "report.html", "run.json", "flow.pvd", "flow_0001.vti", "pressure_0002.vti", "flow.nc"]
    for _ in range(2):  # first where jointpiv has no such file, and then in the place of its own
        mine = {name: f"{name} {os.urandom(8).hex()}".encode() for name in [*names, "notes.txt"]}
        for name, text in mine.items():
            (tracked / "out" / name).write_bytes(text)
        assert [cli(*words)[0] for words in commands] == [0, 0, 0]
        now = contents(tracked / "out")
        assert set(mine.values()) <= set(now.values())
        assert [name for name, text in mine.items() if now[name] == text] == ["notes.txt"]


@pytest.mark.slow
def test_what_was_derived_from_a_trial_does_not_outlive_it(tracked, originals, cli):
    shutil.rmtree(tracked / "out")
    assert cli(*RUN, "--pairs", "2:4", "--format", "csv")[0] == cli("pressure", "out")[0] == 0
    assert cli("export", "out", "--format", "netcdf")[0] == 0
    code, _, warning = cli(*RUN)
    assert (code, "derived from results which now change" in warning) == (0, True)
    assert [name for name in differing(tracked / "out", originals / "series" / "out") if "report" not in name] == [
        f"earlier-1/{name}" for name in sorted(contents(tracked / "out" / "earlier-1"))
    ]


@pytest.mark.slow
def test_no_pressure_or_export_outlives_what_it_was_made_from(tracked, cli):
    def left():
        return sorted(path.name for pattern in ("*.nc", "pressure*3.*") for path in tracked.glob(f"out/{pattern}"))

    shutil.rmtree(tracked / "out")
    export = ("export", "out", "--format", "netcdf", "--format", "csv")
    for words in ((*RUN, "--tracking", "off", "--pairs", "0:4"), ("pressure", "out"), export):
        assert cli(*words)[0] == 0
    assert left() == ["flow.nc", "particles.nc", "pressure_0003.csv", "pressure_0003.vti", "statistics.nc"]
    assert cli("pressure", "out", "--density", 2)[0] == 0
    assert left() == ["particles.nc", "pressure_0003.vti", "statistics.nc"]
    assert cli(*RUN, "--tracking", "off")[0] == 0
    assert left() == []
    assert (tracked / "out" / "flow_0003.csv").exists()


def test_a_part_of_a_tracked_series_changes_nothing(tracked, cli, solves):
    assert cli(*RUN)[0] == 0
    before = contents(tracked / "out")
    for selection in ("1:3", "2", "::2"):
        assert cli(*RUN, "--pairs", selection)[::2] == (0, "")
    assert (solves, contents(tracked / "out")) == ([], before)


@pytest.mark.slow
def test_a_series_that_grows_keeps_its_finished_chunks_and_its_tracks_run_through(tmp_path, cli, solves, monkeypatch):
    monkeypatch.chdir(replace(SHORT, exposures=19).write(tmp_path).parent)
    late = held_back(tmp_path, 14)
    assert cli(*RUN, "--chunk-length", 8)[::2] == (0, "")
    early = (tmp_path / "out" / "flow_0007.vti").stat().st_ino
    for path, image in late.items():
        path.write_bytes(image)
    assert cli(*RUN, "--chunk-length", 8)[::2] == (0, "")
    assert solves == [range(8), range(8, 13), range(8, 16), range(16, 18)]
    assert (tmp_path / "out" / "flow_0007.vti").stat().st_ino == early
    assert np.mean(jointpiv.open_results("out").tracks.groupby("id").size() == 19) > 0.2
    assert len(list(tmp_path.glob("out/.jointpiv/chunk_*"))) == 3


@pytest.mark.parametrize(
    "words", [RUN, ("pressure", "out"), ("loads", "out", "--viscosity", 1), ("export", "out", "--format", "csv")]
)
def test_every_command_stops_while_another_writes(words, tracked, cli):
    before = contents(tracked / "out")
    with Ledger(tracked / "out").locked():
        code, _, complaint = cli(*words)
    assert (code, complaint.count("another jointpiv command"), contents(tracked / "out")) == (1, 1, before)


COMMANDS = {
    "run": (*RUN, "--grid-spacing", 1.5, "--pairs", "0:3", "--format", "csv"),
    "pressure": ("pressure", "out", "--density", 2),
    "export": ("export", "out", "--format", "netcdf", "-q"),
    "assimilate": ("assimilate", "tracks.vtp", "-o", "out", "-q", "--assimilation", "off"),
}


@pytest.mark.slow
@pytest.mark.parametrize("words", COMMANDS.values(), ids=COMMANDS)
def test_a_kill_or_a_full_disk_at_any_moment_leaves_what_the_same_command_completes(words, tracked, tmp_path, cli):
    out = tracked / "out"
    shutil.copy(out / "tracks.vtp", tracked)
    assert cli("pressure", "out")[0] == 0
    before = shutil.copytree(out, tmp_path / "before")
    with snapshots(out, tmp_path / "killed") as killed:
        assert cli(*words)[0] == 0
    whole = out.rename(tmp_path / "whole")
    rng = np.random.default_rng(0)
    for each in rng.choice(killed, 3, replace=False):
        each.rename(out)
        assert cli(*words)[0] == 0
        assert differing(out, whole) == [], each.name
        shutil.rmtree(out)
    shutil.copytree(before, out)
    for after_files in rng.integers(0, 4, 3):
        with full_disk(after_files):
            code, _, complaint = cli(*words)
        assert (code, complaint.count("No space left")) == (1, 1)
    assert cli(*words)[0] == 0
    assert differing(out, whole) == []


@pytest.mark.slow
def test_a_watching_run_solves_pairs_as_they_come_and_reads_no_half_written_image(pairs, cli, solves, monkeypatch):
    monkeypatch.setattr(watching, "_QUIET", 0.3)
    monkeypatch.setattr(watching, "_POLL", 0.05)
    shutil.rmtree(pairs / "out")
    images = sorted(held_back(pairs, 0).items(), key=lambda each: each[0].name)
    source = JointPIVResults()
    shown = []

    def record():
        for n, (path, image) in enumerate(images):
            path.write_bytes(image[: len(image) // 2])
            time.sleep(0.6 * (n % 11 == 7))  # a camera's program that stalls
            path.write_bytes(image)
            end = time.monotonic() + 100
            while n == 15 and not (pairs / "out" / "statistics.vti").exists() and time.monotonic() < end:
                time.sleep(0.05)
            if n == 15:
                source.SetFileName("out")
                shown.append(len(source.GetTimestepValues()))

    (camera := threading.Thread(target=record)).start()
    code, _, complaint = cli(*RUN, "--watch", "--stop-after", 3)
    camera.join()
    assert (code, sorted(solves), samples(pairs)) == (0, [0, 1, 2, 3], 4)
    assert "damaged" not in complaint
    assert not list(pairs.glob("out/earlier*"))
    assert [source.GetNeedsUpdate(), source.GetNeedsUpdate()] == [1, 0]
    assert [*shown, len(source.GetTimestepValues())] == [2, 4]


def test_a_watching_run_refuses_a_faulty_experiment_at_once(pairs, cli):
    prepend(pairs / "experiment.toml", "colour = 1")
    code, _, complaint = cli("run", "experiment.toml", "-o", "new", "--watch")
    assert (code, "unknown key 'colour'" in complaint, (pairs / "new").exists()) == (1, True, False)


@pytest.mark.slow
def test_a_new_pipeline_takes_a_pair_from_the_cache_until_an_image_changes(pairs, monkeypatch, messages):
    def shown():
        (solve := after(reader_of(pairs / "experiment.toml"), JointPIVSolve)).UpdateTimeStep(2.0)
        return points_of(solve.GetOutputDataObject(0)).copy()

    stored = points_of(read_vtk(pairs / "out" / "particles_0002.vtp"))
    assert np.array_equal(shown(), stored)
    with monkeypatch.context() as patch:
        patch.setattr(jointpiv.api, "solve_pair", None)
        assert np.array_equal(shown(), stored)
    for camera in pairs.glob("cam?"):
        for target, source in (("0004", "0006"), ("0005", "0007")):
            shutil.copy(camera / f"{source}.tif", camera / f"{target}.tif")
    assert not np.array_equal(shown(), stored)
    assert messages() == ""


@pytest.mark.slow
def test_a_new_pipeline_takes_tracks_from_the_cache_and_works_without_one(tracked, solves, monkeypatch, messages):
    def shown(kind):
        (source := after(reader_of(tracked / "experiment.toml"), kind)).UpdateTimeStep(2 * SHORT.dt)
        return points_of(source.GetOutputDataObject(0)).copy()

    for kind, name in [(JointPIVSolve, "particles_0002.vtp"), (JointPIVTracks, "tracks.vtp")] * 2:
        assert np.array_equal(shown(kind), points_of(read_vtk(tracked / "out" / name)))
    assert solves == [range(5)]
    monkeypatch.setenv("JOINTPIV_CACHE", str(tracked / "experiment.toml"))
    assert np.array_equal(shown(JointPIVTracks), points_of(read_vtk(tracked / "out" / "tracks.vtp")))
    assert messages() == ""
