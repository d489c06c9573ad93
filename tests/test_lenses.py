"""Whole solves of diffraction patterns and real tracers, and whether the result's own estimates are honest."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import jointpiv
from jointpiv.synthetic.case import VOXEL, Case
from jointpiv.synthetic.flows import FLOWS
from jointpiv.synthetic.laboratory import Laboratory
from jointpiv.synthetic.scoring import link_shares, score, true_names
from jointpiv_paraview.filters import JointPIVSolve
from support import SERIES, SMALL, after, points_of, read_vtk, reader_of

CASE = Case(ppp=0.04, size=(224, 176, 256), seed=7)


def test_the_generators_pattern_is_airys():
    pattern = Laboratory(airy_radius=5, defocus=0).patterns(0.3)[0]
    angles = 3.8317 * np.linspace(0, 8, len(pattern) // 2 + 1)[1:] / 5
    assert pattern[len(pattern) // 2, -len(angles) :] == pytest.approx((2 * special.j1(angles) / angles) ** 2, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "recall"),
    [
        ({}, 99.5),
        ({"defocus": 0.7}, 98.5),
        ({"astigmatism": 0.25, "defocus": 0.4}, 99),
        ({"glare_points": 3.0}, 99),
        ({"electrons": 100.0}, 98),
        ({"spread": 1.0}, 97),
        ({"speckle": 0.4}, 99),
        ({"specks": 0.1}, 99),
        ({"shake": 1.0}, 99),
        ({"shake": 4.0}, 99),
    ],
    ids=str,
)
def test_real_particle_images_are_found_with_an_honest_uncertainty(changes, recall):
    case = replace(CASE, laboratory=Laboratory(**changes))
    result = jointpiv.solve(case.frames())
    found = score(case, result.particles, result.flow)
    assert result.report.reliable
    assert found.precision > 99
    assert found.recall > recall
    assert found.aee < 0.27
    assert 0.9 < found.error_ratio < (1.6 if "specks" in changes else 1.35)  # dirt pulls the few particles behind it
    assert result.report.ghost_share < 0.01
    # Of a hundredfold brightness, one particle in a hundred is at the limit of detection, and stands for up to four.
    assert result.report.missed_share < (0.03 if "spread" in changes else 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("ppp", "seed"), [(0.2, 2), (0.25, 1)])
def test_learning_the_form_in_small_dense_images_does_not_warp_the_world(ppp, seed):
    case = Case(ppp=ppp, size=(80, 80, 50), sigma=1.13, noise=0.004, interval=0.5, seed=seed)
    positions = jointpiv.solve(case.frames()).particles.positions
    names = true_names(case, positions, 0)
    truth = case.tracks[0, names[names >= 0]]
    terms = np.c_[truth / case.volume.max, np.ones(len(truth))]
    warp = np.linalg.lstsq(terms, (positions[names >= 0] - truth) / VOXEL, rcond=None)[0]
    assert np.mean(names >= 0) > 0.96
    assert np.abs(warp).max() < 0.1


def test_resting_debris_does_not_hold_the_flow_back(monkeypatch):
    monkeypatch.setitem(FLOWS, "stream", lambda size, rng: lambda points: np.tile([5.0, -2, 1], (len(points), 1)))
    case = replace(SMALL, flow="stream", noise=0.01)
    case.tracks[1, ::7] = case.tracks[0, ::7]
    result = jointpiv.solve(case.frames())
    assert result.report.reliable
    assert score(case, result.particles, result.flow).aee < 0.05


def jet(size, rng):
    return lambda points: 2 * (1 - np.tanh((np.hypot(points[:, 1:2], points[:, 2:]) - 25) / 8)) * [1, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flow", "interval"),
    [("jet", 1.0), ("turbulence", 0.12), ("turbulence", 0.03)],
    ids=["at rest", "slow", "creeping"],
)
def test_the_static_background_leaves_slow_particles_in(flow, interval, monkeypatch, tmp_path):
    monkeypatch.setitem(FLOWS, "jet", jet)
    case = replace(SMALL, flow=flow, interval=interval, exposures=8, laboratory=Laboratory())
    result = jointpiv.solve(jointpiv.open_recording(case.write(tmp_path))[0])
    found = score(case, result.particles, None)
    assert min(found.precision, found.recall) > 99
    assert found.particle_error < 0.08


def test_the_static_background_takes_dirt_out(tmp_path):
    dirty = replace(SERIES, exposures=8, laboratory=Laboratory(specks=0.3))
    background = jointpiv.open_recording(dirty.write(tmp_path))[0].backgrounds[0]
    always = dirty.images(0).min(axis=0)
    assert np.mean(background[always > 400] > 350) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("shake", [0.0, 0.7, 3.0])
def test_tracks_last_through_shaking_cameras(shake, tmp_path):
    case = replace(SERIES, exposures=8, laboratory=Laboratory(shake=shake, defocus=0.4))
    series = jointpiv.Series(jointpiv.open_recording(case.write(tmp_path)))
    found = score(case, series[4].particles, None, 4)
    assert min(link_shares(case, series.tracks())) > 97
    assert found.position_error < 0.1
    if not shake:  # a shake also bends the world a little, which no image shows
        assert 0.7 < found.error_ratio < 1.8  # smoothing does not average out the errors that last


def test_the_unexplained_share_counts_particle_images_that_only_one_camera_has(frames):
    strangers = [replace(SMALL, ppp=0.015, seed=20 + k).images(k) for k in range(4)]
    result = jointpiv.solve(replace(frames, images=[a + b for a, b in zip(frames.images, strangers, strict=True)]))
    assert result.report.unexplained_share == pytest.approx(0.015 / 0.065, abs=0.06)
    assert result.report.ghost_share == pytest.approx(
        np.mean(true_names(SMALL, result.particles.positions, 0) < 0), abs=0.01
    )


@pytest.mark.slow
def test_a_run_learns_the_optics_once_and_no_pair_depends_on_another(tmp_path):
    case = replace(SMALL, exposures=4, laboratory=Laboratory(astigmatism=0.25, defocus=0.3))
    recording = jointpiv.open_recording(case.write(tmp_path))
    results = [jointpiv.solve(frames) for frames in recording]
    alone = jointpiv.solve(jointpiv.open_recording(recording.path)[2])
    assert np.array_equal(alone.particles.positions, results[2].particles.positions)
    assert (
        results[2].report.energies[1] < 0.7 * jointpiv.solve(replace(recording[2], reference=None)).report.energies[1]
    )
    jointpiv.run(recording, tmp_path / "out", pairs=slice(2, 3))
    (solve := after(reader_of(recording.path), JointPIVSolve, Tracking="off")).UpdateTimeStep(recording.times[2])
    for cloud in (read_vtk(tmp_path / "out" / "particles_0002.vtp"), solve.GetOutputDataObject(0)):
        assert np.array_equal(points_of(cloud), alone.particles.positions)
    assert score(case, results[2].particles, None, 2).position_error < 0.1
