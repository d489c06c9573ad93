"""Whole solves through the Python API, against the generator's truth."""

from dataclasses import replace

import numba
import numpy as np
import pytest

import jointpiv
from jointpiv import Particles, PinholeCamera, Settings, Volume, solve
from jointpiv.compute import threads
from jointpiv.synthetic.case import VOXEL, Case
from jointpiv.synthetic.flows import FLOWS
from jointpiv.synthetic.scoring import score
from support import SMALL

MEDIUM = Case(ppp=0.1, size=(160, 128, 352), seed=2)


def scored(case, **settings):
    result = solve(case.frames(), Settings(**settings))
    assert result.report.reliable
    return score(case, result.particles, result.flow)


@pytest.mark.parametrize("name", FLOWS)
def test_the_generators_flows_have_no_divergence(name):
    field = FLOWS[name](np.array([200.0] * 3), np.random.default_rng(0))
    points = np.random.default_rng(1).uniform(-90, 90, (200, 3))
    gradients = np.array([field(points + step) - field(points - step) for step in 0.02 * np.eye(3)])
    terms = np.einsum("ini->in", gradients)
    assert gradients.any()
    assert np.abs(terms.sum(axis=0)).mean() <= 0.01 * np.abs(terms).mean()


def test_the_score_counts_missed_spurious_and_displaced():
    truth = SMALL.tracks[0]
    positions = np.vstack([truth[:600] + np.array([0.3 * VOXEL, 0, 0]), truth[:200] + 100])
    found = score(SMALL, Particles(positions), None)
    assert (found.precision, found.recall, found.position_error) == pytest.approx((75, 100 * 600 / len(truth), 0.3))


def test_the_defaults_find_particles_and_flow(solved):
    found = score(SMALL, solved.particles, solved.flow)
    assert min(found.precision, found.recall) > 99.5
    assert found.particle_error < 0.03
    assert 0.7 < found.error_ratio < 1.5
    assert found.aee < 0.13
    assert found.divergence < 1e-5
    assert solved.report.explained > 0.985  # the rest is noise
    assert solved.report.warnings == []


@pytest.mark.slow
def test_noiseless_images_are_explained_whole():
    case = replace(SMALL, noise=0)
    result = solve(case.frames())
    assert score(case, result.particles, None).particle_error < 0.02
    assert result.report.explained > 0.999
    assert result.report.chosen["blob_size"] == pytest.approx(1, abs=0.02)


def test_the_estimates_are_reported(solved):
    longest = np.linalg.norm(np.diff(SMALL.tracks, axis=0), axis=2).max()
    assert set(solved.report.chosen) == {"blob_size", "threshold", "grid_spacing", "smoothness", "max_displacement"}
    assert solved.report.chosen["blob_size"] == pytest.approx(1, abs=0.04)
    assert solved.report.chosen["max_displacement"] == pytest.approx(longest, rel=0.15)


def test_the_estimates_can_be_overridden(frames, solved):
    given = {"blob_size": 1.05, "threshold": 0.8, "grid_spacing": 0.4, "smoothness": 3.0}
    result = solve(frames, Settings(**given))
    assert {name: result.report.chosen[name] for name in given} == pytest.approx(given)
    assert result.flow.values.shape == (19, 15, 17, 3)
    assert result.particles.intensities.min() > 0.8
    assert score(SMALL, result.particles, result.flow).aee > 1.3 * score(SMALL, solved.particles, solved.flow).aee


def test_max_displacement_limits_the_proposals(frames):
    def longest(settings):
        return np.linalg.norm(jointpiv.propose(frames, settings).velocities, axis=1).max() * SMALL.dt

    assert longest(Settings(max_displacement=1.5 * VOXEL)) <= 1.501 * VOXEL < longest(Settings()) / 1.2


