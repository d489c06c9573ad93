"""Other programs' tracks."""

import functools
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import jointpiv
from jointpiv.assimilation.fit import WindowFit
from jointpiv.export.vtk.datasets import tracks_to_vtk
from jointpiv.export.vtk.files import write_dataset
from jointpiv.files import text
from jointpiv.synthetic.scoring import score
from jointpiv.tracking.imported.links import is_wrong, links_of
from jointpiv_paraview import filters
from support import THIN, after, contents, edit, mpiexec, point_array, read_result, read_vtk, true_tracks
from track_files import (
    DT,
    FEW,
    columns,
    davis,
    flowtracks,
    myptv,
    openlpt,
    openptv,
    proptv,
    table,
    table_for_each_frame,
)


def links(ids, frames, positions):
    """Each step of each track, whatever it is called."""
    steps = np.c_[frames[:-1] - frames.min(), positions[:-1], positions[1:]][np.diff(ids) == 0]
    return set(map(tuple, steps.round(3)))


def links_in(tracks):
    return links(tracks.ids, np.rint(tracks.times / DT), tracks.positions)


WRITERS = [
    davis,
    functools.partial(davis, one_file=False),
    openptv,
    openlpt,
    myptv,
    functools.partial(myptv, between=6),
    proptv,
    flowtracks,
    table_for_each_frame,
    functools.partial(table_for_each_frame, with_frame=True),
]


@pytest.mark.parametrize("write", WRITERS)
def test_each_programs_files_give_the_same_tracks_by_a_file_or_by_their_folder(write, tmp_path):
    for path in (write(tmp_path), tmp_path):
        tracks = jointpiv.read_tracks(path, DT)
        assert links_in(tracks) == links(*columns())
    true = FEW.velocity(tracks.positions[now := tracks.times == np.unique(tracks.times)[4]], 4)
    assert np.linalg.norm(tracks.velocities[now] - true) < 0.02 * np.linalg.norm(true)


@pytest.mark.parametrize("write", [davis, openptv, openlpt, myptv, table])
@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")])
def test_other_encodings_and_line_ends_give_the_same_tracks(write, encoding, end, tmp_path):
    clean = jointpiv.read_tracks(path := write(tmp_path))
    for each in (each for each in tmp_path.rglob("*") if each.is_file()):
        each.write_bytes(text.read_text(each).replace("\n", end).encode(encoding))
    saved = jointpiv.read_tracks(path)
    assert all(np.array_equal(vars(saved)[name], vars(clean)[name]) for name in ("ids", "times", "positions"))


@pytest.mark.parametrize("write", [davis, table, myptv])
def test_a_long_file_is_read_in_blocks_and_its_own_times_count(write, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 1500)
    monkeypatch.setattr(text.text_blocks, "__defaults__", (1500,))
    tracks = jointpiv.read_tracks(write(tmp_path))
    assert tracks.dt == pytest.approx(1 if write is myptv else DT)
    assert links_in(replace(tracks, times=tracks.times * DT / tracks.dt)) == links(*columns())


def cut(path, count=17):
    path.write_bytes(path.read_bytes()[:-count])
    return path


def edited(path, old, new):
    path.write_bytes(path.read_bytes().replace(old, new))
    return path


def doubled(path):
    path.write_text(path.read_text() * 2)
    return path


def given_table(folder, text):
    (folder / "given.csv").write_text(text)
    return folder / "given.csv"


