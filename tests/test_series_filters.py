"""The filters that look at several time steps, on plain VTK."""

import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy

import jointpiv
from jointpiv.tracking import series
from jointpiv_paraview import cache, filters
from support import SERIES, after, point_array, points_of, read_vtk, reader_of


def at(algorithm, pair, port=0):
    algorithm.UpdateTimeStep(pair * SERIES.dt)
    return algorithm.GetOutputDataObject(port)


@pytest.mark.slow
def test_the_filters_give_the_commands_numbers_and_track_once(series_file, series_results, monkeypatch, messages):
    chunks = []
    track = series.track_chunk
    monkeypatch.setattr(series, "track_chunk", lambda *given: chunks.append(1) or track(*given))
    cleaning = after(reader := reader_of(series_file), filters.JointPIVCleaning)
    solve = after(cleaning, filters.JointPIVSolve)
    tracks = after(reader, filters.JointPIVTracks)
    statistics = after(solve, filters.JointPIVStatistics, 1)
    for pair in (6, 1):
        cloud, flow = (read_vtk(path) for path in sorted(series_results.glob(f"[pf][al]*_{pair:04d}.vt?"))[::-1])
        assert np.array_equal(point_array(at(solve, pair), "id"), point_array(cloud, "id"))
        assert np.array_equal(point_array(at(solve, pair, 1), "acceleration"), point_array(flow, "acceleration"))
    assert np.array_equal(points_of(at(tracks, 3)), points_of(read_vtk(series_results / "tracks.vtp")))
    expected = point_array(read_vtk(series_results / "statistics.vti"), "reynolds_stress")
    assert np.array_equal(point_array(at(statistics, 2), "reynolds_stress"), expected)
    tracks.SetTrail(4)
    assert np.unique(point_array(at(tracks, 7), "time")) / SERIES.dt == pytest.approx([4, 5, 6, 7, 8])
    cleaning.SetCamera(3)
    monkeypatch.setattr(jointpiv.Series, "result", None)
    assert at(solve, 4).GetNumberOfPoints() > 700
    assert "blob_size: " in solve.GetEstimated()
    assert (len(chunks), messages()) == (1, "")


@pytest.mark.slow
@pytest.mark.parametrize("tracking", ["auto", "off"])
def test_pressure_comes_from_tracks_or_from_neighbouring_steps(tracking, series_file):
    solve = after(reader_of(series_file), filters.JointPIVSolve, Tracking=tracking)
    image = at(after(solve, filters.JointPIVPressure, 1, Density=3, Viscosity=3 * SERIES.viscosity), 6)
    points = np.array([image.GetPoint(n) for n in range(image.GetNumberOfPoints())])
    truth = 3 * SERIES.pressure(points, 6 if tracking == "auto" else 6.5)
    assert np.std(point_array(image, "pressure") - truth) < (0.15 if tracking == "auto" else 0.5) * truth.std()
    assert np.array_equal(point_array(image), point_array(solve.GetOutputDataObject(1)))


def test_two_exposures_are_told_what_they_lack(written, messages):
    solve = after(reader := reader_of(written), filters.JointPIVSolve)
    lacking = {
        "two exposures give only its velocity": after(solve, filters.JointPIVPressure, 1),
        "two or more time steps": after(solve, filters.JointPIVStatistics, 1),
        "tracks need three or more": after(reader, filters.JointPIVTracks),
    }
    for cause, algorithm in lacking.items():
        assert at(algorithm, 0).GetNumberOfPoints() == 0
        assert messages().count(cause) == 1


@pytest.mark.slow
def test_an_abort_upstream_gives_no_statistics_of_half_the_steps(series_file):
    solve = after(reader_of(series_file), filters.JointPIVSolve)
    statistics = after(solve, filters.JointPIVStatistics, 1)
    watcher = solve.AddObserver("ProgressEvent", lambda *_: solve.SetAbortExecute(statistics.GetProgress() > 0.5))
    assert at(statistics, 0).GetNumberOfPoints() == 0
    solve.RemoveObserver(watcher)
    statistics.RunAgain()
    assert vtk_to_numpy(at(statistics, 0).GetPointData().GetArray("samples")).max() == SERIES.exposures - 1


def test_the_cache_is_bounded_and_keeps_what_was_used_last(series_results, monkeypatch):
    image = read_vtk(series_results / "flow_0000.vti")
    kept = cache.Cache()
    made = []
    monkeypatch.setattr(cache, "_MOST_KIBIBYTES", 2.5 * image.GetActualMemorySize())
    for step in "abacab":
        kept.get_or_compute([], step, lambda step=step: made.append(step) or [image])
    assert made == list("abcb")