@pytest.mark.slow
def test_max_displacement_finds_a_motion_beyond_the_usual_search(monkeypatch):
    monkeypatch.setitem(FLOWS, "stream", lambda size, rng: lambda points: np.tile([0, 0, 110.0], (len(points), 1)))
    case = Case(ppp=0.02, size=(400, 300, 1000), flow="stream", sensor=(1100, 900))
    frames = case.frames()
    assert not verdict(frames)
    result = solve(frames, Settings(max_displacement=125 * VOXEL))
    assert np.median(result.particles.velocities, axis=0) * case.dt / VOXEL == pytest.approx([0, 0, 110], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "aee"),
    [
        ({"ppp": 0.3}, 0.06),
        ({"cameras": 3, "ppp": 0.05}, 0.2),
        ({"rig": "line"}, 0.13),
        ({"cameras": 6, "ppp": 0.3}, 0.06),
        ({"size": (160, 160, 160)}, 0.075),
        ({"flow": "shear"}, 0.3),
        ({"flow": "fine"}, 1.3),
        ({"sigma": 0.6}, 0.13),
        ({"sigma": 1.6}, 0.13),
        ({"sigma": 2.6, "ppp": 0.02}, 0.32),
        ({"interval": 4.0}, 0.53),
        ({"ppp": 0.002}, 0.75),
    ],
    ids=str,
)
def test_other_rigs_flows_and_particle_images(changes, aee):
    """The flow is within its bound, and within a tenth of one that is fitted to the true particles."""
    case = replace(MEDIUM, **changes)
    found = scored(case)
    assert min(found.precision, found.recall) >= 99
    assert found.particle_error < 0.1
    assert found.aee < aee
    truth = Particles(case.tracks[0], case.velocity(case.tracks[0]))
    assert found.aee < 1.1 * score(case, truth, jointpiv.flow_from_particles(truth, case.volume)).aee


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "aee"),
    [
        (vars(Settings.paper()), 0.25),
        ({"sparsity": "l1"}, 0.13),
        ({"method": "sequential"}, 0.13),
        ({"method": "ptv"}, 0.13),
        ({"method": "mart"}, 0.45),
        ({"method": "variational"}, 0.3),
    ],
    ids=["paper", "l1", "sequential", "ptv", "mart", "variational"],
)
def test_the_other_energies_and_methods(settings, aee):
    found = scored(SMALL, **settings)
    assert min(found.precision, found.recall) > (90 if settings.get("method") in ("mart", "variational") else 99)
    assert found.aee < aee


def test_divergence_is_hard_soft_or_free():
    hard, soft, free = (scored(SMALL, divergence=kind) for kind in ("hard", "soft", "none"))
    assert 100 * hard.divergence < soft.divergence < free.divergence / 2
    assert hard.aee < free.aee


def test_a_tomogram_is_bright_at_the_particles(frames):
    tomogram = solve(frames, Settings(method="mart")).tomogram
    assert np.median(tomogram.at(SMALL.tracks[0])) > 50 * tomogram.values.mean()


def test_one_exposure_gives_particles_only(frames):
    result = solve(replace(frames, images=[each[0] for each in frames.images]))
    assert result.flow is None
    assert result.particles.velocities is None
    assert score(SMALL, result.particles, None).recall > 99.5


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_flow_from_given_particles_shrugs_off_outliers(unit):
    positions = MEDIUM.tracks[0]
    velocities = MEDIUM.velocity(MEDIUM.tracks[0])
    velocities[::200] += 60
    flow = jointpiv.flow_from_particles(
        Particles(positions * unit, velocities * unit), Volume(MEDIUM.volume.min * unit, MEDIUM.volume.max * unit)
    )
    found = score(
        MEDIUM, Particles(positions), jointpiv.Grid(flow.values / unit, flow.origin / unit, flow.spacing / unit)
    )
    assert found.aee < 0.15
    assert found.divergence < 1e-5


@pytest.mark.parametrize("copies", [1, 30])
def test_a_uniform_stream_is_found_also_from_repeated_points(copies):
    positions = np.repeat(SMALL.tracks[0, :40], copies, axis=0)
    flow = jointpiv.flow_from_particles(Particles(positions, np.tile([3.0, -1, 0], (len(positions), 1))))
    assert np.abs(flow.values - (3, -1, 0)).max() < 1e-3


def test_a_uniform_stream_of_many_pixels(monkeypatch):
    monkeypatch.setitem(FLOWS, "stream", lambda size, rng: lambda points: np.tile([14.0, -5, 3], (len(points), 1)))
    found = scored(replace(SMALL, flow="stream"))
    assert found.recall > 99
    assert found.aee < 0.01


@pytest.mark.parametrize("smoothness", [1e-9, 1e6])
def test_extreme_smoothness_stays_finite(smoothness, frames):
    assert np.isfinite(solve(frames, Settings(smoothness=smoothness)).flow.values).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [{"ppp": 0.15, "size": (256, 192, 200)}, {"ppp": 0.04, "size": (112, 96, 96), "flow": "sphere", "declared": True}],
    ids=["turbulence", "body"],
)
def test_the_thread_count_changes_nothing(changes, monkeypatch):
    """The count is set past numba's own limit, so that threads also run on a machine with one core."""
    frames = replace(MEDIUM, noise=0.01, **changes).frames()
    hire = threads._hire
    results = []
    for count in (1, 2):
        hired = []
        monkeypatch.setattr(numba, "get_num_threads", lambda count=count: count)
        monkeypatch.setattr(threads, "_hire", lambda hired=hired: hired.append(1) or hire())
        results.append(solve(frames))
        assert bool(hired) == (count > 1)
    assert np.array_equal(results[0].particles.positions, results[1].particles.positions)
    assert np.array_equal(results[0].flow.values, results[1].flow.values)
    assert results[0].report == results[1].report


