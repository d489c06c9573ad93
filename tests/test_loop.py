"""The outer loop's own parts: when it stops, its verdict and its domain; and that no work is done twice."""

from dataclasses import replace

import numpy as np
import pytest

import jointpiv
from jointpiv import Report, Settings, Volume, pipeline
from jointpiv.analysis import explanation
from jointpiv.cameras import coverage
from jointpiv.energy.state import ParticleState
from jointpiv.export.vtk import recording as vtk_recording
from jointpiv.imaging.domain import occupied_domain
from jointpiv.reconstruction import joint, preparation, problem, schedule, verdict
from jointpiv.reconstruction.convergence import ConvergenceMonitor
from jointpiv.recording import sequence, survey
from jointpiv.synthetic.case import Case
from jointpiv.synthetic.scoring import score
from jointpiv.tracking import tracker
from jointpiv_paraview import filters
from support import SMALL, after, moved_in_image, reader_of


def monitored(observations, rounds, energies=None, count=1000, faint=0):
    """A monitor after rounds that each replace the given number of particles."""
    rng = np.random.default_rng(0)
    monitor = ConvergenceMonitor(observations, schedule.PAIR.tolerance)
    positions = rng.uniform(-500, 500, (count + faint, 1, 3))
    for number, replaced in enumerate([0, *rounds]):
        positions[:replaced] = rng.uniform(-500, 500, (replaced, 1, 3))
        particles = ParticleState.of(positions, np.r_[np.ones(count), np.full(faint, 0.1)], 4)
        monitor.record(particles, energies[number] if energies else 0.5**number, 0.5)
    return monitor


@pytest.mark.parametrize(
    ("rounds", "state"),
    [
        ([], (False, False, False)),
        ([300, 50], (True, False, False)),
        ([300, 10], (True, True, False)),
        ([300, 0], (True, True, False)),
        ([300, 4, 0], (True, True, True)),
    ],
    ids=str,
)
def test_the_monitor_counts_changes_and_needs_two_quiet_rounds(rounds, state, observations):
    monitor = monitored(observations, rounds)
    assert monitor.changes == pytest.approx([1, *np.divide(rounds, 1000)])
    assert (monitor.mostly_found, monitor.nearly_converged, monitor.converged) == state


def test_a_solve_has_stalled_only_if_nothing_improves(observations):
    level = [0.1] * 9
    assert monitored(observations, [200] * 8, level).stalled
    assert not monitored(observations, [200] * 8).stalled
    assert not monitored(observations, [200] * 7 + [100], level).stalled
    assert not monitored(observations, [200] * 5, level).stalled
    growing = monitored(observations, [200] * 8, level)
    growing.tracers += [500, 500, 520, 540]
    assert not growing.stalled


@pytest.mark.parametrize(("count", "faint", "crowded"), [(5000, 1000, True), (5000, 0, False), (700, 1000, False)])
def test_overcrowding_needs_many_bright_and_many_faint_particles(count, faint, crowded, observations):
    monitor = monitored(observations, [0], count=count, faint=faint)
    assert monitor.overcrowded == crowded
    assert monitor.mostly_found != crowded


@pytest.mark.parametrize(("gain", "thinning"), [(0.9, True), (0.99, False)])
def test_ghosts_are_thinned_for_as_long_as_the_energy_falls(gain, thinning, observations):
    monitor = monitored(observations, [200] * 24, [gain**n for n in range(25)], count=5000, faint=1000)
    assert (monitor.thinning, monitor.trusted) == (thinning, not thinning)


@pytest.mark.slow
def test_crowded_images_are_solved_and_explained():
    case = Case(ppp=0.7, size=(176, 128, 352), seed=3)
    result = jointpiv.solve(case.frames())
    scores = score(case, result.particles, result.flow)
    assert result.report.reliable
    assert scores.precision > 99
    assert scores.recall > 96
    assert min(each.explained for each in pipeline.explain(case.frames(), result.particles, Settings())) > 0.99


def test_the_first_failed_check_leads_the_warnings():
    report = Report(1.0, {}, warnings=["a remark"])
    assert verdict.with_checks(report, verdict.check_coherence(0.1, 16) + verdict.check_persistence(0.9, "")) == report
    failed = verdict.with_checks(report, verdict.check_links(0.3) + verdict.check_coherence(4, 16))
    assert not failed.reliable
    assert ["30% of the particles" in text for text in failed.warnings] == [True, False]
    assert verdict.with_checks(failed, verdict.check_persistence(0.1, "")) == failed