@pytest.mark.parametrize(
    ("write", "words", "cause"),
    [
        (lambda folder: cut(davis(folder)), [], "may be cut off"),
        (lambda folder: davis(folder, time_unit=1000), [], "about 0.004 s by its own speeds"),
        (lambda folder: davis(folder, time_unit=0), [], "does not rise"),
        (lambda folder: edited(davis(folder), b"trackID", b"isValid"), [], "variable trackid"),
        (lambda folder: cut(openptv(folder), 43), [], "cut off"),
        (lambda folder: cut(myptv(folder)), [], "may be cut off"),
        (lambda folder: doubled(myptv(folder)), [], "two points in one frame"),
        (lambda folder: cut(proptv(folder), 900), [], "cut off or damaged"),
        (myptv, ["--kinematic-viscosity", "1"], "Give dt"),
        (myptv, ["--volume", *["20", "20", "20", "30", "30", "30"]], "lie in the volume"),
        (myptv, ["--volume", *["-3", "0", "-2", "3", "2", "2"], "--wall", "y_min"], "lie in the wall y_min"),
        (lambda folder: given_table(folder, "x,y,z,u,v,w\n1,2,3,4,5,6\n"), [], "not named id"),
        (lambda folder: given_table(folder, "0.5,2,3,4,5\n"), [], "order of the columns"),
        (lambda folder: given_table(folder, "id,t,x,y,z\n1,0,1,2,3\n1,1,1,2,3\n1,2.5,1,2,3\n"), [], "evenly spaced"),
        (lambda folder: given_table(folder, "id,t,x,y,z,i\n1,0,1,2,3,4\n1,1,1,?,3,4\n"), [], "track 1 lacks"),
        (lambda folder: given_table(folder, "nr,a,b,c,d\n1,2,3,4,5\n1,2,3,4,6\n"), [], "not named id"),
        (lambda folder: given_table(folder, "id frame x y z\n7 1 0 1 2 3\n8 1 1 1 2 3\n"), [], "not named id"),
        (lambda folder: given_table(folder, "id,t,x_mm,y_mm,z_um\n1,0,1,2,3\n1,1,1,2,3\n"), [], "different units"),
        (lambda folder: given_table(folder, "id,t,x,y,z,t\n1,0,1,2,3,5\n1,1,1,2,3,6\n"), [], "'t' and 't' differ"),
        (lambda folder: folder, [], "holds no tracks"),
        (lambda folder: folder / "none.dat", [], "no such file"),
    ],
)
def test_bad_tracks_get_one_message_that_names_them(write, words, cause, tmp_path, cli):
    (folder := tmp_path / "given").mkdir()
    code, _, errors = cli("assimilate", write(folder), "-o", tmp_path / "out", "-q", *words)
    assert (code, errors.count("\n")) == (1, 1)
    assert cause in errors
    assert errors.count(str(folder)) == 1


@pytest.mark.parametrize(
    "header",
    [
        "z_mm,track_id,x_mm,y_mm,frame,time_ms",
        "Z / mm,ID,X / mm,Y / mm,Frame,frame",
        "z in m,particle_id,x in m,y in m,frame,t_s",
        "pos_z_um,trajectory,pos_x_um,pos_y_um,frame number,unused",
    ],
)
def test_columns_are_read_by_their_names_whatever_unit_follows(header, tmp_path):
    ids, frames, positions = columns()
    rows = np.c_[positions[:, 2], ids, positions[:, :2], frames, frames]
    np.savetxt(path := tmp_path / "given.csv", rows, "%.9g", ",", header=header, comments="")
    assert links_in(jointpiv.read_tracks(path, DT)) == links(ids, frames, positions)


def test_openlpts_earlier_snapshots_are_not_read_again(tmp_path):
    last = openlpt(tmp_path)
    rows = [line for line in last.read_text().split("\n") if line.split(",")[1:2] < ["4"] or "Track" in line]
    last.with_name("LongTrackActive_3.csv").write_text("\n".join(rows))
    assert len(jointpiv.read_tracks(tmp_path)) == len(jointpiv.read_tracks(myptv(tmp_path)))


def test_proptvs_backtracking_run_opens_by_its_folder(tmp_path):
    whole = jointpiv.read_tracks(proptv(tmp_path))
    for path in tmp_path.glob("tracks_*"):
        path.unlink()
    reaching_the_end = jointpiv.read_tracks((tmp_path / "tracks.hdf5").rename(tmp_path / "tracks_backtracking.hdf5"))
    assert 0 < len(reaching_the_end) == len(jointpiv.read_tracks(tmp_path)) <= len(whole)