@pytest.mark.parametrize(
    ("scale", "shift"),
    [((1e-3,) * 3, (0, 0, 0)), ((1, 1, 1), (900, -50, 7)), ((1, 1, -1), (0, 0, 0))],
    ids=["unit", "origin", "mirror"],
)
def test_the_worlds_frame_changes_nothing(scale, shift, frames, solved):
    forward = np.vstack([np.column_stack([np.diag(scale), shift]), [0, 0, 0, 1]])
    corners = np.array([frames.volume.min, frames.volume.max]) * scale + shift
    cameras = [PinholeCamera(camera.matrix @ np.linalg.inv(forward)) for camera in frames.cameras]
    result = solve(replace(frames, cameras=cameras, volume=Volume(corners.min(axis=0), corners.max(axis=0))))
    probes = SMALL.tracks[0]
    difference = result.flow.at(probes * scale + shift) / scale - solved.flow.at(probes)
    assert len(result.particles) == pytest.approx(len(solved.particles), abs=2)
    assert np.abs(difference).mean() * SMALL.dt / VOXEL < 0.01


@pytest.mark.parametrize(
    "convert", [lambda each: (each // 100).astype(np.uint8), lambda each: each / 65535], ids=["8 bits", "float"]
)
def test_the_bit_depth_changes_next_to_nothing(convert, frames, solved):
    result = solve(replace(frames, images=[convert(each) for each in frames.images]))
    found, usual = (score(SMALL, each.particles, each.flow) for each in (result, solved))
    assert found.recall > 99.5
    assert found.aee == pytest.approx(usual.aee, abs=0.01)


def test_solving_from_the_proposals_is_the_default_solve(frames, solved):
    assert np.array_equal(solve(frames, start=jointpiv.propose(frames)).flow.values, solved.flow.values)


def test_starting_particles_need_only_positions(frames):
    result = solve(frames, Settings(max_rounds=1), start=Particles(SMALL.tracks[0]))
    assert score(SMALL, result.particles, None).recall > 98


def test_progress_rises_to_one_and_can_cancel(frames):
    shares = []
    solve(frames, progress=lambda share, message: shares.append(share))
    assert shares == sorted(shares)
    assert shares[-1] == 1
    with pytest.raises(jointpiv.Cancelled):
        solve(frames, progress=lambda share, message: share < 0.3)


def verdict(frames):
    try:
        return solve(frames).report.reliable
    except jointpiv.ReconstructionError:
        return False


@pytest.mark.slow
def test_too_dense_a_seeding_is_called_unreliable():
    case = Case(ppp=0.7, sigma=1.6, size=(192, 128, 352))
    result = solve(case.frames(), Settings(max_rounds=20))
    assert score(case, result.particles, None).recall < 50
    assert not result.report.reliable
    assert "crowded" in result.report.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("ppp", [0.01, 0.1])
def test_unrelated_exposures_support_no_flow(ppp):
    first, second = (replace(MEDIUM, ppp=ppp, seed=seed).frames() for seed in (0, 1))
    assert not verdict(
        replace(first, images=[np.stack([a[0], b[0]]) for a, b in zip(first.images, second.images, strict=True)])
    )


@pytest.mark.slow
@pytest.mark.parametrize(("strangers", "seed"), [((2, 3), 5), ((3,), 5), ((0,), 7)], ids=str)
def test_cameras_out_of_step_support_no_flow(strangers, seed, frames):
    other = replace(SMALL, seed=seed).frames()
    assert not verdict(replace(frames, images=[(other if k in strangers else frames).images[k] for k in range(4)]))


@pytest.mark.parametrize(
    "wrong",
    [{"blob_size": -1}, {"threshold": "high"}, {"max_rounds": 2.5}, {"grid_spacing": np.nan}, {"sparsity": "l2"}],
    ids=str,
)
def test_wrong_settings_are_named(wrong):
    with pytest.raises(jointpiv.InputError, match=next(iter(wrong))):
        Settings(**wrong)