def test_the_domain_grows_into_the_light_and_shrinks_to_the_particles(frames):
    inner = Volume(0.4 * SMALL.volume.min, 0.4 * SMALL.volume.max)
    built = problem.build_problem(replace(frames, volume=inner), frames.cameras, Settings())
    lit = built.units.box(SMALL.volume)
    domain = built.observations.domain
    assert domain.grown(1.0).contains(lit.lattice(2)).all()
    assert domain.size[1] < lit.size[1] + 2 * (16 + 9)  # these faces are seen edge on: good to a tile and a push
    wide = replace(built.observations, domain=lit.grown(200.0))
    occupied = occupied_domain(wide, built.units.to_voxels(SMALL.tracks[0]))
    assert occupied.contains(lit.lattice(2)).all()
    assert (occupied.size < lit.size + 100).all()


@pytest.fixture
def calls(monkeypatch):
    """calls(module, name) returns a list that gets the arguments of each call."""

    def watch(module, name):
        seen = []
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, **named: seen.append(given) or function(*given, **named))
        return seen

    return watch


def test_one_loop_serves_pairs_tracking_and_the_report(calls, tmp_path):
    users = [calls(module, "minimise") for module in (joint, tracker, explanation)]
    jointpiv.run(jointpiv.open_recording(replace(SMALL, exposures=3).write(tmp_path)), tmp_path / "out")
    schedules = [schedule.PAIR, schedule.NEXT_FRAME, schedule.GIVEN_PARTICLES]
    assert [{id(call[1]) for call in seen} for seen in users] == [{id(each)} for each in schedules]


@pytest.mark.slow
@pytest.mark.parametrize(("exposures", "tracking", "pairs"), [(2, "auto", 1), (4, "off", 3), (4, "auto", 1)])
def test_a_run_cleans_each_pair_once_and_checks_the_view_once(exposures, tracking, pairs, calls, tmp_path):
    experiment = replace(SMALL, exposures=exposures, seed=40 + exposures + pairs).write(tmp_path)
    cleanings = calls(survey, "clean")
    views = calls(coverage, "_checked_share")
    jointpiv.run(jointpiv.open_recording(experiment), tmp_path / "out", Settings(tracking=tracking))
    assert len(cleanings) == 4 * pairs
    assert len(views) <= 1


def test_counting_the_particles_costs_no_second_read_and_no_stale_one(calls, tmp_path):
    recording = jointpiv.open_recording(replace(SMALL, exposures=3).write(tmp_path))
    assert recording.particle_count > 500
    reads = calls(sequence, "read_image")
    recording[0].images[0][:] = 0
    assert reads == []
    assert recording[0].images[0].any()


def test_changed_images_are_cleaned_anew(frames):
    own = replace(frames, images=[images.copy() for images in frames.images])
    before = survey.clean_frames(own)
    own.images[2][:] = own.images[2][::-1].copy()
    assert [old is new for old, new in zip(before, survey.clean_frames(own), strict=True)] == [True, True, False, True]


def test_a_pipeline_cleans_once_and_a_solve_unpacks_once(calls, tmp_path):
    cleanings = calls(survey, "clean")
    solve = after(
        after(reader_of(replace(SMALL, seed=50).write(tmp_path)), filters.JointPIVCleaning), filters.JointPIVSolve
    )
    solve.UpdateInformation()
    unpackings = calls(vtk_recording, "frames_from_vtk")
    solve.Update()
    assert len(unpackings) == 1
    solve.SetGridSpacing(0.8)
    images = after(solve, filters.JointPIVImages)
    images.Update()
    assert images.GetOutputDataObject(1).GetNumberOfPoints() > 700
    assert len(cleanings) == 4


def test_moved_cameras_need_one_problem_and_one_test_of_agreement(frames, calls, monkeypatch):
    monkeypatch.setattr(verdict, "MOST_UNEXPLAINED", -1)
    problems = calls(preparation, "build_problem")
    agreements = calls(problem, "CameraAgreement")
    cameras = [moved_in_image(camera, 3 * (k == 1), -4 * (k == 1)) for k, camera in enumerate(frames.cameras)]
    report = jointpiv.solve(replace(frames, cameras=cameras), Settings(max_rounds=1)).report
    assert report.disparity[0] > 1
    assert not report.reliable  # so it also looked for swapped cameras a second time
    assert (len(problems), len(agreements)) == (1, 1)
