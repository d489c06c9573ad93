"""What the filters show and tell without being asked, and a results folder as one source. All on plain VTK."""

import shutil

import numpy as np
import pytest

import jointpiv
from jointpiv.export.vtk.captions import caption_to_vtk
from jointpiv_paraview import filters
from jointpiv_paraview.messages import cause_first
from support import RELEASES, SERIES, SMALL, after, point_array, points_of, read_vtk, reader_of


def caption(algorithm):
    table = algorithm.GetOutputDataObject(algorithm.GetNumberOfOutputPorts() - 1)
    return " ".join(table.GetColumn(0).GetValue(0).split())


def results_at(path, time, **properties):
    reader = filters.JointPIVResults()
    for name, value in {"FileName": str(path), **properties}.items():
        getattr(reader, f"Set{name}")(value)
    reader.UpdateTimeStep(time)
    return reader


def test_the_reader_shows_the_rig_and_the_images_and_tells_what_it_has(written, frames):
    (reader := reader_of(written)).Update()
    overview = reader.GetOutputDataObject(1)
    blocks = {
        overview.GetMetaData(n).Get(overview.NAME()): overview.GetBlock(n) for n in range(overview.GetNumberOfBlocks())
    }
    grey = point_array(blocks["camera 3"], "target_colour")[:, 0]
    assert np.corrcoef(grey, frames.images[2][0, ::-1].ravel())[0, 1] > 0.95
    assert np.abs(points_of(blocks["rig"])[:24]) == pytest.approx(np.broadcast_to(SMALL.volume.max, (24, 3)))
    assert blocks["rig"].GetBounds()[1] < blocks["camera 1"].GetBounds()[0]
    lines = " ".join(reader.GetEstimated().split())
    assert lines.startswith(f"cameras: 4 frames: 1 pair, dt {SMALL.dt} volume: 7.2 x 5.6 x 6.4 world units")
    assert lines.count("residual 0.000 px") == 4


@pytest.mark.slow
def test_the_verdict_follows_the_result(written, doubtful, messages):
    solve = after(reader := reader_of(written), filters.JointPIVSolve, GridSpacing=0.8)
    solve.Update()
    count = solve.GetOutputDataObject(0).GetNumberOfPoints()
    assert caption(solve) == ""
    assert solve.GetEstimated().startswith(f"verdict: reliable\nparticles: {count}\n")
    assert "grid_spacing: 0.8 world units (given)\n" in solve.GetEstimated()
    for experiment, start in ((doubtful, "UNRELIABLE: "), ("missing.toml", "NO RESULT: ")):
        reader.SetFileName(str(experiment))
        solve.Update()
        assert caption(solve).startswith(start)
        assert solve.GetEstimated().lower().startswith(f"verdict: {start[:-2].lower()}\n")
    assert messages().count("The result is unreliable") == 1
    reader.SetFileName(str(written))
    solve.SetGridSpacing(0.7)
    solve.AddObserver("ProgressEvent", lambda *_: solve.SetAbortExecute(solve.GetProgress() > 0.3))
    solve.Update()
    assert "ABORTED: press Run Again" in caption(solve)


def test_users_text_is_not_taken_for_mathematics_or_columns():
    assert set("$|").isdisjoint(caption_to_vtk(["cam$1$ | b"]).GetColumn(0).GetValue(0))


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("/a b/c.toml: it is bad. Mend it.", "it is bad. Mend it. (In /a b/c.toml)"),
        (r"C:\My data\c.toml: it is bad.", r"it is bad. (In C:\My data\c.toml)"),
        ("run/c.toml: camera 2: /x/1.tif: it is cut off.", "camera 2: it is cut off. (In /x/1.tif, in run/c.toml)"),
        ("c.toml: it is bad.", "c.toml: it is bad."),
        ("the speed is 3 mm/s: too slow.", "the speed is 3 mm/s: too slow."),
    ],
)
def test_an_error_starts_with_its_cause(message, expected):
    assert cause_first(message) == expected


def test_a_results_folder_opens_whole_and_nothing_is_solved(series_results, monkeypatch, messages):
    for name in ("solve", "Series"):
        monkeypatch.setattr(jointpiv, name, None)
    reader = results_at(series_results / "results.jointpiv", 6 * SERIES.dt, Density=3, Viscosity=3 * SERIES.viscosity)
    particles, flow, tracks, pressure = map(reader.GetOutputDataObject, range(4))
    assert reader.GetTimestepValues() == pytest.approx(SERIES.dt * np.arange(SERIES.exposures - 1))
    for data, name in ((particles, "particles_0006.vtp"), (flow, "flow_0006.vti"), (tracks, "tracks.vtp")):
        assert np.array_equal(point_array(data), point_array(read_vtk(series_results / name)))
    truth = 3 * SERIES.pressure(np.array([pressure.GetPoint(n) for n in range(pressure.GetNumberOfPoints())]), 6)
    assert np.std(point_array(pressure, "pressure") - truth) < 0.15 * truth.std()
    assert "pressure: for a density of 3" in reader.GetEstimated()
    assert (caption(reader), messages()) == ("", "")


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_released_results_open_with_their_stored_pressure(release, messages):
    folder = release / "results"
    reader = results_at(folder / "run.json", 1.0)
    assert reader.CanReadFile(str(folder / "run.json"))
    assert not reader.CanReadFile(str(release / "run.json"))
    stored = point_array(read_vtk(folder / "pressure_0003.vti"), "pressure")
    assert np.array_equal(point_array(reader.GetOutputDataObject(3), "pressure"), stored)
    assert "has stored it" in reader.GetEstimated()
    assert "Traceback" not in messages()


def test_an_unreliable_pair_says_so_from_its_folder_and_has_no_tracks_or_pressure(doubtful, cli, tmp_path, messages):
    assert cli("run", doubtful, "-o", tmp_path)[0] == 3
    reader = results_at(tmp_path, 0)
    assert [reader.GetOutputDataObject(port).GetNumberOfPoints() > 0 for port in range(4)] == [True, True, False, False]
    assert caption(reader).startswith("UNRELIABLE: ")
    assert "pressure: none" in reader.GetEstimated()
    assert messages().count("The result is unreliable") == 1


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("particles.pvd", "cut off or damaged"),
        ("flow_0000.vti", "cut off or damaged"),
        ("particles_0000.vtp", "cut off or damaged"),
        ("tracks.vtp", "cut off or damaged"),
        ("pressure_0000.vti", "cut off or damaged"),
        (None, "there are no results"),
    ],
)
def test_a_damaged_folder_gets_one_message(name, cause, tmp_path, messages):
    folder = shutil.copytree(RELEASES[-1] / "results", tmp_path / "results")
    if name:
        (folder / name).write_bytes((folder / name).read_bytes()[:200])
    results_at(folder if name else tmp_path, 0)
    assert messages().count(cause) == 1
    assert (name or "") in messages()
    assert "Traceback" not in messages()
