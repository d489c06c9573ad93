"""Time-resolved solving, against series whose paths, accelerations and pressure are known."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import jointpiv
from jointpiv.synthetic.scoring import link_shares, pressure_correlation, score, true_names
from jointpiv.synthetic.time_series import TimeSeries
from jointpiv.tracking.chunks import chunks_of, with_overlap
from jointpiv.tracking.kinks import is_kinked, towards_neighbours
from jointpiv.tracking.smoothing import smooth
from support import SERIES, point_array, points_of, read_vtk


def relative_error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("flow", ["ethier-steinman", "vortices"])
def test_the_generators_flows_solve_the_navier_stokes_equations(flow):
    case = TimeSeries(flow=flow, seed=5)
    step = 0.01
    points = np.random.default_rng(0).uniform(case.volume.min, case.volume.max, (200, 3))
    shifts = step * np.eye(3)
    here = case.velocity(points, 3)
    ahead, behind = (np.array([case.velocity(points + way * each, 3) for each in shifts]) for way in (1, -1))
    jacobians = (ahead - behind) / (2 * step)
    change = (case.velocity(points, 3.01) - case.velocity(points, 2.99)) / (0.02 * case.dt)
    acceleration = change + np.einsum("na,anb->nb", here, jacobians)
    push = np.array([case.pressure(points - each, 3) - case.pressure(points + each, 3) for each in shifts]).T / (
        2 * step
    )
    friction = case.viscosity * (ahead + behind - 2 * here).sum(axis=0) / step**2
    assert np.abs(np.einsum("ana->n", jacobians)).max() < 1e-4 * np.abs(jacobians).max()
    assert relative_error(push + friction, acceleration) < 1e-3
    assert relative_error(case.acceleration(points, 3), acceleration) < 1e-3


def test_the_generators_particles_enter_and_leave():
    lit = np.isfinite(SERIES.tracks[..., 0])
    assert min((lit[1:] & ~lit[:-1]).sum(axis=1).min(), (lit[:-1] & ~lit[1:]).sum(axis=1).min()) > 10
    assert lit[-1].sum() == pytest.approx(lit[0].sum(), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("flow", "ppp"), [("ethier-steinman", 0.1), ("vortices", 0.2)])
def test_tracks_beat_pairs_and_give_the_pressure(flow, ppp, tmp_path):
    case = TimeSeries(ppp=ppp, size=(192, 160, 256), flow=flow, exposures=16, seed=4)
    recording = jointpiv.open_recording(case.write(tmp_path))
    series = jointpiv.Series(recording)
    alone = score(case, jointpiv.solve(replace(recording[10], reference=None)).particles, None, 10)
    assert min(link_shares(case, series.tracks(), 9)) >= 99
    lasting = np.flatnonzero(np.isfinite(case.tracks[:3, :, 0]).all(axis=0))
    assert np.isin(lasting, true_names(case, series[0].particles.positions, 0)).mean() > 0.995
    assert score(case, series[0].particles, None).particle_error < 0.6 * alone.particle_error
    for pair in (9, 12):
        result = series[pair]
        found = score(case, result.particles, result.flow, pair)
        points = result.particles.positions
        assert min(found.precision, found.recall) >= 99.5
        assert found.particle_error <= alone.particle_error / 2
        assert found.divergence < 1e-4
        on_grid = replace(result.flow, values=result.flow.acceleration).at(points)
        assert relative_error(result.particles.accelerations, case.acceleration(points, pair)) < 0.35
        assert relative_error(on_grid, case.acceleration(points, pair)) < 0.2
        assert pressure_correlation(case, jointpiv.pressure(result.flow, 1, case.viscosity), pair) >= 0.98


def test_a_brief_track_is_dropped_only_if_it_bends_unlike_its_neighbours():
    """Particles accelerate twenty times as much at x > 0. Every second track has three points, and the rest four."""
    rng = np.random.default_rng(0)
    starts = rng.uniform(-100, 100, (600, 3))
    frames, tracks = np.array([(frame, n) for frame in range(4) for n in range(600) if frame < 3 + n % 2]).T
    positions = starts[tracks] + rng.normal(0, 0.03, (len(tracks), 3))
    positions[:, 1] += np.where(starts[tracks, 0] > 0, 1, 0.05) * frames**2
    wrong = np.flatnonzero(starts[::2, 0] < -50)[:1] * 2
    positions[(tracks == wrong) & (frames == 2), 2] += 2
    assert np.flatnonzero(is_kinked(positions, tracks, frames)).tolist() == wrong.tolist()


def test_a_brief_track_keeps_an_acceleration_like_its_neighbours_and_loses_a_wild_one():
    positions = np.random.default_rng(0).uniform(-100, 100, (2000, 3))
    true = np.sin(positions / 30)
    lengths = np.r_[np.full(100, 2), np.full(200, 3), np.full(1700, 9)]
    found = true + np.r_[-true[:100], np.full((100, 3), 5), np.zeros((1800, 3))]
    mended = found + towards_neighbours(positions, found, lengths)
    assert relative_error(mended[:200], true[:200]) < 0.3
    assert relative_error(mended[200:300], true[200:300]) < 0.1
    assert np.array_equal(mended[300:], true[300:])


@pytest.mark.slow
def test_the_command_writes_tracks_whose_ids_are_the_particles(series_results):
    lines = read_vtk(series_results / "tracks.vtp")
    cloud = read_vtk(series_results / "particles_0005.vtp")
    table = np.genfromtxt(series_results / "tracks.csv", delimiter=",", names=True)
    assert table.dtype.names == ("id", "time", "x", "y", "z", "u", "v", "w", "ax", "ay", "az")
    assert lines.GetNumberOfLines() >= len(np.unique(table["id"])) > 800
    assert np.array_equal(table["id"], point_array(lines, "id"))
    assert table["az"] == pytest.approx(point_array(lines, "acceleration")[:, 2], rel=1e-5)
    now = np.isclose(table["time"], 5 * SERIES.dt)
    _, mine, theirs = np.intersect1d(table["id"][now], point_array(cloud, "id"), return_indices=True)
    assert len(mine) > 0.98 * cloud.GetNumberOfPoints()
    assert np.array_equal(points_of(lines)[now][mine], points_of(cloud)[theirs])


@pytest.mark.slow
def test_a_result_does_not_depend_on_the_order_of_asking(series_file, series_results):
    series = jointpiv.Series(jointpiv.open_recording(series_file))
    for pair in (7, 2):
        written = read_vtk(series_results / f"flow_{pair:04d}.vti")
        assert np.array_equal(series[pair].flow.values.swapaxes(0, 2).reshape(-1, 3), point_array(written))


@pytest.mark.slow
def test_tracks_are_not_joined_across_a_cut_in_the_recording(tmp_path):
    case = replace(SERIES, exposures=10)
    experiment = case.write(tmp_path)
    other = replace(case, seed=9)
    for k in range(4):
        for frame, image in enumerate(other.images(k)[5:], 5):
            tifffile.imwrite(tmp_path / f"cam{k + 1}" / f"{frame:04d}.tif", image)
    series = jointpiv.Series(jointpiv.open_recording(experiment))
    before = series[3].particles
    after = series[6].particles
    across = series.reports(4, 5)
    assert np.mean(true_names(case, before.positions, 3) >= 0) > 0.99
    assert np.mean(true_names(other, after.positions, 6) >= 0) > 0.99
    assert not any(each.reliable for each in across.values())
    assert len(np.intersect1d(before.ids, after.ids)) == 0


def test_two_exposures_make_no_series(written):
    with pytest.raises(jointpiv.InputError, match="three or more consecutive images"):
        jointpiv.Series(jointpiv.open_recording(written))


@given(st.lists(st.integers(3, 30), min_size=1, max_size=8), st.integers(0, 99))
def test_smoothing_keeps_parabolas_and_never_mixes_tracks(lengths, seed):
    place = np.concatenate([np.arange(each) for each in lengths])[:, None]
    start, speed, bend = np.repeat(np.random.default_rng(seed).normal(size=(3, len(lengths), 3)), lengths, axis=1)
    truth = [start + speed * place + bend * place**2 / 2, speed + bend * place, bend]
    for found, expected in zip(smooth(truth[0], np.ones(len(place)), np.array(lengths))[:3], truth, strict=True):
        assert found == pytest.approx(expected, abs=5e-3)


def test_smoothing_removes_noise_and_fills_gaps():
    rng = np.random.default_rng(0)
    times = np.tile(np.arange(30.0), 200)[:, None]
    phases = 0.1 * times + np.repeat(rng.uniform(0, 7, (200, 3)), 30, axis=0)
    seen = times[:, 0] != 12
    measured = np.where(seen[:, None], 20 * np.sin(phases) + rng.normal(0, 0.05, phases.shape), 0)
    positions, velocities, _, variances = smooth(measured, seen.astype(float), np.full(200, 30))
    assert np.std((positions - 20 * np.sin(phases))[~seen]) < 0.05
    assert np.std(velocities - 2 * np.cos(phases)) < 0.02
    assert np.std(positions - 20 * np.sin(phases)) == pytest.approx(0.05 * np.sqrt(variances.mean()), rel=0.2)


@given(st.integers(0, 500), st.integers(2, 500), st.integers(8, 32))
def test_chunks_cover_the_pairs_once(start, count, longest):
    chunks = chunks_of(range(start, start + count), longest)
    assert [pair for each in chunks for pair in each] == list(range(start, start + count))
    assert max(map(len, chunks)) <= longest
    assert chunks[:-1] == chunks_of(range(start, start + count + 99), longest)[: len(chunks) - 1]
    assert all(len(with_overlap(each, range(start, start + count))) >= min(count, 12) for each in chunks)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.0, 0.03])
def test_a_black_frame_costs_only_its_own_pairs(noise):
    case = replace(SERIES, size=(96, 80, 80), exposures=7, noise=noise)
    images = [case.images(k) * (np.arange(7) != 4)[:, None, None] for k in range(case.cameras)]
    series = jointpiv.Series([replace(case.frames(), images=[own[n : n + 2] for own in images]) for n in range(6)])
    assert {pair for pair, report in series.reports().items() if report.reliable} == {0, 1, 2, 5}
    with pytest.raises(jointpiv.InputError, match="blank"):
        series[3]