def test_our_own_tracks_are_read_back(tmp_path):
    write_dataset(path := tmp_path / "tracks.vtp", tracks_to_vtk(true_tracks(FEW)))
    assert links_in(jointpiv.read_tracks(path)) == links(*columns())
    assert len(jointpiv.TrackFlows(path)) == FEW.exposures


def spoilt_by(fault, ids, frames, positions, rng):
    some = rng.choice(len(ids), len(ids) // 100, replace=False)
    if fault == "reused ids":
        ids[frames >= 16] = rng.permutation(ids.max() + 1)[ids[frames >= 16]]
    elif fault == "swapped links":
        for row in some:
            now = np.flatnonzero(frames == frames[row])
            both = ids[now[np.argsort(np.linalg.norm(positions[now] - positions[row], axis=1))[:2]]]
            later = (frames >= frames[row]) & np.isin(ids, both)
            ids[later] = both.sum() - ids[later]
    else:
        positions[some] = positions[some] * fault[0] + fault[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault",
    ["reused ids", "swapped links", (0, 0), (0, -999), ((1, 1, 0), (0, 0, 1e9)), (1, (0.7, -0.5, 0.4))],
    ids=str,
)
def test_wrong_links_are_cut_and_right_ones_are_kept(fault, tmp_path):
    case = replace(FEW, ppp=0.03, exposures=20)
    ids, frames, positions = (each.copy() for each in columns(case))
    true = links(ids, frames, positions)
    spoilt_by(fault, ids, frames, positions, np.random.default_rng(0))
    np.savetxt(path := tmp_path / "trajectories", np.c_[ids, positions, frames], "%d %.3f %.3f %.3f %d")
    tracks = jointpiv.read_tracks(path, DT)
    steps = np.c_[tracks.positions[:-1], tracks.positions[1:]][
        (np.diff(tracks.ids) == 0) & (np.diff(tracks.times) < 1.5 * DT)
    ]
    found = set(map(tuple, steps.round(3)))
    true = {each[1:] for each in true}
    assert len(found - true) < 0.001 * len(true)
    assert len(found & true) > 0.9 * len(true)
    result = jointpiv.TrackFlows(path, jointpiv.Settings(assimilation="off"), dt=DT)[16]
    assert result.report.reliable
    assert score(case, result.particles, result.flow, 16).aee < 0.1


@pytest.mark.slow
def test_no_link_of_a_turbulent_flow_is_cut():
    tracks = true_tracks(THIN)
    starts, ends = links_of(tracks.ids, frames := np.rint(tracks.times / THIN.dt))
    assert len(starts) > 1000
    assert not is_wrong(starts, ends, frames, tracks.positions).any()


def test_a_point_far_from_the_rest_does_not_stretch_the_grid():
    positions = np.random.default_rng(0).random((400, 3))
    positions[7] = 3, 0.5, -40
    flow = jointpiv.flow_from_particles(jointpiv.Particles(positions, np.tile([1.0, 2, 3], (400, 1))))
    assert flow.spacing * (np.array(flow.values.shape[:3]) - 1) == pytest.approx(1, abs=0.03)


def test_particles_that_are_linked_by_chance_are_called_unreliable():
    tracks = true_tracks(replace(FEW, ppp=0.01))
    rng = np.random.default_rng(0)
    scrambled = replace(tracks, positions=tracks.positions[rng.permutation(len(tracks))])
    assert not jointpiv.TrackFlows(scrambled)[3].report.reliable


def test_gaps_in_tracks_and_lost_frames_cost_only_themselves():
    case = replace(FEW, ppp=0.02, exposures=14)
    tracks = true_tracks(case)
    rows = (np.random.default_rng(0).random(len(tracks)) > 0.1) & ~np.isclose(tracks.times, 3 * DT)
    flows = jointpiv.TrackFlows(
        jointpiv.Tracks(tracks.ids[rows], tracks.times[rows], *[tracks.positions[rows]] * 3, DT)
    )
    assert np.array(flows.times) / DT == pytest.approx(np.delete(np.arange(14), 3))
    for number, frame in ((1, 1), (8, 9)):
        found = score(case, flows[number].particles, flows[number].flow, frame)
        assert found.particle_error < 0.05
        assert found.aee < 0.15


def test_reading_takes_no_more_memory_for_a_longer_recording(tmp_path, monkeypatch):
    monkeypatch.setattr("jointpiv.tracking.imported.store._ROWS_AT_ONCE", 10_000)
    peaks = []
    for frames in (100, 400):
        ids, numbers = np.indices((500, frames)).reshape(2, -1)
        positions = np.random.default_rng(0).random((500, 3))[ids] + 1e-4 * numbers[:, None]
        np.savetxt(path := tmp_path / f"{frames}.txt", np.c_[ids, positions, numbers], "%d %.9f %.9f %.9f %d")
        tracemalloc.start()
        assert len(jointpiv.TrackFlows(path)) == frames
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


LONG = replace(FEW, flow="simulated", ppp=0.018, exposures=34)  # two chunks


@pytest.fixture(scope="module")
def assimilated(tmp_path_factory):
    """The command's words, and the folder of an undisturbed run."""
    folder = tmp_path_factory.mktemp("imported")
    words = ["assimilate", str(myptv(folder, case=LONG)), "--dt", str(DT), "-q", "-o"]
    subprocess.run([*mpiexec(2), sys.executable, "-m", "jointpiv", *words, folder / "out"], check=True, timeout=200)
    return words, folder / "out"


@pytest.mark.slow
def test_one_rank_that_is_interrupted_resumes_to_the_files_of_two(assimilated, cli, tmp_path, monkeypatch):
    words, expected = assimilated
    begun = []
    begin = WindowFit.begin

    def interrupted_once(*given):
        begun.append(1)
        if len(begun) == 2:
            raise KeyboardInterrupt
        begin(*given)

    monkeypatch.setattr(WindowFit, "begin", interrupted_once)
    assert cli(*words, tmp_path)[0] == 130
    (tmp_path / "flow_0003.vti").unlink()
    assert cli(*words, tmp_path)[0] == 0
    assert len(begun) == 3
    assert contents(tmp_path) == contents(expected)
    assert score(LONG, *read_result(tmp_path, 17), 17).aee < 0.3  # of a speed of about 4
    assert cli("pressure", tmp_path)[0] == 0


def test_the_filters_give_the_commands_numbers(assimilated, messages):
    words, folder = assimilated
    reader = filters.JointPIVTrackReader()
    reader.SetFileName(words[1])
    reader.SetFrameInterval(DT)
    flow = after(reader, filters.JointPIVFlowFromTracks)
    flow.UpdateTimeStep(5 * DT)
    expected = point_array(read_vtk(folder / "flow_0005.vti"))
    assert flow.GetTimestepValues() == pytest.approx(DT * np.arange(34))
    assert np.abs(point_array(flow.GetOutputDataObject(0)) - expected).max() < 1e-3 * np.abs(expected).max()
    assert "held_out_errors: " in flow.GetEstimated()
    assert messages() == ""


def test_results_never_replace_the_tracks_or_other_results(tmp_path, cli):
    write_dataset(path := tmp_path / "tracks.vtp", tracks_to_vtk(true_tracks(FEW)))
    before = path.read_bytes()
    assert cli("assimilate", path, "-o", tmp_path)[0] == 0
    assert "earlier-1" in cli("assimilate", path, "-o", tmp_path, "--grid-spacing", 1)[2]
    assert (tmp_path / "earlier-1" / "flow_0007.vti").exists()
    assert path.read_bytes() == before


def test_the_experiment_may_give_the_viscosity_at_its_top(experiment):
    edit(experiment, "dt =", "Kinematic_Viscosity = 1,5\ndt =")
    assert jointpiv.open_recording(experiment).settings.kinematic_viscosity == 1.5
    experiment.write_text(experiment.read_text() + "[settings]\nkinematic_viscosity = 2\n")
    with pytest.raises(jointpiv.InputError, match="given twice"):
        jointpiv.open_recording(experiment)
